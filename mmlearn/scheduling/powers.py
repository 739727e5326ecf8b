"""The index's choice of powers: what each sender's rate is worth, less a price on its energy."""

import math

import torch
from torch import Tensor

from mmlearn.cell.outcome import by_user
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.core.system import System
from mmlearn.phy.combiner import on_following_beams
from mmlearn.phy.rates import AQNMNoise, linear_receiver
from mmlearn.phy.tensors import from_db, power, take_users
from mmlearn.scheduling.band import bits_a_block
from mmlearn.scheduling.index import Constants, present_rate

# Of a user's maximum. At the last level it does not send.
_LEVELS_DB = (0, -2, -4, -6, -8, -11, -14, -18, -24, -math.inf)
# How often all senders choose their best level, given those of the others.
_ROUNDS = 3
# The extra worth of finishing a packet, which frees a place and switches the circuits off.
_FINISHING = 0.15


def with_priced_powers(
    decision: Decision,
    drops: Drops,
    system: System,
    log_weight: Tensor,
    constants: Constants,
    carried: float,
    circuit_power: float,
) -> Decision:
    """The decision with a power for each sender, and without those who are not worth theirs.

    The levels p maximise sum_k v_k u_k - c sum_k (p_k + circuit_power), in which
    - u = min(r, n) / min(a, n) is the share that a user sends of the most that it could. r is its
      rate at those powers, a its rate alone, and n the rate that would empty its queue. u is
      `_FINISHING` more if r finishes its oldest packet.
    - v = (weight x a)^power_focus, from the log weights [drops, K].
    - c is `power_price`, times exp(-power_ease x the users with data for each place).

    carried: about how much of a rate will carry data.
    """
    users, present = decision.users, decision.users >= 0
    alone = take_users(present_rate(drops, system), users).clamp_min(0.1)
    worth = (constants.power_focus * (take_users(log_weight, users) + alone.log())).exp()
    price = alone.new_full((len(users), 1, 1), constants.power_price)
    to_empty = to_finish = torch.full_like(alone, math.inf)
    if "backlog" in drops:
        to_empty = take_users(drops.backlog, users) / bits_a_block(system, carried)
        to_finish = take_users(drops.oldest_bits, users) / bits_a_block(system, carried)
        crowd = (drops.backlog > 0).sum(1) / system.scheduled
        price = price * (-constants.power_ease * crowd).exp()[:, None, None]
    most = alone.minimum(to_empty).clamp_min(1e-3)

    def worth_of(rates: Tensor) -> Tensor:
        """[drops, S, levels]: sum_k v_k u_k, of rates [drops, S, levels, S]."""
        share = rates.minimum(to_empty[:, None, None]) / most[:, None, None]
        finished = (rates >= to_finish[:, None, None]) & (to_finish > 0)[:, None, None]
        return ((share + _FINISHING * finished) * worth[:, None, None]).sum(-1)

    levels = 10 ** (alone.new_tensor(_LEVELS_DB) / 10)
    cost = price * (levels + circuit_power * (levels > 0))
    options = levels * from_db(headroom_db_of(drops, users)[..., None])
    rates = RatesAtAnyPower(drops, system, users)
    gains = present.to(alone)
    for _ in range(_ROUNDS):
        best = (worth_of(rates.with_one_changed(gains, options)) - cost).argmax(-1, keepdim=True)
        gains = options.gather(-1, best)[..., 0] * present

    sends = gains > 0
    power_db = by_user(users, 10 * gains.where(sends, 1).log10(), torch.zeros_like(log_weight))
    return decision.replace(users=users.where(sends, -1), power_db=power_db)


def headroom_db_of(drops: Drops, users: Tensor) -> Tensor:
    """Of users [drops, S]. The known channel is at the open loop's power, which is this far below
    the maximum that levels are counted from."""
    if "headroom_db" in drops:
        return drops.of_users("headroom_db", users)
    return torch.zeros_like(users, dtype=drops.channel.real.dtype)


class RatesAtAnyPower:
    """SINR_k = g_k s_k / (t_k + sum_j C_kj g_j), for the gains g on the senders' powers.

    It keeps the combiner of the powers as they are, which under ZF is that of any powers.
    """

    def __init__(self, drops: Drops, system: System, users: Tensor) -> None:
        channel = drops.of_users("channel", users)[:, None]
        if "chain_count" in drops:
            (channel,) = on_following_beams([channel], channel, int(drops.chain_count[0]))
        received, beta = channel[:, 0] * system.snr**0.5, system.distortion
        rows, _, _ = linear_receiver(received, AQNMNoise(received, beta).variance, system.receiver)
        passed = power(rows @ received.mT)
        self._signal = passed.diagonal(0, -2, -1)
        self._thermal = (power(rows).sum(-1) / (1 - beta)).clamp_min(1e-30)
        by_the_adcs = beta / (1 - beta) * power(rows) @ power(received).mT
        self._coupling = by_the_adcs + passed - self._signal.diag_embed()

    def with_one_changed(self, gains: Tensor, options: Tensor) -> Tensor:
        """[drops, S, levels, S]: all rates, if one sender takes one of its options."""
        is_changed = torch.eye(gains.shape[1], dtype=torch.bool, device=gains.device)[:, None]
        changed = options[..., None].where(is_changed, gains[:, None, None])
        unwanted = self._thermal[:, None, None] + changed @ self._coupling.mT[:, None]
        return torch.log2(1 + changed * self._signal[:, None, None] / unwanted)
