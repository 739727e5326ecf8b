"""The link: how much of a user's rate gets through."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from mmlearn.cell.metrics.base import Metric
from mmlearn.cell.metrics.rates import BlockErrorRate
from mmlearn.cell.parts import SlotPart
from mmlearn.core.errors import InputError, require_number
from mmlearn.phy.mcs import TABLES, failure_probability, thresholds
from mmlearn.phy.rates import sinr_of

_STEPS_DB = (0.3, 0.1, 0.03, 0.0, 1.0)
_MARGINS_DB = (-10, 30)


class Blocks(NamedTuple):
    """The blocks of one slot, one for each scheduled user on each subcarrier.

    Each tensor is [drops, subcarriers, S], and what an empty place holds is ignored.
    users: who sends. rates: by the scoring on the true channel, in bit/s/Hz.
    expected_rates: the same on the known channel. luck: uniform numbers, which depend on the drop,
        slot and user alone. A link gets these two only if it `adapts`.
    margins_db: the scheduler's own, and NaN where it gives none.
    settings: the value [drops, 1, 1] of each key of `tuning_grid`.
    memory: the link's state. `memory["margin_db"]` [drops, K] starts at 0, and schedulers see it.
        A link that sets `memory["sent_mcs"]` to each block's MCS index gets that into the trace.
    """

    users: Tensor
    rates: Tensor
    expected_rates: Tensor
    luck: Tensor | None
    margins_db: Tensor
    settings: Mapping[str, Tensor]
    memory: dict[str, Any]


@dataclass(frozen=True)
class Link(SlotPart, ABC):
    """Turns the rates that the channel could carry into those that arrive."""

    # Whether it chooses a rate from the known channel, so that a block can fail.
    adapts: ClassVar[bool] = True

    def tuning_grid(self) -> Mapping[str, Sequence[float]]:
        """Settings that a comparison tunes for each scheduler. Untuned, the first value holds."""
        return {}

    def declared_metrics(self) -> Sequence[Metric]:
        return [BlockErrorRate()] if self.adapts else []

    @abstractmethod
    def send(self, blocks: Blocks) -> Tensor:
        """The rate [drops, subcarriers, S] that arrives of each block, and 0 where it fails."""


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
        if isinstance(self.table, bool) or self.table not in tuple(TABLES):
            raise InputError(f"link.table must be 1 or 2, not {self.table!r}")
        require_number("link.target", self.target, 1e-9, 0.9)
        if self.step_db is not None:
            require_number("link.step_db", self.step_db, 0, 10)

    def tuning_grid(self) -> Mapping[str, Sequence[float]]:
        return {"step_db": _STEPS_DB} if self.step_db is None else {}

    def send(self, blocks: Blocks) -> Tensor:
        assert blocks.luck is not None
        users, loop = blocks.users.flatten(1).clamp_min(0), blocks.memory["margin_db"]
        own = blocks.margins_db
        margins = own.where(~own.isnan(), loop.gather(1, users).view_as(own))
        efficiencies, needed = (x.to(blocks.rates) for x in thresholds(self.table, self.target))
        expected = sinr_of(blocks.expected_rates) * 10 ** (-margins / 10)
        mcs = torch.bucketize(expected.contiguous(), needed[1:], right=True)
        chosen, blocks.memory["sent_mcs"] = efficiencies[mcs], mcs
        failed = blocks.luck < failure_probability(sinr_of(blocks.rates), chosen)
        step = blocks.settings.get("step_db", self.step_db)
        change = (failed.to(loop) - self.target) * (blocks.users >= 0) * (step / (1 - self.target))  # type: ignore[operator]
        blocks.memory["margin_db"] = loop.scatter_add(1, users, change.flatten(1)).clamp(
            *_MARGINS_DB
        )
        return chosen.masked_fill(failed, 0)
