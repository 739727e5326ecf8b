"""The link: how much of a user's rate gets through."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from mmlearn.cell.metrics.base import Metric
from mmlearn.cell.metrics.rates import BlockErrorRate
from mmlearn.cell.outcome import by_block, by_user
from mmlearn.cell.parts import SlotPart
from mmlearn.core.choices import Choices
from mmlearn.core.errors import InputError, require_number
from mmlearn.phy.mcs import TABLES, failure_probability, table_indices, thresholds
from mmlearn.phy.rates import sinr_of

_STEPS_DB = (0.3, 0.1, 0.03, 0.0, 1.0)
_MARGINS_DB = (-10, 30)


class _Seven(NamedTuple):
    users: Tensor
    rates: Tensor
    expected_rates: Tensor
    luck: Tensor | None
    margins_db: Tensor
    settings: Mapping[str, Tensor]
    memory: dict[str, Any]


class Blocks(_Seven):
    """The blocks of one slot, one for each scheduled user on each subcarrier.

    Each tensor is [drops, subcarriers, S], and what an empty place holds is ignored.
    users: who sends. rates: by the scoring on the true channel, in bit/s/Hz.
    expected_rates: the same on the known channel. luck: uniform numbers, which depend on the drop,
        slot and user alone. A link gets these two only if it `adapts`.
    margins_db: the scheduler's own, and NaN where it gives none.
    settings: the value [drops, 1, 1] of each key of `tuning_grid`.
    memory: the link's state. `memory["margin_db"]` [drops, K] starts at 0, and schedulers see it.
        A link that sets `memory["sent_mcs"]` to each block's MCS index gets that into the trace.

    It unpacks into those seven. These two are attributes besides:
    possible_rates: with one more axis, the rates on `channel_draws` channels that the senders may
        have, by the mean and the variance that the CSI states.
    fillable_rates: with queues, the rate above which a block would hold no more data.
    """

    possible_rates: Tensor | None = None
    fillable_rates: Tensor | None = None

    def _replace(self, **changes: Any) -> Self:
        blocks = super()._replace(**changes)
        vars(blocks).update(vars(self))
        return blocks


@dataclass(frozen=True)
class Link(SlotPart, ABC):
    """Turns the rates that the channel could carry into those that arrive."""

    # Whether it chooses a rate from the known channel, so that a block can fail.
    adapts: ClassVar[bool] = True
    # Whether it reads the margins that a scheduler gives, so that these are worth tuning.
    heeds_margins: ClassVar[bool] = True
    # How many `possible_rates` it wants of each block.
    channel_draws: ClassVar[int] = 0

    def tuning_grid(self) -> Mapping[str, Sequence[float]]:
        """Settings that a comparison tunes for each scheduler. Untuned, the first value holds."""
        return {}

    def declared_metrics(self) -> Sequence[Metric]:
        return [BlockErrorRate()] if self.adapts else []

    @abstractmethod
    def send(self, blocks: Blocks) -> Tensor:
        """The rate [drops, subcarriers, S] that arrives of each block, and 0 where it fails."""

    def why_target_is_missed(self, settings: Mapping[str, float], own_margins: bool) -> str | None:
        """For a link with a `target`: why far more blocks than that may have failed.

        settings: those that were tuned. own_margins: whether the scheduler gave margins.
        """
        return None


class ShannonLink(Link):
    """Every block arrives at the scoring's rate, as if each user knew its SINR."""

    adapts = False

    def send(self, blocks: Blocks) -> Tensor:
        return blocks.rates


@dataclass(frozen=True, kw_only=True)
class MCSLink(Link):
    """Sends with the highest MCS that fails within `target` at the estimated SINR less a margin.

    table: 1 (up to 64-QAM) or 2 (up to 256-QAM).
    step_db: the outer loop raises a user's margin by this on a failure, and lowers it by
        step_db x target / (1 - target) on a success, within -10 and 30 dB. None is tuned for each
        scheduler, and is 0.3 outside a comparison.
    """

    table: int = 2
    target: float = 0.1
    step_db: float | None = None

    def __post_init__(self) -> None:
        check_mcs_settings(self.table, self.target, self.step_db)

    def tuning_grid(self) -> Mapping[str, Sequence[float]]:
        return {"step_db": Choices(_STEPS_DB, limits=(0, 10))} if self.step_db is None else {}

    def send(self, blocks: Blocks) -> Tensor:
        own, loop = blocks.margins_db, by_block(blocks.memory["margin_db"], blocks.users)
        margins = own.where(~own.isnan(), loop)
        efficiencies, needed = (x.to(blocks.rates) for x in thresholds(self.table, self.target))
        expected = sinr_of(blocks.expected_rates) * 10 ** (-margins / 10)
        mcs = torch.bucketize(expected.contiguous(), needed[1:], right=True)
        arrived = send_with(blocks, self.table, efficiencies, mcs)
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
            f"with link.step_db={step:g}{tuned}, the outer loop has not caught up within the drop, "
            "or even the lowest MCS fails. Raise link.step_db, or slots and settling_slots"
        )


def check_mcs_settings(table: object, target: object, step_db: object) -> None:
    if isinstance(table, bool) or table not in tuple(TABLES):
        raise InputError(f"link.table must be 1 or 2, not {table!r}")
    require_number("link.target", target, 1e-9, 0.9)
    if step_db is not None:
        require_number("link.step_db", step_db, 0, 10)


def send_with(blocks: Blocks, table: int, efficiencies: Tensor, mcs: Tensor) -> Tensor:
    """What arrives of each block, if it is sent with this of a table's ascending efficiencies."""
    assert blocks.luck is not None
    chosen, blocks.memory["sent_mcs"] = efficiencies[mcs], table_indices(table).to(mcs)[mcs]
    return chosen.masked_fill(blocks.luck < failure_probability(sinr_of(blocks.rates), chosen), 0)


def move_margins(blocks: Blocks, failed: Tensor, step_db: float | Tensor, target: float) -> None:
    """The outer loop, whose margins settle where the share `target` of the blocks fails."""
    margins = blocks.memory["margin_db"]
    change = (failed.to(margins) - target) * (blocks.users >= 0) * (step_db / (1 - target))
    blocks.memory["margin_db"] = by_user(blocks.users, change, margins).clamp(*_MARGINS_DB)
