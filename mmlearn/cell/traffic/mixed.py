"""Classes of users, each with traffic and metrics of its own."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmlearn.cell.metrics.base import Metric, Totals, check_metrics, declared_by
from mmlearn.cell.metrics.rates import GeometricThroughput, SummedGoodput
from mmlearn.cell.outcome import SlotRecord
from mmlearn.cell.traffic.base import FullBuffer, Traffic
from mmlearn.core.errors import InputError, require_number
from mmlearn.core.fields import Field
from mmlearn.core.parts import overrides
from mmlearn.core.system import System


@dataclass(frozen=True)
class Mixed(Traffic):
    """Several classes of users in one cell, such as `{"video": Frames(), "bulk": FullBuffer()}`.

    classes: the traffic of each, by name. The first users belong to the first class, and so on.
    shares: how the users are divided, as a list in that order or by name. None is equally.

    Each class has its traffic's metrics and a goodput, under names such as `video_late_share`. The
    objective is the first class's. The field `traffic_class` numbers the classes from 0.
    """

    classes: Mapping[str, Traffic]
    shares: Sequence[float] | Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.classes, Mapping):
            raise InputError("traffic.classes must map names to traffic, as {'video': Frames()}")
        # A config takes a class out of its defaults by setting it to null.
        classes = {name: each for name, each in self.classes.items() if each is not None}
        object.__setattr__(self, "classes", classes)
        for name, traffic in self.classes.items():
            if not re.fullmatch(r"[A-Za-z]\w*", str(name), re.ASCII):
                raise InputError(
                    f"a class's name must be letters, digits and underscores: {name!r}"
                )
            if not isinstance(traffic, Traffic) or isinstance(traffic, Mixed):
                raise InputError(f"traffic.classes.{name} must be one kind of traffic: {traffic!r}")
        if not self.classes or len(self._shares()) != len(self.classes):
            raise InputError(f"traffic.shares needs one number for each of {list(self.classes)}")
        for share in self._shares():
            require_number("traffic.shares", share, 1e-9, 1e9)
        if overrides(self, "arrivals") or self.budget_ms is not None:
            raise InputError(
                f"{type(self).__name__} is a mix, which has no arrivals and no budget_ms of its "
                "own: give those to its classes"
            )

    def classes_among(self, users: int) -> dict[str, tuple[Traffic, range]]:
        shares = np.array(self._shares(), float)
        ends = [0, *np.floor(users * shares.cumsum() / shares.sum() + 0.5).astype(int).tolist()]
        dealt = {}
        for place, (name, traffic) in enumerate(self.classes.items()):
            if ends[place] == ends[place + 1]:
                raise InputError(f"system.users={users} leaves no user for the class {name}")
            dealt[name] = traffic, range(ends[place], ends[place + 1])
        return dealt

    def arrivals(
        self, user: int, seconds: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        raise InputError("a mix has no arrivals of its own: ask its `classes`")

    def declared_metrics(self) -> Sequence[Metric]:
        metrics: list[Metric] = []
        for name, traffic in self.classes.items():
            own = [*declared_by([traffic]), SummedGoodput(), GeometricThroughput()]
            check_metrics(own, taken=(), prefix=f"{name}_")
            # The table shows each class's main metric, and how evenly full buffers are served.
            shown = 2 if isinstance(traffic, FullBuffer) else 1
            metrics += [_OfClass(m, self, name, place < shown) for place, m in enumerate(own)]
        return metrics

    def objective_under(self, fairness: str) -> str:
        name, traffic = next(iter(self.classes.items()))
        by_goodput = "goodput" if fairness == "sum_rate" else "geometric_throughput"
        return f"{name}_{traffic.objective_under(fairness) or by_goodput}"

    def offered_fields(self, memory: dict[Any, Any], system: System) -> Mapping[Field | str, Any]:
        """A field that only some classes offer is 0 for the users of the others."""
        fields: dict[Field | str, Tensor] = {}
        for place, (traffic, users) in enumerate(self.classes_among(system.users).values()):
            offered = {"traffic_class": place, **traffic.offered_fields(memory, system)}
            for key, values in offered.items():
                whole = fields.setdefault(key, torch.zeros(system.users))
                whole[users] = torch.as_tensor(values).to(whole).expand_as(whole)[users]
        return fields

    def _shares(self) -> list[Any]:
        if isinstance(self.shares, Mapping):
            return [self.shares[name] for name in self.classes if name in self.shares]
        return [1] * len(self.classes) if self.shares is None else list(np.atleast_1d(self.shares))


class _OfClass(Metric):
    """`metric`, which is shown the cell as if it had only the users of one class."""

    def __init__(self, metric: Metric, mix: Mixed, group: str, shown: bool) -> None:
        self._metric, self._mix, self._group = metric, mix, group
        self.name, self.shown_unasked = f"{group}_{metric.name}", shown and metric.shown_unasked
        self.label = f"{metric.label or metric.name}, {group}"
        self.heading = f"{group} {metric.heading or metric.name}"
        self.lower_is_better, self.keeps_slots = metric.lower_is_better, metric.keeps_slots
        self.unit, self.shown_scale = metric.unit, metric.shown_scale
        self.is_share_of_events = metric.is_share_of_events
        self.pooled_percentile = metric.pooled_percentile
        self.lacks_a_value_without_packets = metric.lacks_a_value_without_packets

    def in_slot(self, outcome: SlotRecord, memory: dict[Any, Any]) -> Tensor | None:
        if not self._metric.writes_in_slot:
            return None
        return self._metric.in_slot(outcome.among(self._users(outcome.system.users)), memory)

    def over_slots(self, totals: Totals) -> Tensor:
        return self._metric.over_slots(self._own_part(totals))

    def pooled_sample(self, totals: Totals) -> tuple[Tensor, Tensor | int]:
        return self._metric.pooled_sample(self._own_part(totals))

    def warm_up_slots(self, system: System) -> int:
        return self._metric.warm_up_slots(self._own_system(system))

    def offered_fields(self, memory: dict[Any, Any], system: System) -> Mapping[Field | str, Any]:
        """Its fields take the class's name in front, and are 0 for the other users."""
        if not overrides(self._metric, "offered_fields"):
            return {}
        users = self._users(system.users)
        fields: dict[Field | str, Tensor] = {}
        for key, given in self._metric.offered_fields(memory, self._own_system(system)).items():
            field, values = key if isinstance(key, Field) else Field(key), torch.as_tensor(given)
            if field.per_user:
                values = values.expand(*values.shape[:-1], len(users))
                values = torch.nn.functional.pad(values, (users.start, system.users - users.stop))
            fields[replace(field, name=f"{self._group}_{field.name}")] = values
        return fields

    @property
    def is_pooled(self) -> bool:
        return self._metric.is_pooled

    @property
    def writes_over_slots(self) -> bool:
        return self._metric.writes_over_slots

    @property
    def gives_slot_rewards(self) -> bool:
        return self._metric.gives_slot_rewards

    @property
    def may_reward_lower_power(self) -> bool:
        return self._metric.may_reward_lower_power

    def merit(self, values: Any) -> Any:
        return self._metric.merit(values)

    def change_for(self, share: float, value: float, users: int) -> float:
        return self._metric.change_for(share, value, len(self._users(users)))

    def as_gain(self, value: float, users: int) -> float | None:
        return self._metric.as_gain(value, len(self._users(users)))

    def warning_if_surely_above(self, value: float) -> str | None:
        warning = self._metric.warning_if_surely_above(value)
        return warning and f"in the class {self._group}, {warning}"

    def _own_part(self, totals: Totals) -> Totals:
        users = self._users(totals.user_goodput.shape[1])
        queues = totals.queues and totals.queues.counting(users=users)
        goodput = totals.user_goodput[:, users.start : users.stop]
        return replace(totals, user_goodput=goodput, queues=queues)

    def _own_system(self, system: System) -> System:
        users = len(self._users(system.users))
        return replace(system, users=users, scheduled=min(system.scheduled, users))

    def _users(self, in_the_cell: int) -> range:
        return self._mix.classes_among(in_the_cell)[self._group][1]
