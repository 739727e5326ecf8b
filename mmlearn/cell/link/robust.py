"""A link that chooses each MCS from the uncertainty of the estimate."""

from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import torch
from torch import Tensor

from mmlearn.cell.link.base import Blocks
from mmlearn.cell.link.harq import RepeatingLink
from mmlearn.cell.link.mcs import check_outer_loop, move_margins, outer_loop_warm_up
from mmlearn.core.system import System
from mmlearn.phy.mcs import failure_probability, table_indices, thresholds
from mmlearn.phy.rates import sinr_of

# The table of chances has a line for every `_STEP_DB` of SINR, from `_LOWEST_DB` on.
_LOWEST_DB, _STEP_DB, _LINES = -15, 0.05, 1200
# What an outer loop aims at if no target is given.
_USUAL_TARGET = 0.1


@dataclass(frozen=True, kw_only=True)
class RobustLink(RepeatingLink):
    """Sends with the MCS e that maximises min(e, data queued) x the chance of success.

    That chance is a mean over 16 channels of the senders, drawn from the mean and the variance
    that the CSI states. It has no margin to tune, and ignores those of a scheduler.

    table: 1 (up to 64-QAM) or 2 (up to 256-QAM).
    target: no MCS but the lowest is taken if its chance of failure is above this. None is no cap.
    step_db: adds an outer loop as in `MCSLink`, which lowers the drawn SINRs. None adds none.
    harq_attempts: how often a block is sent at most, with the SINRs of its attempts added. The MCS
        then maximises the data for each attempt: with three, e (1 - f_3) / (1 + f_1 + f_2), where
        f_n is the chance of failure with the SINRs of n draws added.
    """

    channel_draws: ClassVar[int] = 16
    heeds_margins: ClassVar[bool] = False
    target: float | None = None
    step_db: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_outer_loop(_USUAL_TARGET if self.target is None else self.target, self.step_db)

    def warm_up_slots(self, system: System) -> int:
        return max(super().warm_up_slots(system), outer_loop_warm_up(self.step_db or 0, system))

    def send(self, blocks: Blocks) -> Tensor:
        assert blocks.possible_rates is not None
        efficiencies, table = (x.to(blocks.rates) for x in _chances(self.table))
        margins = blocks.of_senders(blocks.memory["margin_db"])[..., None]
        drawn = summed = sinr_of(blocks.possible_rates)
        first = success = _success(drawn, margins, table)
        attempts: Tensor | float = 1.0
        for repeat in range(1, self.harq_attempts):
            attempts = attempts + (1 - success)
            summed = summed + drawn.roll(repeat, -1)
            success = _success(summed, margins, table)
        useful = efficiencies
        if blocks.fillable_rates is not None:
            useful = efficiencies.minimum(blocks.fillable_rates[..., None])
        if self.target is not None:
            success = success * (first >= 1 - self.target)
        rank = (useful * success / attempts).argmax(-1)
        arrived = self.send_with_mcs(blocks, table_indices(self.table).to(rank)[rank])
        if self.step_db:
            move_margins(blocks, arrived == 0, self.step_db, self.target or _USUAL_TARGET)
        return arrived

    def why_target_is_missed(self, settings: object, own_margins: bool) -> str:
        return (
            "even the lowest MCS fails on some blocks, or the estimate is worse than its 16 draws "
            "show. link.step_db adds an outer loop"
        )


def _success(sinr: Tensor, margins_db: Tensor, table: Tensor) -> Tensor:
    """[..., MCS]: the chance that a block arrives, as a mean over its SINRs [..., draws]."""
    sinr_db = 10 * sinr.clamp_min(1e-9).log10() - margins_db
    lines = ((sinr_db - _LOWEST_DB) / _STEP_DB).round().clamp(0, _LINES - 1).long()
    means = torch.nn.functional.embedding_bag(lines.flatten(0, -2), table, mode="mean")
    return means.view(*sinr.shape[:-1], -1)


@cache
def _chances(table: int) -> tuple[Tensor, Tensor]:
    """A table's efficiencies [MCS], and the chance of success [lines, MCS] at each SINR."""
    efficiencies, _ = thresholds(table, _USUAL_TARGET)
    sinr = 10 ** ((_LOWEST_DB + _STEP_DB * torch.arange(_LINES, dtype=torch.float64)) / 10)
    success = 1 - failure_probability(sinr[:, None], efficiencies)
    # Numbers near the smallest that a float can hold are slow to compute with.
    return efficiencies.float(), success.where(success > 1e-9, 0).float()
