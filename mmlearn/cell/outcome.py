"""What came of one slot."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

from torch import Tensor

from mmlearn.core.decisions import Outputs
from mmlearn.core.system import System

# In bit/s/Hz. A user who is never served counts as this, which keeps weights and logs finite.
THROUGHPUT_FLOOR = 1e-3


class SlotOutcome(NamedTuple):
    """What `Cell.step` returns. After `step_all`, each tensor has a first axis for the copies.

    users: [drops, subcarriers, S], who sent. A user with no data does not.
    rates: of that shape, by the scoring in bit/s/Hz. failed: whether each of those blocks failed.
    delivered: [drops, K], the data that arrived from each user, in bit/s/Hz of the band.
    discarded: [drops, K], the data that ran out of time, in the same unit.
    expected_rates: what the link took `rates` to be, from the known channel.
    """

    users: Tensor
    rates: Tensor
    failed: Tensor
    delivered: Tensor
    discarded: Tensor
    expected_rates: Tensor


@dataclass(frozen=True, kw_only=True)
class SlotRecord:
    """What a metric is shown of a slot: the six tensors of `SlotOutcome`, and more.

    The copies of a cell follow one another on the axis of the drops.

    counts: whether the slot comes after the settling slots.
    arrived: [drops, subcarriers, S], the rate that the link carried in each block.
    mcs: of that shape, each block's index in the MCS table, or None if the link states none.
    per_block: the scoring's further numbers of that shape, by name, such as `sinr_db`.
    rescored: `rates` under each scoring of `also_score`, by its name.
    backlog: [drops, K], the bits that were queued before the slot, or None with full buffers.
    block_power: [drops, subcarriers, S], the share of its maximum that a block was sent with.
    transmit_power: [drops, K], each user's mean of that over the band, with 0 where it is silent.
    late_packets: [drops, K], how many of each user's packets became late in this slot.
    sent_again: [drops, subcarriers, S], the blocks that are repeats, or None if the link has none.
    outputs: those of the decision. `outputs.get(name, default)` is [drops, subcarriers, ...].
    interference: [drops, subcarriers, N], its power over the noise's, or None with no interferers.
    """

    users: Tensor
    rates: Tensor
    failed: Tensor
    delivered: Tensor
    discarded: Tensor
    expected_rates: Tensor
    slot: int
    counts: bool
    system: System
    arrived: Tensor
    mcs: Tensor | None
    per_block: Mapping[str, Tensor]
    rescored: Mapping[str, Tensor]
    backlog: Tensor | None
    block_power: Tensor
    transmit_power: Tensor
    late_packets: Tensor
    sent_again: Tensor | None
    outputs: Outputs
    interference: Tensor | None

    def over_the_band(self, values: Tensor) -> Tensor:
        """[drops]: the sum of values [drops, subcarriers, S], as a mean over the subcarriers."""
        return values.sum((1, 2)) / self.system.subcarriers

    def by_copy(self, copies: int) -> SlotOutcome:
        """Each tensor as [copies, drops, ...]."""
        tensors = (getattr(self, name) for name in SlotOutcome._fields)
        return SlotOutcome(*(x.view(copies, -1, *x.shape[1:]) for x in tensors))

    def copied(self) -> Self:
        """With tensors of its own, so that changing them changes nothing in the cell."""
        return self._mapped(Tensor.clone)

    def among(self, users: range) -> Self:
        """A copy that reads as if the cell had only these users, numbered from 0."""
        own = (self.users >= users.start) & (self.users < users.stop)

        def restricted(values: Tensor) -> Tensor:
            if values.shape == own.shape:
                return values.masked_fill(~own, 0)
            return values[:, users.start : users.stop].clone()

        places = min(self.system.scheduled, len(users))
        return replace(
            replace(self, interference=None)._mapped(restricted),  # noqa: SLF001
            interference=None if self.interference is None else self.interference.clone(),
            users=(self.users - users.start).where(own, -1),
            system=replace(self.system, users=len(users), scheduled=places),
        )

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> Self:
        def changed(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {name: change(values) for name, values in value.items()}
            return change(value) if isinstance(value, Tensor) else value

        return replace(self, **{key.name: changed(getattr(self, key.name)) for key in fields(self)})


def by_user(users: Tensor, values: Tensor, start: Tensor) -> Tensor:
    """Each user's sum of values [drops, subcarriers, S], added to `start` [drops, K].

    An empty place must hold 0.
    """
    return start.scatter_add(1, users.flatten(1).clamp_min(0), values.flatten(1).to(start))


def by_block(values: Tensor, users: Tensor) -> Tensor:
    """values [drops, K] at users [drops, subcarriers, S]. An empty place gets those of user 0."""
    return values.gather(1, users.flatten(1).clamp_min(0)).view_as(users)
