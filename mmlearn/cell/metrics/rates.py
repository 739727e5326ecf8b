"""The built-in metrics of rates and blocks, and of how the goodput is shared among the users."""

import math
from typing import Any

import torch
from torch import Tensor

from mmlearn.cell.metrics.base import Metric, Totals
from mmlearn.cell.outcome import THROUGHPUT_FLOOR, SlotRecord

SCORING_LABELS = {"aqnm": "AQNM", "bussgang": "the real quantiser", "symbols": "simulated symbols"}


class ScoredSumRate(Metric):
    """What the scoring would allow the users who send."""

    name, label, heading, unit = "sum_rate", "Sum rate", "sum rate", "bit/s/Hz"

    def in_slot(self, outcome: SlotRecord, memory: dict[Any, Any]) -> Tensor:
        return outcome.over_the_band(outcome.rates)

    def as_gain(self, value: float, users: int) -> float:
        return value


class RescoredSumRate(ScoredSumRate):
    """The sum rate of the same schedules, under a scoring of `also_score`."""

    def __init__(self, scoring: str) -> None:
        self.scoring, self.name, self.heading = scoring, f"sum_rate_{scoring}", f"by {scoring}"
        self.label = f"Sum rate by {SCORING_LABELS.get(scoring, scoring)}"

    def in_slot(self, outcome: SlotRecord, memory: dict[Any, Any]) -> Tensor:
        return outcome.over_the_band(outcome.rescored[self.scoring])


class Goodput(ScoredSumRate):
    """The data that arrives."""

    name, label, heading = "goodput", "Goodput", "goodput"

    def in_slot(self, outcome: SlotRecord, memory: dict[Any, Any]) -> Tensor:
        if outcome.backlog is None:
            return outcome.over_the_band(outcome.arrived)
        return outcome.delivered.sum(1)


class EnergyEfficiency(Goodput):
    """The data that arrives, over the energy that the receiver's front end draws."""

    name, label, heading, unit = "energy_efficiency", "Energy efficiency", "Mbit/J", "Mbit/J"
    gives_slot_rewards = True

    def __init__(self, bandwidth_hz: float = 1e6, watts: float = 1) -> None:
        self.bandwidth_hz, self.watts = bandwidth_hz, watts

    def over_slots(self, totals: Totals) -> Tensor:
        return totals.mean * self.bandwidth_hz / 1e6 / self.watts


class Scheduled(Metric):
    """How many users send."""

    name, label, heading = "scheduled", "Users scheduled", "users"

    def in_slot(self, outcome: SlotRecord, memory: dict[Any, Any]) -> Tensor:
        return outcome.over_the_band(outcome.users >= 0)


class Served(Metric):
    """How many of the users who send get a rate above 0.001 bit/s/Hz."""

    name, label, heading = "served", "Users served", "served"

    def in_slot(self, outcome: SlotRecord, memory: dict[Any, Any]) -> Tensor:
        return outcome.over_the_band(outcome.rates > THROUGHPUT_FLOOR)


class UserEnergy(Metric):
    """What the senders draw together, in units of one user's maximum power on the whole band."""

    name, label, heading = "user_energy", "Normalised transmit energy", "user energy"
    lower_is_better = may_reward_lower_power = True

    def __init__(self, circuit_power: float = 0.1) -> None:
        self.circuit_power = circuit_power

    def in_slot(self, outcome: SlotRecord, memory: dict[Any, Any]) -> Tensor:
        power = outcome.transmit_power
        return power.add(power.sign(), alpha=self.circuit_power).sum(1)


class InterferenceRise(Metric):
    """Interference plus noise over the noise alone, in dB, as a mean over the RF chains."""

    name, label, heading = "interference_rise_db", "Interference over thermal", "IoT"
    lower_is_better, unit = True, "dB"

    def in_slot(self, outcome: SlotRecord, memory: dict[Any, Any]) -> Tensor:
        assert outcome.interference is not None
        return 10 * (1 + outcome.interference).log10().mean((1, 2))


class BlockErrorRate(Metric):
    """The share of the blocks that fail at their first attempt."""

    name, label, heading = "block_error_rate", "Block error rate", "BLER"
    lower_is_better, unit, shown_scale = True, "%", 100
    is_share_of_events = True

    def in_slot(self, outcome: SlotRecord, memory: dict[Any, Any]) -> Tensor:
        failed, sent = outcome.failed, outcome.users >= 0
        if outcome.sent_again is not None:
            failed, sent = failed & ~outcome.sent_again, sent & ~outcome.sent_again
        return torch.stack([outcome.over_the_band(failed), outcome.over_the_band(sent)], 1)

    def over_slots(self, totals: Totals) -> Tensor:
        failed, sent = totals.mean.unbind(1)
        return failed / sent.clamp_min(1e-30)

    def pooled_sample(self, totals: Totals) -> tuple[Tensor, Tensor]:
        return self.over_slots(totals), totals.mean[:, 1]


class BlockMean(Metric):
    """The mean over all the blocks sent of one of the numbers in a scoring's `Score.per_user`."""

    gives_slot_rewards = True

    def __init__(self, name: str | None = None) -> None:
        self.name = name or self.name

    def in_slot(self, outcome: SlotRecord, memory: dict[Any, Any]) -> Tensor:
        present = outcome.users >= 0
        total, blocks = (outcome.per_block[self.name] * present).sum((1, 2)), present.sum((1, 2))
        return torch.stack([total, blocks, total / blocks.clamp_min(1)], 1)

    def over_slots(self, totals: Totals) -> Tensor:
        """A slot's reward is its own mean, since the blocks still to come are not known."""
        if totals.mean.ndim == 1:  # No slot has counted yet.
            return totals.mean
        total, blocks, mean_of_slots = totals.mean.unbind(1)
        return mean_of_slots if totals.for_reward else total / blocks.clamp_min(1e-30)

    def pooled_sample(self, totals: Totals) -> tuple[Tensor, Tensor]:
        return self.over_slots(totals), totals.mean[:, 1]


class MeasuredSINR(BlockMean):
    """The senders' mean SINR, as measured on simulated symbols."""

    name, label, heading, unit = "sinr_db", "Measured SINR", "SINR", "dB"


class BitErrorRate(BlockMean):
    """The senders' mean share of wrong bits, as measured on simulated QAM symbols."""

    name, label, heading = "bit_error_rate", "Bit error rate", "bit error rate"
    lower_is_better = is_share_of_events = True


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

    name, label, heading = "sum_log_throughput", "Sum log throughput", "sum log throughput"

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
