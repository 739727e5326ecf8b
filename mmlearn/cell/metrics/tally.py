"""Adding up a cell's metrics, slot by slot."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mmlearn.cell.metrics.base import Metric, Totals
from mmlearn.cell.metrics.rates import BlockMean
from mmlearn.cell.outcome import SlotRecord
from mmlearn.cell.queues import Queues
from mmlearn.core.errors import InputError


class Tally:
    """The metrics of some drops. Its memory does not grow, unless a metric `keeps_slots`.

    slots: how many slots count. zeros: [drops, K].
    user_goodput: [drops, K], each user's mean over those slots.
    memories: the state of each metric, by its name.
    """

    def __init__(
        self, metrics: Iterable[Metric], slots: int, zeros: Tensor, queues: Queues | None
    ) -> None:
        self.metrics = {metric.name: metric for metric in metrics}
        self.memories: dict[str, dict[Any, Any]] = {name: {} for name in self.metrics}
        self.user_goodput, self._slots, self._queues = zeros, slots, queues
        self._sums: dict[str, Tensor] = {}
        self._counted = 0
        self._halfway: tuple[dict[str, Tensor], Tensor] = {}, zeros
        self._kept: dict[str, list[Tensor]] = {
            name: [] for name, metric in self.metrics.items() if metric.keeps_slots
        }

    def add(self, outcome: SlotRecord) -> None:
        # A scoring need not declare the further numbers that it gives.
        for name in outcome.per_block:
            if name not in self.metrics:
                self.metrics[name], self.memories[name] = BlockMean(name), {}
        if outcome.counts:
            if self._counted == self._slots // 2:
                self._halfway = dict(self._sums), self.user_goodput
            self._counted += 1
            self.user_goodput = self.user_goodput + outcome.delivered / self._slots
        for name, metric in self.metrics.items():
            values = metric.in_slot(outcome, self.memories[name])
            if values is None and type(metric).over_slots is not Metric.over_slots:
                continue
            values = self._checked(metric, "in_slot", values)
            if outcome.counts:
                self._sums[name] = (
                    self._sums[name] + values if name in self._sums else values.double() + 0
                )
                if name in self._kept:
                    self._kept[name].append(values.to(torch.float64, copy=True))

    def final(self) -> dict[str, Tensor]:
        """Each metric [drops], on the CPU."""
        values = {name: self._value(name, self.user_goodput) for name in self.metrics}
        for name, value in values.items():
            if not value.isfinite().all():
                raise InputError(f"the metric {name} is NaN or infinite: does it divide 0 by 0?")
        return values

    def so_far(self, name: str) -> Tensor:
        """A metric [drops] as if nothing more happened. Its rise in a slot is a reward."""
        # A rise is a small difference of large numbers, so it takes double precision.
        return self._value(name, self.user_goodput.double())

    def drift(self, name: str) -> Tensor:
        """[drops]: a metric over the second half of the counted slots, less that over the first.

        It is NaN where a half has nothing to count.
        """
        whole, (sums, goodput) = self._totals(name, self.user_goodput), self._halfway
        early, mean = self._slots // 2, sums.get(name, 0 * whole.mean) / self._slots
        halves = []
        for half, slots, part_mean, part_goodput in (
            (0, slice(early), mean, goodput),
            (1, slice(early, None), whole.mean - mean, whole.user_goodput - goodput),
        ):
            scale = self._slots / len(range(self._slots)[slots])
            totals = replace(
                whole,
                mean=scale * part_mean,
                user_goodput=scale * part_goodput,
                queues=whole.queues and whole.queues.counting(half=half),
                kept=whole.kept and whole.kept[slots],
            )
            halves.append(self.metrics[name].over_slots(totals).cpu().double())
            if totals.queues and whole.queues and whole.queues.counted.any():
                has_packets = totals.queues.counted.flatten(1).any(1)
                has_packets = has_packets.repeat(len(halves[-1]) // len(has_packets))
                halves[-1] = halves[-1].where(has_packets, torch.nan)
        return halves[1] - halves[0]

    def _value(self, name: str, user_goodput: Tensor) -> Tensor:
        metric = self.metrics[name]
        values = metric.over_slots(self._totals(name, user_goodput))
        return self._checked(metric, "over_slots", values).cpu()

    def _totals(self, name: str, user_goodput: Tensor) -> Totals:
        total = self._sums.get(name)
        if total is None:
            total = user_goodput.new_zeros(len(user_goodput), dtype=torch.float64)
        return Totals(
            mean=total / self._slots,
            memory=self.memories[name],
            user_goodput=user_goodput,
            queues=self._queues,
            kept=self._kept.get(name),
        )

    def _checked(self, metric: Metric, method: str, values: object) -> Tensor:
        """Only a metric with an `over_slots` of its own may keep more than a number a slot."""
        drops = len(self.user_goodput)
        any_shape = method == "in_slot" and type(metric).over_slots is not Metric.over_slots
        if isinstance(values, Tensor) and not values.is_complex():
            if (values.shape[:1] if any_shape else values.shape) == (drops,):
                return values
            values = list(values.shape)
        raise InputError(
            f"{type(metric).__name__}.{method} must return a real tensor with one number for each "
            f"drop, here [{drops}], but returned {values!r:.60}"
        )
