"""The pointer for a cell over time: two small networks correct the index, and greedy selects."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mmlearn.cell.scoring import AQNMScoring, quickest
from mmlearn.drops import Decision, Drops
from mmlearn.errors import require_integer, require_number
from mmlearn.index import Knowledge, Steering, knowledge_of, steering, usual_constants
from mmlearn.phy.beams import following_beams
from mmlearn.phy.tensors import power, take_beams, take_users
from mmlearn.policy.base import DirectPolicy
from mmlearn.policy.inputs import PolicyInputs
from mmlearn.priorities import log_served_rate
from mmlearn.search.candidates import CandidateRates
from mmlearn.search.local_search import extend_greedily
from mmlearn.system import System

USER_FEATURES, BLOCK_FEATURES = 24, 7


class Turn(NamedTuple):
    """What the network saw and did in one slot, which it logs in training.

    features: [drops, K, USER_FEATURES]. nudge: [drops, K], added to the index's log weight.
    blocks: [drops, S, USER_FEATURES + BLOCK_FEATURES], of the users chosen.
    margin_db: [drops, S], the index's. weights: [drops, S], those that greedy was given.
    """

    features: Tensor
    nudge: Tensor
    blocks: Tensor
    margin_db: Tensor
    weights: Tensor
    backlog: Tensor


class CellNetwork(DirectPolicy):
    """Untrained, it is the index at its usual constants. Every user goes through the same layers.

    One network adds to each user's log weight before greedy selects. The other adds to the margin
    of each user chosen, and also sees how that user fits among the others.

    exploration: the deviation of the noise on the log weights, in training.
    """

    needs = ("channel",)
    learning_rate = 0.004

    def __init__(self, width: int = 64, exploration: float = 0.1) -> None:
        require_integer("policy.width", width, 2)
        require_number("policy.exploration", exploration, 1e-3, 10)
        super().__init__()
        self.exploration = exploration
        self.weight = perceptron(USER_FEATURES, width // 2)
        self.margin = perceptron(USER_FEATURES + BLOCK_FEATURES, width)

    def decide(self, inputs: PolicyInputs) -> Decision:
        drops, system = inputs.known, inputs.system
        known = knowledge_of(drops, system)
        index = steering(drops, system, known, usual_constants(_objective(drops)))
        features = _user_features(inputs, known, index)
        nudge = self.weight(features)[..., 0]
        if self.training:
            nudge = nudge + self.exploration * torch.randn_like(nudge)
        steered = index._replace(log_weight=index.log_weight + nudge).applied_to(drops)
        model = (system.snr, system.distortion, system.receiver, steered.weights, inputs.backend)
        nobody = inputs.users[:, :0]
        users = extend_greedily(CandidateRates(steered.channel, *model), nobody, system.scheduled)
        blocks = torch.cat(
            [take_users(features, users), _block_features(drops, system, known, users)], -1
        )
        margins = index.margin_db.scatter_add(1, users, self.margin(blocks)[..., 0])
        drops.memory["chosen"] = torch.zeros_like(nudge).scatter_(1, users, 1)
        if self.training:
            backlog = drops.backlog if "backlog" in drops else torch.full_like(nudge, math.inf)
            taken = (take_users(x, users) for x in (index.margin_db, steered.weights, backlog))
            drops.memory.setdefault("turns", []).append(Turn(features, nudge, blocks, *taken))
        return Decision(users, margins_db=margins)


def perceptron(inputs: int, width: int) -> nn.Sequential:
    """Two hidden layers and one output, which starts at zero."""
    last = nn.Linear(width, 1)
    nn.init.zeros_(last.weight), nn.init.zeros_(last.bias)
    return nn.Sequential(
        nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), last
    )


def _objective(drops: Drops) -> str:
    if "backlog" in drops:
        return "late_share" if "slots_left" in drops else "perceived_mbps"
    return "sum_log_throughput" if "weights" in drops else "goodput"


def _user_features(inputs: PolicyInputs, known: Knowledge, index: Steering) -> Tensor:
    """[drops, K, USER_FEATURES], each of a size near 1. Trained weights depend on their order."""
    drops, system, memory = inputs.known, inputs.system, inputs.known.memory
    zeros = torch.zeros_like(known.energy)

    def field(name: str) -> Tensor:
        return drops._field(name) if name in drops else zeros

    age, doppler, chosen = field("age"), field("doppler"), memory.get("chosen", zeros)
    lately = memory["lately"] = memory.get("lately", zeros).lerp(chosen, 0.25)
    level = (system.snr * known.energy).log1p()
    # How fast the level moved between the last two hearings, carried on to now.
    heard_in, last_level, slope = memory.get("trend", (drops.slot - age, level, zeros))
    apart = drops.slot - age - heard_in
    moved = (level - last_level) / apart.clamp_min(1) * (last_level > 0) * (doppler * apart < 0.2)
    slope = moved.where(apart > 0, slope)
    memory["trend"] = (drops.slot - age, level, slope)
    has_data = known.energy > 0
    waiting = has_data.sum(1, keepdim=True).to(zeros)
    logs = index.log_weight.masked_fill(~has_data, -1e9)
    last_place = logs.topk(system.scheduled).values[:, -1:]
    error = drops.error_variance[:, None] if "error_variance" in drops else 0
    turns_queued = field("oldest_bits") / system.symbols_a_slot / log_served_rate(drops).exp()
    features = [
        known.staleness.sqrt(),
        (4 * doppler * age).log1p(),
        (100 * doppler).log1p(),
        age.log1p() / 2,
        known.excess_db / 5,
        known.excess_db * known.staleness / 3,
        (4 * slope * age).clamp(-3, 3),
        level / 2 - 2,
        (error * system.rf_chains / known.energy.clamp_min(1e-9)).clamp_max(2).sqrt(),
        drops.failures.clamp_max(3),
        drops.margin_db.clamp(-6, 12) / 3,
        chosen,
        2 * lately,
        drops.served_rate / 2 - 1.5,
        (logs - last_place).clamp(-2, 2),
        (known.throughput / drops.served_rate.clamp_min(0.1) * waiting / system.scheduled).log1p(),
        zeros + math.log1p(drops.slot * system.scheduled / system.users) / 2,
        turns_queued.log1p() / 2,
        field("slots_left").log1p() / 3,
        (turns_queued / field("slots_left").clamp_min(1)).clamp_max(2) * ("slots_left" in drops),
        zeros + (waiting / system.scheduled).log1p(),
        zeros + ("weights" in drops and "backlog" not in drops),
        zeros + 3 * system.distortion**0.5,
        zeros + ("age" in drops and "doppler" not in drops),
    ]
    return torch.stack(features, -1)


def _block_features(drops: Drops, system: System, known: Knowledge, users: Tensor) -> Tensor:
    """[drops, S, BLOCK_FEATURES]: each chosen user on the RF chains, beside the others."""
    channel = take_users(drops.channel, users)
    if "chain_count" in drops:
        beams = following_beams(channel[:, None], int(drops.chain_count[0]))
        channel = take_beams(channel, beams)
    alone = replace(system, subcarriers=1)
    rates = (
        quickest(AQNMScoring(), alone, channel).score(channel[:, None], drops, alone).rates[:, 0]
    )
    gains = system.snr * power(channel)
    energy = gains.sum(-1).clamp_min(1e-9)
    concentration = (gains / energy[..., None]).square().sum(-1)
    lone_rates = (energy / (1 + system.distortion * energy * concentration)).log1p() / math.log(2)
    whole = system.snr * take_users(known.energy, users)
    sending = (rates > 0).sum(1, keepdim=True).to(rates)
    features = [
        rates / 2 - 2,
        (lone_rates - rates).clamp(0, 4),
        concentration.clamp_min(1e-2).log() + 1,
        4 * (1 - energy / whole.clamp_min(1e-9)).clamp_min(0),
        take_users(known.staleness, users).sqrt().mean(1, keepdim=True),
        3 * sending / channel.shape[-1],
        torch.full_like(rates, "chain_count" in drops),
    ]
    return torch.stack(torch.broadcast_tensors(*features), -1)
