"""The schedulers that a new one is compared with. A parameter left as None is tuned."""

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
