"""The link: how much of a user's rate gets through."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import torch
from torch import Tensor

from mmlearn.cell.metrics.base import Metric
from mmlearn.cell.metrics.rates import BlockErrorRate
from mmlearn.cell.outcome import SlotRecord, by_block, by_user
from mmlearn.cell.parts import SlotPart
from mmlearn.core.parts import overrides
from mmlearn.core.system import System


@dataclass(eq=False)
class Blocks:
    """The blocks of one slot, one for each scheduled user on each subcarrier.

    Each tensor is [drops, subcarriers, S], and what an empty place holds is ignored.
    users: who sends. rates: by the scoring on the true channel, in bit/s/Hz.
    expected_rates: the same on the known channel. luck: uniform numbers, which depend on the drop,
        slot and user alone. A link gets these two only if it `adapts`.
    margins_db: the scheduler's own, and NaN where it gives none.
    settings: the value [drops, 1, 1] of each key of `tuning_grid`.
    memory: the link's state. `memory["margin_db"]` [drops, K] starts at 0, and schedulers see it.
        A link that sets `memory["sent_mcs"]` to each block's MCS index gets that into the trace.
        One that sets the bool `memory["sent_again"]` keeps those blocks out of the error rate.

    It unpacks into those seven. It also has these three:
    possible_rates: with one more axis, the rates on `channel_draws` channels that the senders may
        have, by the mean and the variance that the CSI states.
    fillable_rates: with queues, the rate above which a block would hold no more data.
    bits_at_unit_rate: with queues, the bits that a block carries at 1 bit/s/Hz.
    """

    users: Tensor
    rates: Tensor
    expected_rates: Tensor
    luck: Tensor | None
    margins_db: Tensor
    settings: Mapping[str, Tensor]
    memory: dict[str, Any]
    possible_rates: Tensor | None = None
    fillable_rates: Tensor | None = None
    bits_at_unit_rate: float | None = None

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, field.name) for field in fields(self)[:7])

    def of_senders(self, values: Tensor) -> Tensor:
        """values [drops, K] at each block's sender. An empty place gets those of user 0."""
        return by_block(values, self.users)

    def summed_by_user(self, values: Tensor) -> Tensor:
        """[drops, K]: each user's sum of values [drops, subcarriers, S] over its blocks."""
        zeros = torch.zeros_like(self.memory["margin_db"])
        return by_user(self.users, values * (self.users >= 0), zeros)


@dataclass(frozen=True)
class Link(SlotPart, ABC):
    """Turns the rates that the channel could carry into those that arrive.

    A subclass writes `send`, which gives a rate [drops, subcarriers, S] for each of the `Blocks`.
    A link chooses a rate e from the expected rates alone. The true rate r only decides whether the
    block fails. This one takes e = 0.8 x the expected rate, and e arrives if e <= r:

    ```python
    import mmlearn

    class Cautious(mmlearn.Link):
        def send(self, blocks):
            chosen = 0.8 * blocks.expected_rates
            return chosen * (chosen <= blocks.rates)

    scenario = mmlearn.Scenario(csi=mmlearn.NoisyCSI(), link=Cautious())
    assert scenario.objective == "goodput"
    ```
    """

    # Whether it chooses a rate from the known channel, so that a block can fail.
    adapts: ClassVar[bool] = True
    # Whether it reads the margins that a scheduler gives, so that these are worth tuning.
    heeds_margins: ClassVar[bool] = True
    # How many `possible_rates` it wants of each block.
    channel_draws: ClassVar[int] = 0

    @property
    def loses_data(self) -> bool:
        """Whether less than the scoring's rate may arrive."""
        return True

    def tuning_grid(self) -> Mapping[str, Sequence[float]]:
        """Settings that a comparison tunes for each scheduler. Untuned, the first value holds."""
        return {}

    def declared_metrics(self) -> Sequence[Metric]:
        return [BlockErrorRate()] if self.adapts else []

    def check_slots(self, slots: int) -> None:
        """Refuse a scenario whose `slots` are too few for this link."""

    @abstractmethod
    def send(self, blocks: Blocks) -> Tensor:
        """The rate [drops, subcarriers, S] that arrives of each block, and 0 where it fails."""

    def learn_from_slot(self, outcome: SlotRecord, memory: dict[str, Any]) -> None:
        """Note what became of the slot after `send`, such as data that was discarded."""

    def why_target_is_missed(self, settings: Mapping[str, float], own_margins: bool) -> str | None:
        """For a link with a `target`: why far more blocks than that may have failed.

        settings: those that were tuned. own_margins: whether the scheduler gave margins.
        """
        return None


def slots_for_turns(turns: float, system: System) -> int:
    """The slots in which each user gets this many turns on a subcarrier, if all share alike."""
    return math.ceil(turns * system.users / system.scheduled)


class ShannonLink(Link):
    """Every block arrives at the scoring's rate, as if each user knew its SINR."""

    adapts = False

    @property
    def loses_data(self) -> bool:
        return overrides(self, "send")

    def send(self, blocks: Blocks) -> Tensor:
        return blocks.rates
