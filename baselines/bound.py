"""The single-user bound."""

from torch import Tensor

from mmlearn import Drops, Scheduler, System
from mmlearn.phy import single_user_rates


class SingleUserBound(Scheduler):
    """The S best single-user rates, each scored as if it were alone. No schedule achieves it.

    It is a strict bound under MMSE. Under ZF a lone user gets the matched filter, which is not
    the best against quantisation noise, so on a rare drop a set can pass it.
    """

    scored_alone = True

    def schedule(self, drops: Drops, system: System) -> Tensor:
        rates = single_user_rates(drops.channel, system.snr, system.distortion, system.receiver)
        return rates.topk(system.scheduled).indices
