"""Swap over a band."""

from dataclasses import dataclass

from torch import Tensor

from baselines._exact import BAND_ROUNDS, ExactScheduler, priced_greedy, swapped
from mmlearn import Drops, System
from mmlearn.core.backend import has_kernel
from mmlearn.core.errors import require_integer
from mmlearn.scheduling.band import as_far_as_known


@dataclass
class BandSwap(ExactScheduler):
    """Greedy and then exchanges, which count what a user's load costs every other subcarrier.

    It raises sum_f R_f(U_f) over the F subcarriers, whose weighted sum rates share the noise
    d_n = 1 + rho beta mean_f sum_{k in U_f} |h_nkf|^2. The channels are [drops x F, K, N]. After
    greedy's pass it makes at most `rounds` more over the band, and may leave a place empty.

    For example:

        band = dataclasses.replace(system, subcarriers=4)
        users = BandSwap()(mmlearn.DropSource(band).draw(range(3)), band)  # int64 [3 x 4, S]
    """

    rounds: int = BAND_ROUNDS
    _counts_the_band = True

    def __post_init__(self) -> None:
        require_integer("scheduler.rounds", self.rounds)

    @has_kernel
    def schedule(self, drops: Drops, system: System) -> Tensor:
        system = as_far_as_known(drops, system)
        rates = self._rates(drops.channel, drops, system)
        return swapped(rates, priced_greedy(rates, system), system, self.rounds)
