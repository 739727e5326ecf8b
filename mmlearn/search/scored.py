"""The rates of candidate sets by any scoring. Each set is scored whole, which is slow."""

from collections.abc import Callable
from typing import Self

from torch import Tensor

from mmlearn.core.drops import Drops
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

    def subset(self, rows: Tensor) -> Self:
        part: Self = super().subset(rows)
        part._drops = self._drops[rows]
        return part

    def of(self, users: Tensor) -> Tensor:
        self.check_users(users)
        weights = take_users(self.weights, users)
        if not users.shape[-1]:
            return weights.sum(-1)
        return (self._score(take_users(self.channel, users), self._drops) * weights).sum(-1)
