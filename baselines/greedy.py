"""Greedy max-sum-rate scheduling: Algorithm 2 of Choi, Lee and Evans (2019)."""

import torch

from baselines._exact import ShortlistScheduler
from mmlearn import Decision, Drops, System
from mmlearn.core.backend import has_kernel


class Greedy(ShortlistScheduler):
    """S times, add the user who gives the highest exact sum rate, even if that is a fall."""

    @has_kernel
    def schedule(self, drops: Drops, system: System) -> Decision:
        users = self._choose(drops, system, swap=False, allow_fewer=False)
        size = self._pool_size(system)
        left = torch.arange(size, size - system.scheduled, -1, device=users.device)
        return Decision(users, candidates=left.expand_as(users))
