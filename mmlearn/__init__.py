"""Uplink user scheduling for mmWave hybrid beamforming with low-resolution ADCs.

The public names are those in `__all__` here, and in `mmlearn.phy`, `mmlearn.theory` and
`baselines`. So are `CellEnv` and `VectorCellEnv`, which need the extra `gymnasium`.
Every other module is private.
"""

from typing import Any

from mmlearn.cell.air.base import Air, AirMemory
from mmlearn.cell.air.blockage import Blockage
from mmlearn.cell.air.power import FullPower, OpenLoop
from mmlearn.cell.energy import PowerModel
from mmlearn.cell.fairness import ProportionalFair, SumRate
from mmlearn.cell.link.base import Blocks, Link, ShannonLink
from mmlearn.cell.link.mcs import MCSLink
from mmlearn.cell.link.robust import RobustLink
from mmlearn.cell.loop import Cell
from mmlearn.cell.metrics.base import Metric, Totals
from mmlearn.cell.outcome import SlotRecord
from mmlearn.cell.scenario import Scenario
from mmlearn.cell.scoring import AQNMScoring, BussgangScoring, Score, Scoring, SymbolScoring
from mmlearn.cell.traffic.base import Files, Frames, FullBuffer, Packets, Traffic
from mmlearn.cell.traffic.mixed import Mixed
from mmlearn.channels.base import Channels
from mmlearn.channels.paths import ClusteredChannels, GeometricChannels
from mmlearn.channels.rayleigh import RayleighChannels
from mmlearn.channels.sites.channels import Sites
from mmlearn.channels.source import DropSource
from mmlearn.comparison import Comparison, compare
from mmlearn.core.choices import Choices
from mmlearn.core.decisions import Decision, Outputs
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError, InputWarning
from mmlearn.core.fields import Field
from mmlearn.core.sending import Sending
from mmlearn.core.system import System
from mmlearn.csi.base import CSI, AngleCSI, NoisyCSI, PerfectCSI, ReportedCSI, TrackingCSI
from mmlearn.csi.pilots import PilotCSI
from mmlearn.csi.sounding import SoundedCSI
from mmlearn.evaluation.seeds import Seeds
from mmlearn.policy.base import DirectPolicy, Policy, PolicyStep
from mmlearn.policy.export import export_pointer
from mmlearn.policy.formula_scheduler import Formula
from mmlearn.policy.inputs import CELL_FIELDS, PolicyInputs, pair_costs, user_features
from mmlearn.policy.networks import AttentionModel, CellNetwork, LSTMPointer, PointerNetwork
from mmlearn.policy.networks.over_time import PointerOverTime, UserNetwork
from mmlearn.policy.networks.priority import PriorityNetwork
from mmlearn.policy.networks.user_state import UserState
from mmlearn.policy.pointer_search import PointerSearch
from mmlearn.policy.schedulers import Pointer
from mmlearn.readers.files.channels import FileChannels
from mmlearn.readers.files.memory import ArrayChannels
from mmlearn.readers.path_lists.channels import PathListChannels
from mmlearn.report.blocks import read_blocks
from mmlearn.report.results import read_results
from mmlearn.scheduling.conformance import check_scheduler
from mmlearn.scheduling.holding import Held
from mmlearn.scheduling.priorities import Prioritised
from mmlearn.scheduling.revising import Revised
from mmlearn.scheduling.scheduler import Scheduler
from mmlearn.scheduling.tuned import Tuned
from mmlearn.search.candidates import CandidateRates, varied_shortlist
from mmlearn.training.actor_critic import PPO, ActorCritic
from mmlearn.training.api import train
from mmlearn.training.batches import Batch, weighted_sum_rate
from mmlearn.training.episode_ppo import EpisodePPO
from mmlearn.training.episodes import Episode
from mmlearn.training.evolution import Evolution
from mmlearn.training.losses import EpisodeLoss, Imitation, Loss, Reinforce, Relaxed, Samples

__all__ = [
    "CELL_FIELDS",
    "CSI",
    "PPO",
    "AQNMScoring",
    "ActorCritic",
    "Air",
    "AirMemory",
    "AngleCSI",
    "ArrayChannels",
    "AttentionModel",
    "Batch",
    "Blockage",
    "Blocks",
    "BussgangScoring",
    "CandidateRates",
    "Cell",
    "CellNetwork",
    "Channels",
    "Choices",
    "ClusteredChannels",
    "Comparison",
    "Decision",
    "DirectPolicy",
    "DropSource",
    "Drops",
    "Episode",
    "EpisodeLoss",
    "EpisodePPO",
    "Evolution",
    "Field",
    "FileChannels",
    "Files",
    "Formula",
    "Frames",
    "FullBuffer",
    "FullPower",
    "GeometricChannels",
    "Held",
    "Imitation",
    "InputError",
    "InputWarning",
    "LSTMPointer",
    "Link",
    "Loss",
    "MCSLink",
    "Metric",
    "Mixed",
    "NoisyCSI",
    "OpenLoop",
    "Outputs",
    "Packets",
    "PathListChannels",
    "PerfectCSI",
    "PilotCSI",
    "Pointer",
    "PointerNetwork",
    "PointerOverTime",
    "PointerSearch",
    "Policy",
    "PolicyInputs",
    "PolicyStep",
    "PowerModel",
    "Prioritised",
    "PriorityNetwork",
    "ProportionalFair",
    "RayleighChannels",
    "Reinforce",
    "Relaxed",
    "ReportedCSI",
    "Revised",
    "RobustLink",
    "Samples",
    "Scenario",
    "Scheduler",
    "Score",
    "Scoring",
    "Seeds",
    "Sending",
    "ShannonLink",
    "Sites",
    "SlotRecord",
    "SoundedCSI",
    "SumRate",
    "SymbolScoring",
    "System",
    "Totals",
    "TrackingCSI",
    "Traffic",
    "Tuned",
    "UserNetwork",
    "UserState",
    "check_scheduler",
    "compare",
    "export_pointer",
    "pair_costs",
    "read_blocks",
    "read_results",
    "train",
    "user_features",
    "varied_shortlist",
    "weighted_sum_rate",
]


def __getattr__(name: str) -> Any:
    """Gymnasium is optional, so it is imported only when an environment is asked for."""
    if name in ("CellEnv", "VectorCellEnv"):
        from mmlearn import environment

        return getattr(environment, name)
    raise AttributeError(f"module 'mmlearn' has no attribute {name!r}")
