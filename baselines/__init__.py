"""The schedulers that a new one is compared with. A parameter left as None is tuned.

Each gives its users as int64 [drops, S], padded with -1. Unless it says otherwise, it reads the
channel h, complex [drops, K, N]. The weighted sum rate of a set U is sum_{k in U} w_k r_k(U),
in which the weights w [drops, K] are 1 without fairness. The examples begin with these lines:

    system = mmlearn.System(antennas=16, rf_chains=8, users=12, scheduled=4)
    drops = mmlearn.DropSource(system).draw(range(3))
"""

from baselines.band_swap import BandSwap
from baselines.bound import SingleUserBound
from baselines.chordal import Chordal
from baselines.css import CSS
from baselines.exhaustive import Exhaustive
from baselines.fair import TunedFairness
from baselines.greedy import Greedy
from baselines.index import Index
from baselines.joint import Joint
from baselines.mbas import MBAS
from baselines.random import Random
from baselines.rbf import RandomBeamforming
from baselines.round_robin import RoundRobin
from baselines.search import Search
from baselines.sus import SUS
from baselines.swap import Swap

__all__ = [
    "CSS",
    "MBAS",
    "SUS",
    "BandSwap",
    "Chordal",
    "Exhaustive",
    "Greedy",
    "Index",
    "Joint",
    "Random",
    "RandomBeamforming",
    "RoundRobin",
    "Search",
    "SingleUserBound",
    "Swap",
    "TunedFairness",
]
