"""The base class of every number in a result row."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mmlearn.cell.metrics.samples import Sample
from mmlearn.cell.outcome import SlotRecord
from mmlearn.cell.parts import SlotPart
from mmlearn.cell.queues import Queues
from mmlearn.core.errors import InputError, require_boolean, require_number
from mmlearn.core.parts import is_built_in, name_after_class

# Names, and starts of names, that result rows and their arrays use for something else.
_TAKEN = re.compile(
    r"(users|rates|beams|candidates|failed|queued_bits|user_goodput|name)$"
    r"|difference|shortfall|excess_|sum_rate_|block_(?!error_rate$)"
)


@dataclass(frozen=True, kw_only=True)
class Totals:
    """What a metric's `over_slots` is given: all that was gathered in the slots that count.

    mean: [drops, ...], the mean of what its `in_slot` returned. memory: the metric's own.
    user_goodput: [drops, K], each user's mean goodput in bit/s/Hz.
    queues: the cell's, or None with full buffers.
    copies: how many copies of the cell follow one another on the axis of the drops.
    for_reward: whether a reward is being worked out. The slots still to come then count as zeros.
    """

    mean: Any
    memory: dict[Any, Any]
    user_goodput: Tensor
    queues: Queues | None
    kept: list[Tensor] | None
    copies: int = 1
    for_reward: bool = False

    @property
    def each_slot(self) -> Tensor:
        """[slots, drops, ...]: all that `in_slot` returned. It needs `keeps_slots = True`."""
        if self.kept is None:
            raise InputError("a metric that reads totals.each_slot must set keeps_slots = True")
        return torch.stack(self.kept)


class Metric(SlotPart):
    """One number for each drop, which is reported with an interval and can be the objective.

    A subclass writes `in_slot`, and the metric is the mean of that over the slots that count.
    One that is another function of a drop's slots also writes `over_slots`. A *pooled* metric is a
    statistic of all the drops' values together: it sets `pooled_percentile`, or writes
    `pooled_sample`, or both.

    name: the key in result files, and what `objective` calls it. By default the class's name.
    label, heading: of its axis and of its column. By default they are made from the name.
    unit: that of the number as shown, which is `shown_scale` times the number as stored.
    shown_unasked: whether tables and plots show it, and not only the result files.
    keeps_slots: whether it needs the value of every slot, which takes memory.
    pooled_percentile: the percentile of the pooled sample that it is, or None for the mean.
    is_share_of_events: whether it lies between 0 and 1 and may be near an end, as the share of
        late packets does. It then gets an interval that holds there.
    packets_needed_a_user: with fewer in a drop it cannot be measured, and is not reported.
    lacks_a_value_without_packets: whether it is meant to be NaN in a drop with no packet to count.

    A drop whose value is NaN is left out of the mean, with a warning unless that is meant.

    By default, value [drops] = sum of `in_slot` [drops] over the T counted slots / T. This metric
    is the share of the users who get nothing in a slot:

    ```python
    import torch
    import mmlearn

    class Idle(mmlearn.Metric):
        name, lower_is_better = "idle", True

        def in_slot(self, outcome, memory):
            return (outcome.delivered == 0).float().mean(1)

    cell = mmlearn.Cell(mmlearn.Scenario(metrics=[Idle()]))
    cell.reset()
    cell.step(torch.arange(12)[None])
    assert abs(cell.figures()["idle"] - 188 / 200) < 1e-6
    ```
    """

    name: str
    lower_is_better: bool = False
    label: str = ""
    heading: str = ""
    unit: str = ""
    shown_scale: float = 1
    shown_unasked: bool = True
    keeps_slots: bool = False
    pooled_percentile: float | None = None
    is_share_of_events: bool = False
    packets_needed_a_user: int = 0
    lacks_a_value_without_packets: bool = False

    def __init_subclass__(cls, **arguments: Any) -> None:
        super().__init_subclass__(**arguments)
        name_after_class(cls)

    def in_slot(self, outcome: SlotRecord, memory: dict[Any, Any]) -> Tensor | None:
        """Its value [drops] in one slot. It is asked in the settling slots too.

        outcome: a copy, so changing it changes nothing else.
        memory: its own state on these drops, which is empty in slot 0.
        """
        return None

    def over_slots(self, totals: Totals) -> Tensor:
        """Its value [drops] for the whole drop."""
        if self.is_pooled:
            return torch.from_numpy(
                self.samples(totals, len(totals.user_goodput))[0].of_each_drop()
            )
        return totals.mean

    def pooled_sample(self, totals: Totals) -> tuple[Tensor, Tensor | int]:
        """The values [drops, ...] to pool, and how many times each counts, which may be 0.

        The counts broadcast to the values. By default, all that `in_slot` returned counts once.
        """
        return totals.each_slot.movedim(0, 1), 1

    @property
    def is_pooled(self) -> bool:
        has_a_sample = type(self).pooled_sample is not Metric.pooled_sample
        return has_a_sample or self.pooled_percentile is not None

    def samples(self, totals: Totals, drops: int, copies: int = 1) -> list[Sample]:
        """`pooled_sample`, checked, for each copy. The cells of a layout are pooled as one drop."""
        rows, given = len(totals.user_goodput), self.pooled_sample(totals)
        try:
            values, given_counts = given if isinstance(given, tuple) else ()
            counts = torch.as_tensor(given_counts).expand_as(values)
            fits = values.shape[:1] == (rows,)
        except (ValueError, TypeError, RuntimeError):
            fits = False
        if not fits or (self.pooled_percentile is not None and counts.double().frac().any()):
            raise InputError(
                f"{self.name}.pooled_sample must return a tensor of values, here [{rows}, ...], "
                "and their counts, such as 1 or a mask. A percentile needs whole counts"
            )
        by_copy = (x.detach().cpu().reshape(copies, drops, -1).numpy() for x in (values, counts))
        return [
            Sample.of(own, times, self.pooled_percentile)
            for own, times in zip(*by_copy, strict=True)
        ]

    @property
    def writes_in_slot(self) -> bool:
        """Whether it looks at the slots one by one."""
        return type(self).in_slot is not Metric.in_slot

    @property
    def writes_over_slots(self) -> bool:
        """Whether it is anything but the mean of `in_slot`."""
        return self.is_pooled or type(self).over_slots is not Metric.over_slots

    @property
    def may_reward_lower_power(self) -> bool:
        """Whether the index should try a price on power. A user's metric may count energy."""
        return not is_built_in(self)

    @property
    def gives_slot_rewards(self) -> bool:
        """Whether its rise in a slot can reward that slot, as that of a mean can.

        A subclass sets this to True if its `over_slots` makes sense after any number of slots.
        """
        return not self.writes_over_slots

    def merit(self, values: Any) -> Any:
        """Values of this metric, with the sign that makes more better."""
        return -values if self.lower_is_better else values

    def change_for(self, share: float, value: float, users: int) -> float:
        """By how much it moves from `value` when a scheduler does better by a small `share`."""
        return abs(share * value)

    def as_gain(self, value: float, users: int) -> float | None:
        """A positive number of which 1% more is a like gain in any scenario, if it has one."""
        return None

    def warning_if_surely_above(self, value: float) -> str | None:
        """What is wrong with a run in which its mean is surely above `value`, if anything is."""
        return None


