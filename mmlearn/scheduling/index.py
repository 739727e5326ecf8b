"""The index: a weight, a gain and a margin for each user, from constants that are tuned."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mmlearn.core.drops import Drops
from mmlearn.core.system import System
from mmlearn.phy.rates import single_user_rates
from mmlearn.phy.tensors import from_db, scaled_users
from mmlearn.scheduling.priorities import (
    WINDOW,
    log_served_rate,
    mean_throughput,
    moving_mean,
    weights_from,
    with_background,
)

# What the index reads where it exists.
USES = (
    *("delivered", "served_rate", "failures", "margin_db", "mean_power"),
    *("age", "staleness", "doppler", "error_variance", "channel_variance", "chain_count"),
    *("backlog", "oldest_bits", "wait", "slots_left", "throughput", "headroom_db"),
)
# In nats of weight. A hopeless packet is still sent if nobody else wants its place.
_GIVEN_UP = 5
# Noise can make two parallel users look separable. They then fail together, and fairness would
# serve them for ever. So each failed turn in a row, beyond a usual run, costs a little weight.
_USUAL_FAILURES, _WARINESS = 5, 0.1
# A rate in bit/s/Hz, and a queue in slots, beyond which a weight changes no further.
_LEAST_RATE, _LONGEST_QUEUE = 0.1, 100
# The same for a moving average throughput.
_LEAST_RECENT = 0.01


class Constants(NamedTuple):
    """The weight is T^-fairness r^-slowness L^-urgency b^-brevity exp(-distrust s).

    T is the mean throughput over the last 300 slots or so, r the average rate when served, L the
    slots left, b the bits left of the oldest packet, and s the staleness of the `forecast`, which
    takes `hearings`. A packet that needs over `patience` x L slots at the rate r is given up.

    With queues the weight has the further factor a^opportunism exp(crowding q - pressure n / L).
    a is the rate that the user would get alone in this slot, n the slots that its oldest packet
    needs at that rate, and q the slots that the rest of its backlog needs at 1 bit/s/Hz. A packet
    is given up at n / L > `hope`. In a mix, full buffers come `background` nats behind the rest,
    and have the weights T^-background_fairness among themselves.

    Where blocks can fail, it has the factor (r / a)^realism exp(-wariness x failures) too. Both say
    that a user whose blocks fall short of its estimate is worth less than that estimate.

    A forecast that is e dB above its user's mean is lowered by `shrink` s e dB, for the selection
    and for the link. The selection is told `backoff_db` less again. The link's further margin is
    `margin_db` + `stale_margin_db` sqrt(s), plus the share `outer_loop` of the outer loop's.

    With a `power_price` above 0 it also chooses powers, as `powers.with_priced_powers` says. A
    `power_db` other than 0 takes the place of that choice, and changes every sender's power alike.

    With full buffers it can keep each sender for as long as it does well. The factor is
    exp(sender_bonus d) A^-recent_fairness, where d is the rate that a user delivered in the last
    slot, and A its moving average throughput. A then ends a turn that has gone on for long.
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
    opportunism: float = 0
    pressure: float = 0
    crowding: float = 0
    hope: float = math.inf
    background: float = 2
    wariness: float = 0
    realism: float = 0
    power_price: float = 0
    power_ease: float = 0.4
    power_focus: float = 1
    background_fairness: float = 1
    sender_bonus: float = 0
    recent_fairness: float = 0
    power_db: float = 0


class Steering(NamedTuple):
    """What a selection is told of each user, and what the link is. Each is [drops, K]."""

    log_weight: Tensor
    gain_db: Tensor
    margin_db: Tensor

    def applied_to(self, drops: Drops) -> Drops:
        return amplified(drops, self.gain_db).replace(weights=weights_from(self.log_weight, drops))


def amplified(drops: Drops, gain_db: Tensor) -> Drops:
    """With each user's channel stronger by gain_db [drops, K]."""
    return drops.replace(channel=scaled_users(drops.channel, from_db(gain_db / 2)))


def energy_of(drops: Drops) -> Tensor:
    """[drops, K]: |h|^2 of each user's estimate."""
    return torch.view_as_real(drops.channel.resolve_conj()).flatten(2).square().sum(-1)


