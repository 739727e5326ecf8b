"""Random scheduling."""

from torch import Tensor

from mmlearn import Drops, Scheduler, System


class Random(Scheduler):
    """S users at random, knowing nothing."""

    needs = ()

    def schedule(self, drops: Drops, system: System) -> Tensor:
        return drops.uniform(system.users).topk(system.scheduled).indices
