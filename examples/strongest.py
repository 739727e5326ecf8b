"""A scheduler from outside the package. conf/scheduler/strongest.yaml registers it."""

from torch import Tensor

from mmlearn import Drops, Scheduler, System


class Strongest(Scheduler):
    """The S users with the most energy on the chosen beams."""

    needs = ("channel",)

    def schedule(self, drops: Drops, system: System) -> Tensor:
        energy = drops.channel.abs().square().sum(-1)
        return energy.topk(system.scheduled).indices
