"""What a drop's time slots are run for: sum rate in one, or proportional fairness over many."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from mmlearn.cell.metrics.base import Metric
from mmlearn.cell.metrics.rates import SHARES, FairnessFigure
from mmlearn.cell.outcome import THROUGHPUT_FLOOR
from mmlearn.cell.parts import LIFETIMES
from mmlearn.core.errors import require_integer, require_number
from mmlearn.core.system import System


@dataclass(frozen=True)
class SumRate:
    """No weights, and one slot a drop unless the scenario has more."""

    # The metric that schedulers are ranked by, unless another part or the user names one.
    objective: ClassVar[str] = "sum_rate"
    slots: ClassVar[int] = 1
    window: ClassVar[float] = 100

    def warm_up_slots(self, system: System) -> int:
        return 0

    def weights(self, average: Tensor) -> Tensor | None:
        return None

    def update(self, average: Tensor, served: Tensor) -> Tensor:
        """A scheduler that keeps its own priorities still gets the average throughputs."""
        return average.lerp(served, 1 / self.window)

    def figures(self, throughput: Tensor) -> dict[str, Tensor]:
        return {}

    def share_of(self, share: float, objective: float, users: int) -> float:
        """How much the objective moves when every rate moves by a small `share`."""
        return share * objective


@dataclass(frozen=True, kw_only=True)
class ProportionalFair:
    """`slots` slots a drop. A user's weight is 1 over its average throughput."""

    objective: ClassVar[str] = "sum_log_throughput"
    slots: int = 200
    window: float = SumRate.window

    def __post_init__(self) -> None:
        require_integer("fairness.slots", self.slots)
        require_number("fairness.window", self.window, 1, 1e9)

    def warm_up_slots(self, system: System) -> int:
        return averaging_slots(self)

    def weights(self, average: Tensor) -> Tensor | None:
        """[..., K] from the moving average [..., K], which starts at zero."""
        return 1 / average.clamp_min(THROUGHPUT_FLOOR)

    def update(self, average: Tensor, served: Tensor) -> Tensor:
        """T <- (1 - 1/window) T + r / window."""
        return average.lerp(served, 1 / self.window)

    def figures(self, throughput: Tensor) -> dict[str, Tensor]:
        """Metrics [...] of each user's mean rate over all the slots, [..., K]."""
        return {metric.name: metric.of(throughput) for metric in SHARES}

    def share_of(self, share: float, objective: float, users: int) -> float:
        return share * users


def averaging_slots(fairness: SumRate | ProportionalFair) -> int:
    """The warm-up of a cell's average throughputs, which start at zero."""
    return math.ceil(LIFETIMES * fairness.window)


def share_metrics(fairness: SumRate | ProportionalFair, users: int, slots: int) -> list[Metric]:
    """The metrics of the users' goodputs. A subclass's `figures` add to ours, or replace them."""
    if type(fairness) is ProportionalFair:
        return list(SHARES)
    metrics: dict[str, Metric] = {metric.name: metric for metric in SHARES if slots > 1}
    goodputs = torch.arange(1.0, users + 1)[None, None]
    own = fairness.figures(goodputs.clone())
    metrics |= {name: FairnessFigure(name, fairness) for name in own}
    # A percentile that it has only inherited stays ours, which is pooled over the drops.
    for metric in SHARES:
        if metric.is_pooled and metric.name in own and own[metric.name].equal(metric.of(goodputs)):
            metrics[metric.name] = metric
    return list(metrics.values())
