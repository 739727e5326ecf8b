"""Random scheduling."""

from torch import Tensor

from mmlearn import Drops, Scheduler, System


class Random(Scheduler):
    """S users at random, knowing nothing. Each user is served with the probability S / K.

    For example:

        users = Random()(drops, system)  # int64 [drops, S]
    """

    needs = ()

    def schedule(self, drops: Drops, system: System) -> Tensor:
        return drops.uniform(system.users).topk(system.scheduled).indices
