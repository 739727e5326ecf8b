"""Constraints: the worst mean that a metric may have, such as 1% of late packets."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mmlearn.cell.metrics.base import Metric
from mmlearn.core.errors import InputError, require_choice, require_number

# A merit that is lower than any real one. What misses a constraint has this, or less.
MISSED = -1e30


class Constraint(NamedTuple):
    """`limit` is the most that the metric's mean may be, or the least if more of it is better."""

    metric: Metric
    limit: float

    def excess(self, mean: float) -> float:
        """By what share of the limit a mean misses it. It is negative where there is room.

        A mean that is NaN shows nothing, and so misses it by the whole.
        """
        if math.isnan(mean):
            return 1
        return float(self.metric.merit(self.limit) - self.metric.merit(mean)) / self.scale

    @property
    def scale(self) -> float:
        return abs(self.limit) or 1

    def __str__(self) -> str:
        side = "at most" if self.metric.lower_is_better else "at least"
        return f"{self.metric.name} {side} {self.limit:g}"


def checked_limits(limits: Any, metrics: Mapping[str, Metric]) -> dict[str, float]:
    """A scenario's `constraints` as plain numbers, or an error that says what is wrong."""
    if not isinstance(limits, Mapping):
        raise InputError(
            f"constraints must give each metric's limit, as {{'late_share': 0.01}}, not {limits!r}"
        )
    for name, limit in limits.items():
        require_choice("a name in constraints", name, metrics)
        require_number(f"constraints.{name}", limit, -1e20, 1e20)
        metric = metrics[name]
        # "At most 1" would hold for any share, and is sure to mean 1%.
        if metric.is_share_of_events and not (0 <= limit < 1 or metric.merit(limit) == 1):
            raise InputError(f"constraints.{name}={limit} must be a share, such as 0.01 for 1%")
    return {name: float(limit) for name, limit in limits.items()}


def total_excess(constraints: Sequence[Constraint], means: Mapping[str, float]) -> float:
    """The sum of the shares by which these means miss their limits. It is 0 if they meet all."""
    return sum(max(0, each.excess(means[each.metric.name])) for each in constraints)


def ranking_merit(merit: Any, excess: float) -> Any:
    """A merit by which all that meet the constraints come first, and then the nearest misses."""
    return 0 * merit + MISSED * (1 + excess) if excess > 0 else merit
