"""Greedy max-sum-rate scheduling: Algorithm 2 of Choi, Lee and Evans (2019)."""

import torch

from baselines._exact import ShortlistScheduler
from mmlearn import Decision, Drops, System
from mmlearn.core.backend import has_kernel


class Greedy(ShortlistScheduler):
    """S times, add the user who gives the highest exact sum rate, even if that is a fall.

    Each step adds argmax_k R(U + k) to the set U, where R is the weighted AQNM sum rate on the
    channels [drops, K, N].

    shortlist: it looks only at that many users, or with "pointer" at as many as the pointer does.
    scoring: what ranks the sets in place of AQNM: a `Scoring`, its name, or "comparison".

    For example:

        users = Greedy()(drops, system)  # int64 [drops, S]
    """

    @has_kernel
    def schedule(self, drops: Drops, system: System) -> Decision:
        users = self._choose(drops, system, swap=False, allow_fewer=False)
        size = self._pool_size(system)
        left = torch.arange(size, size - system.scheduled, -1, device=users.device)
        return Decision(users, candidates=left.expand_as(users))
