"""The index: a weight, a gain and a margin for each user, from constants that are tuned."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmlearn.cell.metrics.rates import THROUGHPUT_FLOOR
from mmlearn.cell.scenario import Scenario
from mmlearn.core.drops import Drops
from mmlearn.core.system import System
from mmlearn.phy.tensors import scaled_users
from mmlearn.scheduling.forecast import is_tracked
from mmlearn.scheduling.priorities import log_served_rate, weights_from

# What the index reads where it exists.
USES = (
    *("delivered", "served_rate", "failures", "margin_db", "mean_power"),
    *("age", "staleness", "doppler", "error_variance", "channel_variance", "chain_count"),
    *("backlog", "oldest_bits", "wait", "slots_left"),
)
# In nats of weight. A hopeless packet is still sent if nobody else wants its place.
_GIVEN_UP = 5
# Noise can make two parallel users look separable. They then fail together, and fairness would
# serve them for ever. So each failed turn in a row, beyond a usual run, costs a little weight.
_USUAL_FAILURES, _WARINESS = 5, 0.1


class Constants(NamedTuple):
    """The weight is T^-fairness r^-slowness L^-urgency b^-brevity exp(-distrust s).

    T is the mean throughput since slot 0, r the average rate when served, L the slots left, b the
    bits left of the oldest packet, and s the staleness of the `forecast`, which takes `hearings`.
    A packet that needs over `patience` x L slots is given up.

    A forecast that is e dB above its user's mean is lowered by `shrink` s e dB, for the selection
    and for the link. The selection is told `backoff_db` less again. The link's further margin is
    `margin_db` + `stale_margin_db` sqrt(s), plus the share `outer_loop` of the outer loop's.
    """

    fairness: float = 0
    slowness: float = 0
    urgency: float = 0
    brevity: float = 0
    patience: float = math.inf
    distrust: float = 0
    shrink: float = 0
    backoff_db: float = 0
    margin_db: float = 0
    stale_margin_db: float = 0
    outer_loop: float = 0
    hearings: int = 8


# For each constant, the value that tuning starts from, and then the others that it tries.
_Grid = dict[str, tuple[float, ...]]
_FOR_ALL: _Grid = {"backoff_db": (1.5, 0, 5, 12)}
_FOR_OBJECTIVE: dict[str, _Grid] = {
    "sum_log_throughput": {"fairness": (1, 0.8, 1.25)},
    "late_share": {
        "slowness": (0.7, 0.3, 1.1),
        "urgency": (0.9, 0.5, 1.4),
        "patience": (1.3, 1, 1.8),
        "backoff_db": (0, 4, 9),
    },
    "perceived_mbps": {
        "slowness": (-0.5, -0.9, 0),
        "brevity": (0.35, 0.1, 0.6),
        "backoff_db": (4, 0, 9),
    },
}
_FOR_STALE: _Grid = {"distrust": (0.55, 0.3, 0.8), "shrink": (0.4, 0, 0.8)}
_FOR_LINK: _Grid = {"margin_db": (0, 0.25, -0.5, 1.5), "outer_loop": (0, 0.1, 0.5)}
_FOR_STALE_LINK: _Grid = {"stale_margin_db": (2.2, 1.4, 3.2)}


def grid_for(objective: str, stale: bool = True, adapts: bool = True) -> _Grid:
    """The constants that matter, in the order in which they are tuned.

    stale: whether the estimates have an age. adapts: whether the link takes margins.
    """
    grid = _FOR_ALL | _FOR_OBJECTIVE.get(objective, {})
    for part, applies in (
        (_FOR_STALE, stale),
        (_FOR_STALE_LINK, stale and adapts),
        (_FOR_LINK, adapts),
    ):
        grid |= part if applies else {}
    return grid


def grid_in(scenario: Scenario, own_priority: bool = True) -> _Grid:
    """`grid_for` a scenario. own_priority: False where a wrapper gives the index a priority."""
    known, link = scenario.probe(), scenario.link
    margins = link.adapts and link.heeds_margins and not is_tracked(known)
    grid = grid_for(scenario.usual_objective if own_priority else "", "age" in known, margins)
    if is_tracked(known):
        # The tracker's mean has shrunk already.
        del grid["shrink"]
    if own_priority and scenario.names_objective:
        # Nothing is known of what that objective favours.
        grid["fairness"] = (1, 0, 0.5, 2, 4)
    return grid


def usual_constants(objective: str) -> Constants:
    """Those that tuning starts from."""
    first: dict[str, Any] = {k: values[0] for k, values in grid_for(objective).items()}
    return Constants(**first)


class Steering(NamedTuple):
    """What a selection is told of each user, and what the link is. Each is [drops, K]."""

    log_weight: Tensor
    gain_db: Tensor
    margin_db: Tensor

    def applied_to(self, drops: Drops) -> Drops:
        channel = scaled_users(drops.channel, (self.gain_db * (math.log(10) / 20)).exp())
        return drops.replace(channel=channel, weights=weights_from(self.log_weight, drops))


class Knowledge(NamedTuple):
    """What the index works out of each user. Each is [drops, K].

    energy: of the estimate. excess_db: that over the user's mean. throughput: since slot 0.
    """

    staleness: Tensor
    energy: Tensor
    excess_db: Tensor
    throughput: Tensor


def knowledge_of(drops: Drops, system: System) -> Knowledge:
    """Call it once in each slot."""
    energy = torch.view_as_real(drops.channel.resolve_conj()).flatten(2).square().sum(-1)
    if "mean_power" in drops and system.rf_chains == system.antennas:
        mean = drops.mean_power * system.antennas
    else:
        # Only some beams are seen, so the mean is that of the estimates so far.
        total, count = drops.memory.get("energy", (0, 0))
        total, count = drops.memory["energy"] = total + energy, count + (energy > 0)
        mean = total / count.clamp_min(1)
    excess_db = 10 * ((energy + 1e-30) / (mean + 1e-30)).log10().clamp(-2, 2)
    total = drops.memory["delivered"] = drops.memory.get("delivered", 0) + _or_zero(
        drops, "delivered"
    )
    throughput = (total / max(drops.slot, 1)).clamp_min(THROUGHPUT_FLOOR)
    return Knowledge(_or_zero(drops, "staleness"), energy, excess_db, throughput)


def steering(drops: Drops, system: System, known: Knowledge, constants: Constants) -> Steering:
    stale, _, excess_db, throughput = known
    failures = (_or_zero(drops, "failures") - _USUAL_FAILURES).clamp_min(0)
    logs = -constants.distrust * stale - _WARINESS * failures
    if constants.fairness:
        logs.sub_(throughput.log(), alpha=constants.fairness)
    if "backlog" in drops:
        log_rate, log_bits = log_served_rate(drops), drops.oldest_bits.clamp_min(1).log()
        logs = logs - constants.slowness * log_rate - constants.brevity * log_bits
        if "slots_left" in drops:
            log_left = drops.slots_left.clamp_min(1).log()
            most = math.log(constants.patience * system.symbols_a_slot)
            hopeless = log_bits - log_rate - log_left > most
            logs = logs - constants.urgency * log_left - _GIVEN_UP * hopeless
    luck_db = constants.shrink * stale * excess_db
    margin = constants.margin_db + constants.outer_loop * _or_zero(drops, "margin_db")
    margin += constants.stale_margin_db * stale.sqrt() + luck_db
    return Steering(logs, -luck_db - constants.backoff_db, margin)


def _or_zero(drops: Drops, name: str) -> Tensor:
    """Drops from outside a cell have no past."""
    values = drops.get(name)
    return torch.zeros_like(drops.channel.real[..., 0]) if values is None else values