def excess_db(drops: Drops, system: System) -> Tensor:
    """[drops, K]: by how many dB each estimate is above its user's mean. Call it in every slot."""
    energy = energy_of(drops)
    if "mean_power" in drops and system.rf_chains == system.antennas:
        mean = drops.mean_power * system.antennas
    else:
        # Only some beams are seen, so the mean is that of the recent estimates that were not 0.
        both = torch.stack([energy, energy.sign()])
        of_all, share = moving_mean(drops, "energy", both, drops.slot + 1, WINDOW)
        mean = of_all / share.clamp_min(1e-30)
    return 10 * ((energy + 1e-30) / (mean + 1e-30)).log10().clamp(-2, 2)


def steering(drops: Drops, system: System, constants: Constants) -> Steering:
    """Call it once in each slot. A term whose constant is 0 is skipped, since slots are short."""
    stale = _or_zero(drops, "staleness")
    failures = (_or_zero(drops, "failures") - _USUAL_FAILURES).clamp_min(0)
    logs = -constants.distrust * stale - _WARINESS * failures
    if constants.wariness:
        logs = logs - constants.wariness * _or_zero(drops, "failures").clamp_max(_USUAL_FAILURES)
    if constants.realism:
        alone = present_rate(drops, system).clamp_min(_LEAST_RATE)
        logs = logs + constants.realism * (log_served_rate(drops) - alone.log())
    if constants.fairness:
        logs.sub_(mean_throughput(drops).log(), alpha=constants.fairness)
    if constants.sender_bonus:
        logs = logs + constants.sender_bonus * _or_zero(drops, "delivered")
    if constants.recent_fairness:
        recent = _or_zero(drops, "throughput").clamp_min(_LEAST_RECENT)
        logs = logs - constants.recent_fairness * recent.log()
    if "backlog" in drops:
        log_rate, log_bits = log_served_rate(drops), drops.oldest_bits.clamp_min(1).log()
        logs = logs - constants.slowness * log_rate - constants.brevity * log_bits
        if "slots_left" in drops:
            log_left = drops.slots_left.clamp_min(1).log()
            logs = logs - constants.urgency * log_left
            if constants.patience < math.inf:
                most = math.log(constants.patience * system.symbols_a_slot)
                logs = logs - _GIVEN_UP * (log_bits - log_rate - log_left > most)
        logs = logs + _by_present_rate(drops, system, constants)
        logs = with_background(logs, drops, constants.background, constants.background_fairness)
    return Steering(logs, *caution(drops, system, constants))


def caution(drops: Drops, system: System, constants: Constants) -> tuple[Tensor, Tensor]:
    """The `gain_db` and the `margin_db` of `Steering`. Call it once in each slot."""
    stale = _or_zero(drops, "staleness")
    luck_db = stale * (constants.shrink and constants.shrink * excess_db(drops, system))
    margin = constants.margin_db + constants.outer_loop * _or_zero(drops, "margin_db")
    margin += constants.stale_margin_db * stale.sqrt() + luck_db
    return -luck_db - constants.backoff_db, margin


def present_rate(drops: Drops, system: System) -> Tensor:
    """[drops, K]: the rate that each user would get alone in this slot, on the known channel."""
    return single_user_rates(drops.channel, system.snr, system.distortion, system.receiver)


def _by_present_rate(drops: Drops, system: System, constants: Constants) -> Tensor | float:
    """The terms of the log weight that depend on the rate a. See `Constants`."""
    rest = (drops.backlog - drops.oldest_bits) / system.symbols_a_slot
    logs = constants.crowding * rest.clamp_max(_LONGEST_QUEUE)
    if not (constants.opportunism or constants.pressure or constants.hope < math.inf):
        return logs
    rate = present_rate(drops, system).clamp_min(_LEAST_RATE)
    logs = logs + constants.opportunism * rate.log()
    if "slots_left" in drops:
        need = drops.oldest_bits / (system.symbols_a_slot * rate * drops.slots_left.clamp_min(1))
        hope = float(constants.hope)
        logs = logs - constants.pressure * need.clamp_max(2) - _GIVEN_UP * (need > hope)
    return logs


def _or_zero(drops: Drops, name: str) -> Tensor:
    """Drops from outside a cell have no past."""
    values = drops.get(name)
    return torch.zeros_like(drops.channel.real[..., 0]) if values is None else values
