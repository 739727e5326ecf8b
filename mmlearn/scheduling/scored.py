"""The rates of candidate sets under any scoring, for the searches that go by it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

from torch import Tensor

from mmlearn.cell.scoring import BussgangScoring, Scoring, checked_score
from mmlearn.core.drops import Drops
from mmlearn.core.system import System
from mmlearn.phy.correlation import MOST_BITS, real_quantiser
from mmlearn.phy.tensors import take_users
from mmlearn.search.candidates import CandidateRates

# From the channels of sets [drops, ..., picks, N], and their drops, to rates [drops, ..., picks].
SetRates = Callable[[Tensor, Drops], Tensor]


class ScoredRates(CandidateRates):
    """The channel and weights of `rates`, with the rates of `score`."""

    def __init__(self, rates: CandidateRates, score: SetRates, drops: Drops) -> None:
        model = (rates.snr, rates.distortion, rates.receiver)
        super().__init__(rates.channel, *model, rates.weights, "torch")
        self._score, self._drops = score, drops

    def subset(self, rows: Tensor | slice) -> Self:
        part: Self = super().subset(rows)
        part._drops = self._drops[rows]
        return part

    def of(self, users: Tensor) -> Tensor:
        self.check_users(users)
        weights = take_users(self.weights, users)
        if not users.shape[-1]:
            return weights.sum(-1)
        return (self._score(take_users(self.channel, users), self._drops) * weights).sum(-1)


def scored_rates(
    scoring: Scoring, rates: CandidateRates, drops: Drops, system: System
) -> CandidateRates:
    """`rates` by another scoring, which takes each subcarrier as if it were alone."""
    narrow = replace(system, subcarriers=1)

    def score(sets: Tensor, own: Drops) -> Tensor:
        return checked_score(scoring, sets[:, None], own, narrow)["rates"][:, 0]

    scored = ScoredRates(rates, score, drops)
    if type(scoring) is BussgangScoring and system.bits <= MOST_BITS:
        scored.real_quantiser = real_quantiser(int(system.bits), system.quantiser)
    return scored
