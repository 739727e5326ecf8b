"""A link that chooses each MCS from the uncertainty of the estimate."""

from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import torch
from torch import Tensor

from mmlearn.cell.link import Blocks, Link, check_mcs_settings, move_margins, send_with
from mmlearn.cell.outcome import by_block
from mmlearn.phy.mcs import failure_probability, thresholds
from mmlearn.phy.rates import sinr_of

# The table of chances has a line for every `_STEP_DB` of SINR, from `_LOWEST_DB` on.
_LOWEST_DB, _STEP_DB, _LINES = -15, 0.05, 1200
# What an outer loop aims at if no target is given.
_USUAL_TARGET = 0.1


@dataclass(frozen=True, kw_only=True)
class RobustLink(Link):
    """Sends with the MCS e that maximises min(e, data queued) x the chance of success.

    That chance is a mean over 16 channels of the senders, drawn from the mean and the variance
    that the CSI states. It has no margin to tune, and ignores those of a scheduler.

    table: 1 (up to 64-QAM) or 2 (up to 256-QAM).
    target: no MCS but the lowest is taken if its chance of failure is above this. None is no cap.
    step_db: adds an outer loop as in `MCSLink`, which lowers the drawn SINRs. None adds none.
    """

    channel_draws: ClassVar[int] = 16
    heeds_margins: ClassVar[bool] = False
    table: int = 2
    target: float | None = None
    step_db: float | None = None

    def __post_init__(self) -> None:
        target = _USUAL_TARGET if self.target is None else self.target
        check_mcs_settings(self.table, target, self.step_db)

    def send(self, blocks: Blocks) -> Tensor:
        assert blocks.possible_rates is not None
        efficiencies, table = (x.to(blocks.rates) for x in _chances(self.table))
        sinr_db = 10 * sinr_of(blocks.possible_rates).clamp_min(1e-9).log10()
        sinr_db = sinr_db - by_block(blocks.memory["margin_db"], blocks.users)[..., None]
        lines = ((sinr_db - _LOWEST_DB) / _STEP_DB).round().clamp(0, _LINES - 1).long()
        # The mean of the table's lines over the draws, [drops, subcarriers, S, MCS].
        success = torch.nn.functional.embedding_bag(lines.flatten(0, -2), table, mode="mean")
        success = success.view(*blocks.users.shape, -1)
        useful = efficiencies
        if blocks.fillable_rates is not None:
            useful = efficiencies.minimum(blocks.fillable_rates[..., None])
        if self.target is not None:
            success = success * (success >= 1 - self.target)
        arrived = send_with(blocks, self.table, efficiencies, (useful * success).argmax(-1))
        if self.step_db:
            move_margins(blocks, arrived == 0, self.step_db, self.target or _USUAL_TARGET)
        return arrived

    def why_target_is_missed(self, settings: object, own_margins: bool) -> str:
        return (
            "even the lowest MCS fails on some blocks, or the estimate is worse than its 16 draws "
            "show. link.step_db adds an outer loop"
        )


@cache
def _chances(table: int) -> tuple[Tensor, Tensor]:
    """A table's efficiencies [MCS], and the chance of success [lines, MCS] at each SINR."""
    efficiencies, _ = thresholds(table, _USUAL_TARGET)
    sinr = 10 ** ((_LOWEST_DB + _STEP_DB * torch.arange(_LINES, dtype=torch.float64)) / 10)
    success = 1 - failure_probability(sinr[:, None], efficiencies)
    # Numbers near the smallest that a float can hold are slow to compute with.
    return efficiencies.float(), success.where(success > 1e-9, 0).float()
