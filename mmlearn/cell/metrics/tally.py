"""Adding up a cell's metrics, slot by slot."""

from collections.abc import Iterable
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
        self._means: dict[str, Tensor] = {}
        self._kept: dict[str, list[Tensor]] = {
            name: [] for name, metric in self.metrics.items() if metric.keeps_slots
        }

    def add(self, outcome: SlotRecord) -> None:
        # A scoring need not declare the further numbers that it gives.
        for name in outcome.per_block:
            if name not in self.metrics:
                self.metrics[name], self.memories[name] = BlockMean(name), {}
        if outcome.counts:
            self.user_goodput = self.user_goodput + outcome.delivered / self._slots
        for name, metric in self.metrics.items():
            values = metric.in_slot(outcome, self.memories[name])
            if values is None and type(metric).over_slots is not Metric.over_slots:
                continue
            values = self._checked(metric, "in_slot", values)
            if outcome.counts:
                self._means[name] = self._means.get(name, 0) + values.double() / self._slots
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

    def _value(self, name: str, user_goodput: Tensor) -> Tensor:
        metric = self.metrics[name]
        nothing_yet = user_goodput.new_zeros(len(user_goodput), dtype=torch.float64)
        totals = Totals(
            mean=self._means.get(name, nothing_yet),
            memory=self.memories[name],
            user_goodput=user_goodput,
            queues=self._queues,
            kept=self._kept.get(name),
        )
        return self._checked(metric, "over_slots", metric.over_slots(totals)).cpu()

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
