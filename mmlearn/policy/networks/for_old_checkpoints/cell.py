"""The index selects, and a small network sets the margins. Nothing here trains it.

Stored checkpoints and the shipped weights `cell` need it. They were made for `csi=sounded`.
"""

import math

import torch
from torch import Tensor, nn

from mmlearn.core.backend import has_kernel
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.core.errors import require_integer
from mmlearn.core.system import System
from mmlearn.phy.tensors import power, take_users
from mmlearn.policy.base import DirectPolicy
from mmlearn.policy.inputs import PolicyInputs
from mmlearn.scheduling.forecast import Outlook, forecast, outlook
from mmlearn.scheduling.index import Constants, energy_of, excess_db, steering
from mmlearn.search.candidates import CandidateRates
from mmlearn.search.local_search import extend_greedily

_FEATURES = 22


# The constants of the index that this network's weights were trained with, for each objective.
_SHARED = Constants(backoff_db=1.5, distrust=0.55, shrink=0.4, stale_margin_db=2.2)
CONSTANTS = {
    "goodput": _SHARED,
    "sum_log_throughput": _SHARED._replace(fairness=1),
    "late_share": _SHARED._replace(slowness=0.7, urgency=0.9, patience=1.3, backoff_db=0),
    "perceived_mbps": _SHARED._replace(slowness=-0.5, brevity=0.35, backoff_db=4),
}


class CellNetwork(DirectPolicy):
    """Untrained, it is the index at the `CONSTANTS` above.

    One perceptron corrects the margin of each user chosen. It sees how far that user's estimate
    can be trusted, what the forecast changed, and how it fits among the others.
    """

    needs = ("channel",)
    learning_rate = 0.004
    makes_own_weights = True

    def __init__(self, width: int = 64) -> None:
        require_integer("policy.width", width, 2)
        super().__init__()
        hidden = [nn.Linear(_FEATURES, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()]
        self.margin = nn.Sequential(*hidden, nn.Linear(width, 1))
        for weights in self.margin[-1].parameters():
            nn.init.zeros_(weights)

    @has_kernel
    def decide(self, inputs: PolicyInputs) -> Decision:
        heard, system = inputs.known, inputs.system
        constants = CONSTANTS[_objective(heard)]
        drops = forecast(heard, constants.hearings)
        index = steering(drops, system, constants)
        steered = index.applied_to(drops)
        model = (system.snr, system.distortion, system.receiver, steered.weights, inputs.backend)
        nobody = inputs.users[:, :0]
        users = extend_greedily(CandidateRates(steered.channel, *model), nobody, system.scheduled)
        ahead = outlook(heard, drops, system, users)
        margins = ahead.margins(index.margin_db, users)
        features = _features(drops, system, ahead, users)
        margins = margins.scatter_add(1, users, self.margin(features)[..., 0])
        return Decision(users, margins_db=margins)


def _objective(drops: Drops) -> str:
    if "backlog" in drops:
        return "late_share" if "slots_left" in drops else "perceived_mbps"
    return "sum_log_throughput" if "weights" in drops else "goodput"


def _features(drops: Drops, system: System, ahead: Outlook, users: Tensor) -> Tensor:
    """[drops, S, features], each of a size near 1. Trained weights depend on their order."""
    whole, excess = (x.gather(1, users) for x in (energy_of(drops), excess_db(drops, system)))
    zeros = torch.zeros_like(whole)

    def field(name: str, absent: float = 0) -> Tensor:
        return take_users(getattr(drops, name), users) if name in drops else zeros + absent

    staleness = field("staleness")
    gains = system.snr * power(ahead.channel)
    energy = gains.sum(-1).clamp_min(1e-9)
    concentration = (gains / energy[..., None]).square().sum(-1)
    alone_db = 10 * (energy / (1 + system.distortion * energy * concentration)).log10()
    error = drops.error_variance[:, None] * system.rf_chains if "error_variance" in drops else 0
    doppler, sending = field("doppler"), (whole > 0).sum(1, keepdim=True).to(zeros)
    features = [
        staleness.sqrt(),
        (4 * doppler * field("age")).log1p(),
        (100 * doppler).log1p(),
        excess / 5,
        excess * staleness / 3,
        ahead.change_db.clamp(-6, 6) / 2,
        ahead.change_db.clamp(-6, 6).abs() / 2,
        staleness.clamp_min(1e-5).log() / 4 + 1,
        ahead.sinr_db.clamp(-10, 40) / 6 - 2,
        (alone_db - ahead.sinr_db).clamp(0, 12) / 2,
        energy.log1p() / 2 - 2,
        concentration.clamp_min(1e-2).log() + 1,
        4 * (1 - energy / (system.snr * whole).clamp_min(1e-9)).clamp_min(0),
        (error / whole.clamp_min(1e-9)).clamp_max(2).sqrt(),
        field("failures").clamp_max(3),
        field("margin_db").clamp(-6, 12) / 3,
        field("served_rate") / 2 - 1.5,
        (field("backlog", math.inf) / system.symbols_a_slot).clamp_max(8) / 2 - 4,
        staleness.sqrt().sum(1, keepdim=True) / system.scheduled,
        3 * sending / gains.shape[-1],
        zeros + ("chain_count" in drops),
        zeros + 3 * system.distortion**0.5,
    ]
    return torch.stack(torch.broadcast_tensors(*features), -1)
