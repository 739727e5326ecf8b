"""Uplink user scheduling for mmWave hybrid beamforming with low-resolution ADCs."""

from mmlearn.data.csi import AngleCSI, NoisyCSI, PerfectCSI, ReportedCSI
from mmlearn.data.geometric import GeometricChannels
from mmlearn.data.source import DropSource
from mmlearn.drops import Drops
from mmlearn.errors import InputError
from mmlearn.evaluation.comparison import Comparison, compare
from mmlearn.evaluation.fairness import ProportionalFair, SumRate
from mmlearn.evaluation.runner import Scenario
from mmlearn.evaluation.scoring import AQNMScoring, SymbolScoring
from mmlearn.policy.schedulers import Formula, Pointer, PointerSearch
from mmlearn.scheduler import Decision, Scheduler
from mmlearn.system import System