def declared_by(parts: Iterable[Any]) -> list[Metric]:
    """The metrics that these parts declare, each followed by those that it declares in turn."""
    declared = [m for part in parts if isinstance(part, SlotPart) for m in part.declared_metrics()]
    return [each for metric in declared for each in (metric, *declared_by([metric]))]


def check_metrics(metrics: Iterable[Any], taken: Iterable[str], prefix: str = "") -> None:
    """Refuse what is no metric, and a name that a result file could not tell from another.

    prefix: what will go before each name.
    """
    names = set(taken)
    for metric in metrics:
        if not isinstance(metric, Metric):
            raise InputError(f"metrics must be instances of mmlearn.Metric, not {metric!r}")
        kind, name = type(metric), metric.name
        if not (metric.writes_in_slot or metric.writes_over_slots):
            raise InputError(f"the metric {kind.__name__} must define in_slot or over_slots")
        if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)):
            raise InputError(
                f"the name of the metric {kind.__name__} must be letters, digits and underscores, "
                f"not {name!r}. Its `label` can be any text"
            )
        if name in names or _TAKEN.match(prefix + name):
            raise InputError(f"the name {name} is taken: give the metric {kind.__name__} another")
        require_boolean(f"{kind.__name__}.lower_is_better", metric.lower_is_better)
        if metric.pooled_percentile is not None:
            require_number(
                f"{kind.__name__}.pooled_percentile", metric.pooled_percentile, 1e-6, 100 - 1e-6
            )
        names.add(name)
