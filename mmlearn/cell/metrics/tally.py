"""Adding up a cell's metrics, slot by slot."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmlearn.cell.metrics.base import Metric, Totals
from mmlearn.cell.metrics.rates import BlockMean
from mmlearn.cell.metrics.samples import Sample
from mmlearn.cell.outcome import SlotRecord
from mmlearn.cell.queues import Queues
from mmlearn.core.errors import InputError
from mmlearn.core.parts import is_built_in


class _Reading(NamedTuple):
    """The running sums of a tally at some slot."""

    sums: dict[str, Tensor]
    user_goodput: Tensor


class Tally:
    """The metrics of some drops. Its memory does not grow, unless a metric `keeps_slots`.

    A user's metric is shown only copies, so it cannot change the run or another metric.

    slots: how many slots count. zeros: [copies x drops, K].
    user_goodput: of that shape, each user's mean over those slots.
    memories: the state of each metric, by its name.
    """

    def __init__(
        self,
        metrics: Iterable[Metric],
        slots: int,
        zeros: Tensor,
        queues: Queues | None,
        copies: int = 1,
    ) -> None:
        self.metrics = {metric.name: metric for metric in metrics}
        self.memories: dict[str, dict[Any, Any]] = {name: {} for name in self.metrics}
        self.user_goodput, self._slots, self._queues, self._copies = zeros, slots, queues, copies
        self._sums: dict[str, Tensor] = {}
        self._counted = 0
        # Both halves have one length, so the middle one of an odd number of slots is in neither.
        self._halves = range(slots // 2), range(slots - slots // 2, slots)
        self._readings = {0: _Reading({}, zeros)}
        self._kept: dict[str, list[Tensor]] = {
            name: [] for name, metric in self.metrics.items() if metric.keeps_slots
        }

    def add(self, outcome: SlotRecord) -> None:
        # A scoring need not declare the further numbers that it gives.
        for name in outcome.per_block:
            if name not in self.metrics:
                self.metrics[name], self.memories[name] = BlockMean(name), {}
        for name, metric in self.metrics.items():
            shown = outcome if is_built_in(metric) else outcome.copied()
            values = metric.in_slot(shown, self.memories[name])
            if values is None and metric.writes_over_slots:
                continue
            values = self._checked(metric, "in_slot", values)
            if outcome.counts:
                self._sums[name] = (
                    self._sums[name] + values if name in self._sums else values.double() + 0
                )
                if name in self._kept:
                    self._kept[name].append(values.to(torch.float64, copy=True))
        if outcome.counts:
            self._counted += 1
            self.user_goodput = self.user_goodput + outcome.delivered / self._slots
            if any(self._counted in (half.start, half.stop) for half in self._halves):
                self._readings[self._counted] = _Reading(dict(self._sums), self.user_goodput)

    def final(self) -> dict[str, Tensor]:
        """Each metric [drops], on the CPU. It is NaN in a drop that has nothing to count."""
        return {name: self._value(name, self._totals(name)) for name in self.metrics}

    def samples(self, drops: int) -> dict[str, list[Sample]]:
        """Each pooled metric's sample in each copy, of which each has this many whole drops."""
        return {
            name: metric.samples(self._totals(name), drops, self._copies)
            for name, metric in self.metrics.items()
            if metric.is_pooled
        }

    def so_far(self, name: str) -> Tensor:
        """A metric [drops] as if nothing more happened. Its rise in a slot is a reward."""
        # A rise is a small difference of large numbers, so it takes double precision.
        goodput = self.user_goodput.double()
        totals = replace(self._totals(name), user_goodput=goodput, for_reward=True)
        values = self._value(name, totals)
        if not values.isfinite().all():
            raise InputError(
                f"the metric {name} is NaN or infinite after {self._counted} counted slots, so it "
                "gives no reward: does it divide 0 by 0?"
            )
        return values

    def drift(self, name: str) -> Tensor:
        """[drops]: a metric over the second half of the counted slots, less that over the first.

        It is NaN where a half has nothing to count.
        """
        # A metric need not work on half a drop, and this check must not cost the run.
        with suppress(Exception):
            first, second = (self._value(name, self._half(name, half)).double() for half in (0, 1))
            return second - first
        return torch.full((len(self.user_goodput),), torch.nan, dtype=torch.float64)

    def _half(self, name: str, half: int) -> Totals:
        slots, whole = self._halves[half], self._totals(name)
        before, after = self._readings[slots.start], self._readings[slots.stop]
        total = after.sums.get(name, whole.mean) - before.sums.get(name, 0)
        return replace(
            whole,
            mean=total / len(slots),
            user_goodput=(after.user_goodput - before.user_goodput) * self._slots / len(slots),
            queues=whole.queues and whole.queues.counting(half=half),
            kept=whole.kept and whole.kept[slots.start : slots.stop],
        )

    def _value(self, name: str, totals: Totals) -> Tensor:
        metric = self.metrics[name]
        return self._checked(metric, "over_slots", metric.over_slots(totals)).cpu()

    def _totals(self, name: str) -> Totals:
        total = self._sums.get(name)
        if total is None:
            total = self.user_goodput.new_zeros(len(self.user_goodput), dtype=torch.float64)
        return Totals(
            mean=total / self._slots,
            memory=self.memories[name],
            user_goodput=self.user_goodput.clone(),
            queues=self._queues and self._queues.copied(),
            kept=self._kept.get(name),
            copies=self._copies,
        )

    def _checked(self, metric: Metric, method: str, values: object) -> Tensor:
        """Only a metric that is no plain mean may keep more than a number a slot."""
        drops = len(self.user_goodput)
        any_shape = method == "in_slot" and metric.writes_over_slots
        if isinstance(values, Tensor) and not values.is_complex():
            if (values.shape[:1] if any_shape else values.shape) == (drops,):
                return values
            values = list(values.shape)
        owner = metric.name if is_built_in(metric) else type(metric).__name__
        raise InputError(
            f"{owner}.{method} must return a real tensor with one number for each drop, here "
            f"[{drops}], but returned {values!r:.60}"
        )
