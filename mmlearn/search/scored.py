"""The rates of candidate sets by any scoring. Each set is scored whole, which is slow."""

import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from mmlearn.core.drops import Drops
from mmlearn.phy.tensors import take_users, user_mask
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

    def _by_torch(self, users: Tensor) -> Tensor:
        weights = take_users(self.weights, users)
        if not users.shape[-1]:
            return weights.sum(-1)
        return (self._score(take_users(self.channel, users), self._drops) * weights).sum(-1)

    def with_each_added(self, users: Tensor) -> Tensor:
        count = self.channel.shape[1]
        within = user_mask(users, count)
        # A scoring need not cope with one user twice, so an outsider stands in for each member.
        outsider = within.to(torch.uint8).argmin(1, keepdim=True)
        added = torch.arange(count, device=users.device).where(~within, outsider)
        sets = torch.cat([users[:, None].expand(-1, count, -1), added[..., None]], 2)
        return self._by_torch(sets).masked_fill(within, -math.inf)
