"""Round robin."""

import torch
from torch import Tensor

from mmlearn import Drops, Scheduler, System


class RoundRobin(Scheduler):
    """The next S users in index order in each slot, knowing nothing."""

    needs = ()

    def schedule(self, drops: Drops, system: System) -> Tensor:
        turn = drops.slot * system.scheduled + torch.arange(system.scheduled, device=drops.device)
        return (turn % system.users).expand(len(drops), -1)
