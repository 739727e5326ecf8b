"""The built-in metrics of how the goodput is shared among the users."""

import math
from typing import Any

import torch
from torch import Tensor

from mmlearn.cell.metrics.base import Metric, Totals
from mmlearn.cell.outcome import THROUGHPUT_FLOOR


class OfUserGoodputs(Metric):
    """A metric that depends on each user's mean goodput alone."""

    gives_slot_rewards = True

    def of(self, goodput: Tensor) -> Tensor:
        """[...] from the goodputs [..., K]."""
        raise NotImplementedError

    def over_slots(self, totals: Totals) -> Tensor:
        return self.of(totals.user_goodput)


class SummedGoodput(OfUserGoodputs):
    """The goodput of some of the users together, such as a class of them."""

    name, label, heading, unit = "goodput", "Goodput", "goodput", "bit/s/Hz"

    def of(self, goodput: Tensor) -> Tensor:
        return goodput.sum(-1)

    def as_gain(self, value: float, users: int) -> float:
        return value


class JainIndex(OfUserGoodputs):
    """Jain's index of the users' goodputs: 1 if all are equal, and 1/K if one user has all."""

    name, label, heading = "jain_index", "Jain's index", "Jain's index"

    def of(self, goodput: Tensor) -> Tensor:
        mean_square = goodput.square().mean(-1).clamp_min(torch.finfo(goodput.dtype).tiny)
        return goodput.mean(-1).square() / mean_square


class FifthPercentile(OfUserGoodputs):
    """The 5th percentile of the users' goodputs."""

    name, label, heading = "rate_p5", "5th-percentile throughput", "5th percentile"
    unit, pooled_percentile = "bit/s/Hz", 5

    def of(self, goodput: Tensor) -> Tensor:
        """Of one cell's users, which is all that a reward can be."""
        return goodput.quantile(self.pooled_percentile / 100, dim=-1)

    def pooled_sample(self, totals: Totals) -> tuple[Tensor, int]:
        return totals.user_goodput, 1


class SumLogThroughput(OfUserGoodputs):
    """The sum of the logarithms of the users' goodputs, which proportional fairness maximises."""

    name, label, heading = "sum_log_throughput", "Sum of ln throughputs", "sum of logs"

    def of(self, goodput: Tensor) -> Tensor:
        return goodput.clamp_min(THROUGHPUT_FLOOR).log().sum(-1)

    def change_for(self, share: float, value: float, users: int) -> float:
        return share * users

    def as_gain(self, value: float, users: int) -> float:
        return math.exp(value / users)


class GeometricThroughput(OfUserGoodputs):
    """The geometric mean of the users' goodputs."""

    name, label, heading = "geometric_throughput", "Geometric-mean throughput", "geometric mean"
    unit = "bit/s/Hz"

    def of(self, goodput: Tensor) -> Tensor:
        return goodput.clamp_min(THROUGHPUT_FLOOR).log().mean(-1).exp()

    def as_gain(self, value: float, users: int) -> float:
        return value


class FairnessFigure(OfUserGoodputs):
    """One of the `figures` of a fairness class that is not ours."""

    def __init__(self, name: str, fairness: Any) -> None:
        self.name, self._fairness = name, fairness
        # Under one of our names, it takes the place of that metric.
        self._ours = next((metric for metric in SHARES if metric.name == name), None)

    def over_slots(self, totals: Totals) -> Tensor:
        by_copy = totals.user_goodput.unflatten(0, (totals.copies, -1))
        return self._fairness.figures(by_copy.clone())[self.name].flatten(0, 1)

    def change_for(self, share: float, value: float, users: int) -> float:
        return abs(self._fairness.share_of(share, value, users))

    def as_gain(self, value: float, users: int) -> float | None:
        return value if self._ours is None else self._ours.as_gain(value, users)


SHARES = (JainIndex(), FifthPercentile(), SumLogThroughput(), GeometricThroughput())
