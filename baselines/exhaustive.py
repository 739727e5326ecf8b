"""The optimum, by trying every set."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from baselines._exact import ExactScheduler
from mmlearn import Drops, System
from mmlearn.core.backend import has_kernel
from mmlearn.core.errors import require_integer


@dataclass
class Exhaustive(ExactScheduler):
    """The best of all sets of at most S users. It refuses more than `max_sets` sets a drop.

    That is argmax_U R(U), where R is the weighted AQNM sum rate on the channels [drops, K, N].

    For example:

        users = Exhaustive()(drops, system)  # int64 [drops, S]
    """

    max_sets: int = 1_000_000

    def __post_init__(self) -> None:
        require_integer("scheduler.max_sets", self.max_sets)

    def obstacle(self, drops: Drops, system: System) -> str | None:
        sets = 0
        for size in range(1, system.scheduled + 1):
            sets += math.comb(system.users, size)
            if sets > self.max_sets:
                return (
                    f"system.users={system.users} and system.scheduled={system.scheduled} give "
                    f"more than scheduler.max_sets={self.max_sets:,} sets a drop"
                )
        return super().obstacle(drops, system)

    def batch_size(self, system: System) -> int:
        return 16

    @has_kernel
    def schedule(self, drops: Drops, system: System) -> Tensor:
        rates = self._rates(drops.channel, drops, system)
        sets = (
            (*users, *[-1] * (system.scheduled - size))
            for size in range(1, system.scheduled + 1)
            for users in itertools.combinations(range(system.users), size)
        )
        best = torch.full((len(drops), system.scheduled), -1, device=drops.device)
        best_rate = rates.of(best)
        while batch := list(itertools.islice(sets, 128)):
            users = torch.tensor(batch, device=drops.device)
            rate, index = rates.of(users.expand(len(drops), -1, -1)).max(1)
            best = torch.where((rate > best_rate)[:, None], users[index], best)
            best_rate = torch.maximum(rate, best_rate)
        return best
