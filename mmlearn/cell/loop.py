"""The one loop: channel -> what is known -> decision -> rates on the true channel -> next slot."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmlearn.cell.fairness import THROUGHPUT_FLOOR
from mmlearn.cell.scenario import Scenario
from mmlearn.cell.scoring import scheduled_channel, score_each
from mmlearn.decisions import check_decision
from mmlearn.drops import Decision, Drops
from mmlearn.errors import InputError, require_integer

# As `Scenario.slots`: the true and the known drops of each slot.
Draw = Callable[[Scenario, Sequence[int], str], Iterable[tuple[Drops, Drops]]]


class SlotOutcome(NamedTuple):
    """What came of one slot. After `step_all`, each tensor has a first axis for the copies.

    users, rates: [drops, subcarriers, S], who sent and at what rate in bit/s/Hz.
    delivered: [drops, K], each user's rate averaged over the band.
    """

    users: Tensor
    rates: Tensor
    delivered: Tensor


class Cell:
    """Some drops of a scenario, running slot by slot.

    drops: their numbers. split: test, tuning, validation or train, which share no drop.
    copies: how many schedulers run side by side, through `reset_all` and `step_all`. They share
        one drawing of the channels, and nothing else.
    draw: stands in for the scenario's drawing, for a caller that keeps drops.
    """

    def __init__(
        self,
        scenario: Scenario,
        drops: Iterable[int] = range(1),
        split: str = "test",
        *,
        copies: int = 1,
        draw: Draw = Scenario.slots,
    ) -> None:
        if not isinstance(drops, Iterable):
            raise InputError(f"drops must list drop numbers, such as range(16), not {drops!r}")
        require_integer("copies", copies)
        self.scenario, self.system = scenario, scenario.source.system
        self._numbers, self._split, self._copies, self._draw = tuple(drops), split, copies, draw
        self.slot = -1

    @property
    def done(self) -> bool:
        return self.slot >= self.scenario.fairness.slots

    def reset(self) -> Drops:
        """Go back to slot 0, and return what is known in it."""
        return self.reset_all()[0]

    def step(self, decision: Decision | Tensor) -> tuple[Drops, SlotOutcome]:
        """Carry out a decision. Returns what is known in the next slot, and this one's outcome."""
        decision = check_decision("the decision", decision, len(self._truth()), self.system)
        known, outcome = self.step_all([decision])
        return known[0], SlotOutcome(*(values[0] for values in outcome))

    def reset_all(self) -> list[Drops]:
        """`reset`, with what each copy knows."""
        source = self.scenario.source
        self.slot = 0
        self._slots = iter(self._draw(self.scenario, self._numbers, self._split))
        self.truth, self._observed = next(self._slots)
        shape = (self._copies, len(self._numbers), self.system.users)
        zeros = torch.zeros(shape, dtype=source.dtype, device=source.device)
        self._average = self._throughput = zeros
        self._means: dict[str, Tensor] = {}
        self._memories: list[dict[Any, Any]] = [{} for _ in range(self._copies)]
        return self._known(zeros.clone())

    def step_all(self, decisions: Sequence[Decision]) -> tuple[list[Drops], SlotOutcome]:
        """`step`, with a decision from `Scheduler.decide` for each copy."""
        if len(decisions) != self._copies:
            raise InputError(f"this cell has {self._copies} copies, not {len(decisions)}")
        system, fairness = self.system, self.scenario.fairness
        users = torch.stack([d.users for d in decisions]).unflatten(1, (-1, system.subcarriers))
        rates, figures = self._score(decisions, users >= 0)
        delivered = rates.new_zeros(self._average.shape).scatter_add_(
            2, users.flatten(2).clamp_min(0), rates.flatten(2) / system.subcarriers
        )
        self._average = fairness.update(self._average, delivered.to(self._average))
        self._throughput = self._throughput + delivered / fairness.slots
        for name, value in figures.items():
            self._means[name] = self._means.get(name, 0) + value.cpu().double() / fairness.slots
        self.slot += 1
        if not self.done:
            self.truth, self._observed = next(self._slots)
        return self._known(delivered), SlotOutcome(users, rates, delivered)

    def figures(self) -> dict[str, Tensor]:
        """Once it is done: each figure of a result row, such as `sum_rate`, as [copies, drops]."""
        if not self.done:
            raise InputError("a cell has its figures once it is done")
        return self._means | self.scenario.fairness.figures(self._throughput)

    def _truth(self) -> Drops:
        if self.slot < 0 or self.done:
            raise InputError("this cell is not running: call reset first")
        return self.truth

    def _known(self, delivered: Tensor) -> list[Drops]:
        fields = {"weights": self.scenario.fairness.weights(self._average), "delivered": delivered}
        by_row = {
            name: values.repeat_interleave(self.system.subcarriers, 1)
            for name, values in fields.items()
            if values is not None
        }
        return [
            self._observed.replace(**{n: v[copy] for n, v in by_row.items()})._remembering(memory)
            for copy, memory in enumerate(self._memories)
        ]

    def _score(
        self, decisions: Sequence[Decision], present: Tensor
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Rates shaped as `present`, [copies, drops, subcarriers, S], and this slot's figures."""
        scenario, system, truth = self.scenario, self.system, self._truth()
        channels = [scheduled_channel(truth, decision, system) for decision in decisions]
        per_user = score_each(scenario.scoring, channels, truth, system)
        rates = per_user.pop("rates") * present
        sums = {"sum_rate": rates, "scheduled": present, "served": rates > THROUGHPUT_FLOOR}
        for scoring in scenario.also_score:
            others = score_each(scoring, channels, truth, system)["rates"]
            sums[f"sum_rate_{scoring.name}"] = others * present
        count = present.sum((2, 3)).clamp_min(1)
        return rates, {
            **{name: values.sum((2, 3)) / system.subcarriers for name, values in sums.items()},
            **{name: (values * present).sum((2, 3)) / count for name, values in per_user.items()},
        }
