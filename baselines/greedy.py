"""Greedy max-sum-rate scheduling: Algorithm 2 of Choi, Lee and Evans (2019)."""

from typing import Self

import torch

from baselines._exact import ShortlistScheduler
from mmlearn import Decision, Drops, System
from mmlearn.core.backend import has_kernel


class Greedy(ShortlistScheduler):
    """S times, add the user who gives the highest exact sum rate, even if that is a fall.

    Each step adds argmax_k R(U + k) to the set U, where R is the weighted AQNM sum rate on the
    channels [drops, K, N]. As in the paper, it takes each subcarrier of a band to be alone. Within
    `Tuned` it counts the others' load and what its own costs them, in two passes over the band.

    shortlist: it looks only at that many users, or with "pointer" at as many as the pointer does.
    scoring: what ranks the sets in place of AQNM: a `Scoring`, its name, or "comparison".

    For example:

        users = Greedy()(drops, system)  # int64 [drops, S]
    """

    def counting_the_band(self) -> Self:
        return self.with_tuned_values({"_counts_the_band": True})

    @has_kernel
    def schedule(self, drops: Drops, system: System) -> Decision:
        users = self._choose(drops, system, swap=False, allow_fewer=False)
        size = self._pool_size(system)
        left = torch.arange(size, size - system.scheduled, -1, device=users.device)
        return Decision(users, candidates=left.expand_as(users))
