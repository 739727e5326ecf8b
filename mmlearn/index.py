"""The index: a weight, a gain and a margin for each user, from constants that are tuned."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mmlearn.cell.fairness import THROUGHPUT_FLOOR
from mmlearn.cell.scenario import Scenario
from mmlearn.cell.scoring import AQNMScoring, quickest
from mmlearn.drops import Drops
from mmlearn.phy.beams import following_beams
from mmlearn.phy.tensors import scaled_users, take_users
from mmlearn.priorities import log_served_rate, weights_from
from mmlearn.system import System

# What the index reads where it exists.
USES = (
    *("delivered", "served_rate", "failures", "margin_db", "mean_power"),
    *("age", "staleness", "doppler", "chain_count"),
    *("backlog", "oldest_bits", "wait", "slots_left"),
)
# In nats of weight. A hopeless packet is still sent if nobody else wants its place.
_GIVEN_UP = 5
# In Doppler cycles: about how far a straight line follows a fading channel.
_REACH = 0.25


class Constants(NamedTuple):
    """The weight is T^-fairness r^-slowness L^-urgency b^-brevity exp(-distrust s - wariness f).

    T is the mean throughput since slot 0, r the average rate when served, L the slots left, b the
    bits left of the oldest packet, s the staleness, and f the failed turns in a row, up to 2.
    A packet that needs over `patience` x L slots is given up.

    An estimate that is e dB above its user's mean is lowered by `backoff_db` + `shrink` s e dB.
    The margin is `margin_db` + `stale_margin_db` sqrt(s) + `luck_margin` s e + `failure_margin_db`
    f, plus the share `outer_loop` of the outer loop's margin, less `foresight` times the change of
    SINR that `outlook` expects.
    """

    fairness: float = 0
    slowness: float = 0
    urgency: float = 0
    brevity: float = 0
    patience: float = math.inf
    distrust: float = 0
    wariness: float = 0
    shrink: float = 0
    backoff_db: float = 0
    margin_db: float = 0
    stale_margin_db: float = 0
    luck_margin: float = 0
    failure_margin_db: float = 0
    outer_loop: float = 0
    foresight: float = 0


# For each constant, the value that tuning starts from, and then the others that it tries.
_Grid = dict[str, tuple[float, ...]]
_FOR_ALL: _Grid = {"backoff_db": (1.5, 0, 5, 12)}
_FOR_OBJECTIVE: dict[str, _Grid] = {
    "sum_log_throughput": {"fairness": (1, 0.8, 1.25)},
    "late_share": {
        "slowness": (0.7, 0.3, 1.1),
        "urgency": (0.9, 0.5, 1.4),
        "patience": (1.3, 1, 1.8),
        "backoff_db": (4, 0, 9),
    },
    "perceived_mbps": {
        "slowness": (-0.5, -0.9, 0),
        "brevity": (0.35, 0.1, 0.6),
        "backoff_db": (4, 0, 9),
    },
}
_FOR_STALE: _Grid = {"distrust": (0.4, 0.15, 0.65), "shrink": (0.4, 0, 0.8)}
_FOR_LINK: _Grid = {
    "margin_db": (0, -0.6, 0.6, 1.5),
    "outer_loop": (0.1, 0, 0.5),
    "failure_margin_db": (1, 0, 2),
    "wariness": (0.1, 0, 0.25),
}
_FOR_STALE_LINK: _Grid = {
    "stale_margin_db": (3, 2, 4),
    "luck_margin": (0.45, 0.2, 0.7),
    "foresight": (1, 0),
}


def grid_for(scenario: Scenario) -> _Grid:
    """The constants that matter in a scenario, in the order in which they are tuned."""
    stale, adapts = "age" in scenario.probe(), scenario.link.adapts
    grid = _FOR_ALL | _FOR_OBJECTIVE.get(scenario.objective, {})
    for part, applies in (
        (_FOR_STALE, stale),
        (_FOR_STALE_LINK, stale and adapts),
        (_FOR_LINK, adapts),
    ):
        grid |= part if applies else {}
    return grid


def usual_constants(objective: str) -> Constants:
    """Those that tuning starts from."""
    grid = _FOR_ALL | _FOR_OBJECTIVE.get(objective, {}) | _FOR_STALE | _FOR_STALE_LINK | _FOR_LINK
    return Constants(**{name: values[0] for name, values in grid.items()})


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
    if "staleness" in drops:
        return Knowledge(drops.staleness, energy, excess_db, throughput)
    # A trace does not say how fast its users move, so the oldest estimate stands for a stale one.
    age = _or_zero(drops, "age")
    return Knowledge(age / age.amax(1, keepdim=True).clamp_min(1), energy, excess_db, throughput)


def steering(drops: Drops, system: System, known: Knowledge, constants: Constants) -> Steering:
    stale, _, excess_db, throughput = known
    failures = _or_zero(drops, "failures").clamp_max(2)
    logs = (stale * -constants.distrust).sub_(failures, alpha=constants.wariness)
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
    luck = stale * excess_db
    margin = constants.margin_db + constants.outer_loop * _or_zero(drops, "margin_db")
    margin.add_(stale.sqrt(), alpha=constants.stale_margin_db)
    margin.add_(luck, alpha=constants.luck_margin).add_(failures, alpha=constants.failure_margin_db)
    return Steering(logs, luck * -constants.shrink - constants.backoff_db, margin)


class Outlook(NamedTuple):
    """Where the channels of the users chosen are heading. Each is [drops, S, ...].

    channel, sinr_db: the estimate on the RF chains, and its SINR by AQNM.
    change_db: of that SINR, if each channel goes on as it moved between its last two hearings.
    trust: near 1 if the channel turns little over the age and that gap, and otherwise near 0.
    """

    channel: Tensor
    sinr_db: Tensor
    change_db: Tensor
    trust: Tensor

    def margins(self, margin_db: Tensor, users: Tensor, foresight: float) -> Tensor:
        """margin_db [drops, K], lower for a user whose SINR is rising, by at most 6 dB."""
        return margin_db.scatter_add(
            1, users.clamp_min(0), -foresight * self.change_db.clamp(-6, 6)
        )


def outlook(drops: Drops, system: System, users: Tensor) -> Outlook:
    """Call it once in each slot."""
    age = _or_zero(drops, "age")
    heard_in, now = drops.slot - age, drops.channel
    last_heard, last, gap, before = drops.memory.get("hearings", (heard_in, now, age + 1e3, now))
    fresh = heard_in > last_heard
    gap, before = (heard_in - last_heard).where(fresh, gap), last.where(fresh[..., None], before)
    drops.memory["hearings"] = (heard_in, now, gap, before)
    now, before = take_users(now, users), take_users(before, users)
    # An empty place borrows user 0's figures, since a gap of zero could not be divided by.
    places = users.clamp_min(0)
    age, gap, doppler = (x.gather(1, places) for x in (age, gap, _or_zero(drops, "doppler")))
    # A user with no data has an estimate of zero, which is no hearing.
    usable = (before != 0).any(-1) & (gap < 1e3)
    trust = usable * (-(doppler * (age + gap) / _REACH).square()).exp()
    both = torch.stack([now, now + (now - before) * (trust * age / gap)[..., None]], 1)
    if "chain_count" in drops:
        beams = following_beams(now[:, None], int(drops.chain_count[0]))
        both = both.gather(-1, beams[:, None, None].expand(*both.shape[:3], -1))
    narrow = replace(system, subcarriers=1) if system.subcarriers > 1 else system
    rates = quickest(AQNMScoring(), narrow, both).score(both[:, None], drops, narrow).rates[:, 0]
    stale_db, ahead_db = (10 * torch.expm1(math.log(2) * rates).clamp_min(1e-3).log10()).unbind(1)
    return Outlook(both[:, 0], stale_db, ahead_db - stale_db, trust)


def _or_zero(drops: Drops, name: str) -> Tensor:
    """Drops from outside a cell have no past."""
    values = drops.get(name)
    return torch.zeros_like(drops.channel.real[..., 0]) if values is None else values
