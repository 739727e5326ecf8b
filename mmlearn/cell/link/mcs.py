"""The link that chooses an MCS by a margin, and the outer loop that moves that margin."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mmlearn.cell.link.base import Blocks, slots_for_turns
from mmlearn.cell.link.harq import RepeatingLink
from mmlearn.core.choices import Choices
from mmlearn.core.errors import require_number
from mmlearn.core.system import System
from mmlearn.phy.mcs import table_indices, thresholds
from mmlearn.phy.rates import sinr_of
from mmlearn.phy.tensors import from_db

_STEPS_DB = (0.3, 0.1, 0.03, 0.0, 1.0)
_MARGINS_DB = (-10, 30)
# The outer loop's warm-up gives a user the blocks whose steps add up to this, within a limit.
_WARM_UP_DB, _MOST_WARM_UP_BLOCKS = 15, 150


@dataclass(frozen=True, kw_only=True)
class MCSLink(RepeatingLink):
    """Sends with the highest MCS that fails within `target` at the estimated SINR less a margin.

    table: 1 (up to 64-QAM) or 2 (up to 256-QAM).
    harq_attempts: how often a block is sent at most, with the SINRs of its attempts added.
    step_db: the outer loop raises a user's margin by this on a failure, and lowers it by
        step_db x target / (1 - target) on a success, within -10 and 30 dB. None is tuned for each
        scheduler, and is 0.3 outside a comparison.
    """

    target: float = 0.1
    step_db: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_outer_loop(self.target, self.step_db)

    def tuning_grid(self) -> Mapping[str, Sequence[float]]:
        return {"step_db": Choices(_STEPS_DB, limits=(0, 10))} if self.step_db is None else {}

    def warm_up_slots(self, system: System) -> int:
        """The warm-up is the same for all schedulers, so a tuned step counts as the usual one."""
        step_db = _STEPS_DB[0] if self.step_db is None else self.step_db
        return max(super().warm_up_slots(system), outer_loop_warm_up(step_db, system))

    def send(self, blocks: Blocks) -> Tensor:
        own, loop = blocks.margins_db, blocks.of_senders(blocks.memory["margin_db"])
        margins = own.where(~own.isnan(), loop)
        needed = thresholds(self.table, self.target)[1].to(blocks.rates)
        expected = sinr_of(blocks.expected_rates) * from_db(-margins)
        rank = torch.bucketize(expected.contiguous(), needed[1:], right=True)
        arrived = self.send_with_mcs(blocks, table_indices(self.table).to(rank)[rank])
        step: Any = blocks.settings.get("step_db", self.step_db)
        move_margins(blocks, arrived == 0, step, self.target)
        return arrived

    def why_target_is_missed(self, settings: Mapping[str, float], own_margins: bool) -> str:
        if own_margins:
            return (
                "the scheduler sets its own margins, which serve the objective and not the target"
            )
        step = settings.get("step_db", self.step_db)
        tuned = ", which tuning chose for the objective" if "step_db" in settings else ""
        if step == 0:
            return f"the outer loop is off, with link.step_db=0{tuned}"
        return (
            "even the lowest MCS fails on some blocks, or the margins move too slowly with "
            f"link.step_db={step:g}{tuned}"
        )


def check_outer_loop(target: object, step_db: object) -> None:
    require_number("link.target", target, 1e-9, 0.9)
    if step_db is not None:
        require_number("link.step_db", step_db, 0, 10)


def outer_loop_warm_up(step_db: float, system: System) -> int:
    """The slots that the margins need to get from 0 to where they settle.

    They move by a step a block at most, so the time is inverse to the step. After 15 dB / `step_db`
    blocks of each user, the goodput was within 4% of its steady value and the error rate within
    0.07, with perfect, noisy and stale knowledge and steps from 0.1 to 1 dB.
    """
    blocks = min(_WARM_UP_DB / step_db, _MOST_WARM_UP_BLOCKS) if step_db else 0
    return slots_for_turns(blocks / system.subcarriers, system)


def move_margins(blocks: Blocks, failed: Tensor, step_db: float | Tensor, target: float) -> None:
    """The outer loop, whose margins settle where the share `target` of first attempts fails."""
    margins = blocks.memory["margin_db"]
    change = (failed.to(margins) - target) * (step_db / (1 - target))
    if (repeats := blocks.memory.get("sent_again")) is not None:
        change = change * ~repeats
    blocks.memory["margin_db"] = (margins + blocks.summed_by_user(change)).clamp(*_MARGINS_DB)
