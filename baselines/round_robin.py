"""Round robin."""

import torch
from torch import Tensor

from mmlearn import Drops, Scheduler, System


class RoundRobin(Scheduler):
    """The next S users in index order in each slot, knowing nothing.

    Slot t serves the users (t S + i) mod K, for i from 0 to S - 1.

    For example:

        users = RoundRobin()(drops, system)  # int64 [drops, S]
    """

    needs = ()

    def schedule(self, drops: Drops, system: System) -> Tensor:
        turn = drops.slot * system.scheduled + torch.arange(system.scheduled, device=drops.device)
        return (turn % system.users).expand(len(drops), -1)
