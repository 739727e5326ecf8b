"""Deciding the subcarriers of a band in turn, each beside the load and the price of the others.

All subcarriers load the same ADCs. So on one of them a set's rate is worked out under the
*background* load of the others, and its own load is charged at a *price*: the rate that a unit of
load on a chain costs the others. Their rate is convex in the load, so they lose no more than that.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mmlearn.phy.rates import linear_receiver
from mmlearn.phy.tensors import power, take_users
from mmlearn.search.candidates import CandidateRates

# A user's SINR / (1 + SINR), as it is guessed for a subcarrier that is still to be decided.
_USUAL_SHARE = 0.9


def first_pass(
    rates: CandidateRates,
    subcarriers: int,
    places: int,
    choose: Callable[[CandidateRates, int], Tensor],
) -> Tensor:
    """The users [drops x F, S] that `choose` gives for the rates and the number of each subcarrier.

    rates: of all the rows, with each drop's F subcarriers one after another. One that is still to
    be decided counts as loading every chain alike, with the mean load of its 2 S strongest users.
    """
    count, chains = rates.channel.shape[1:]
    strongest = power(rates.channel).sum(-1).topk(min(2 * places, count)).values.mean(1)
    level = strongest * (rates.snr * rates.distortion * places / (chains * subcarriers))
    loads = level.view(-1, subcarriers, 1).repeat(1, 1, chains)
    price = _USUAL_SHARE * places / (chains * math.log(2) * (1 + loads.sum(1, keepdim=True)))
    typical_weight = rates.weights.topk(places).values.mean(1).view(-1, subcarriers, 1)
    prices, chosen = price * typical_weight, []
    for subcarrier in range(subcarriers):
        own = _on_subcarrier(rates, loads, prices, subcarrier)
        chosen.append(choose(own, subcarrier))
        loads[:, subcarrier], prices[:, subcarrier] = _load_and_price(own, chosen[-1])
    return torch.stack(chosen, 1).flatten(0, 1)


def further_passes(
    rates: CandidateRates,
    subcarriers: int,
    users: Tensor,
    improve: Callable[[CandidateRates, Tensor], Tensor],
    passes: int,
) -> Tensor:
    """users [drops x F, S], after `improve` has met each subcarrier's up to `passes` times.

    A drop in which a whole pass changes nothing has settled.
    """
    users = users.unflatten(0, (-1, subcarriers)).clone()
    moving = torch.arange(len(users), device=users.device)
    for _ in range(passes):
        chosen = users[moving]
        loads, prices = _loads_and_prices(rates, chosen)
        for subcarrier in range(subcarriers):
            own = _on_subcarrier(rates, loads, prices, subcarrier)
            chosen[:, subcarrier] = better = improve(own, chosen[:, subcarrier].contiguous())
            loads[:, subcarrier], prices[:, subcarrier] = _load_and_price(own, better)
        changed = (chosen.sort(-1).values != users[moving].sort(-1).values).flatten(1).any(1)
        users[moving] = chosen
        if not changed.any():
            break
        if not changed.all():
            moving, rates = moving[changed], rates.subset(changed.repeat_interleave(subcarriers))
    return users.flatten(0, 1)


def _on_subcarrier(
    rates: CandidateRates, loads: Tensor, prices: Tensor, subcarrier: int
) -> CandidateRates:
    """loads, prices: [drops, F, N], what each subcarrier adds to them."""
    subcarriers = loads.shape[1]
    background, price = (each.sum(1) - each[:, subcarrier] for each in (loads, prices))
    own = rates.subset(slice(subcarrier, None, subcarriers))
    return own.in_a_band(background.clamp_min(0), price.clamp_min(0), subcarriers)


def _loads_and_prices(rates: CandidateRates, users: Tensor) -> tuple[Tensor, Tensor]:
    """Those of all the subcarriers, [drops, F, N] each, for users [drops, F, S]."""
    subcarriers, by_row = users.shape[1], users.flatten(0, 1)
    loads = power(take_users(rates.channel, by_row)).sum(1).unflatten(0, users.shape[:2])
    loads = loads * (rates.snr * rates.distortion / subcarriers)
    background = (loads.sum(1, keepdim=True) - loads).flatten(0, 1).clamp_min(0)
    _, prices = _load_and_price(rates.in_a_band(background, 0 * background, subcarriers), by_row)
    return loads, prices.view_as(loads)


def _load_and_price(rates: CandidateRates, users: Tensor) -> tuple[Tensor, Tensor]:
    """What the users [drops, S] of one subcarrier add to the load and to its price: [drops, N].

    With the receiver's rows v_k and the noise z_k behind them, the price on chain n is
    sum_k w_k |v_nk|^2 SINR_k / ((1 + SINR_k) alpha z_k ln 2).
    """
    received = take_users(rates.channel, users) * rates.snr**0.5
    load, variance = rates.load_and_variance(received)
    rows, signal, interference = linear_receiver(received, variance, rates.receiver)
    gains = power(rows)
    noise = (interference + (gains * variance).sum(-1)).clamp_min(1e-30)
    worth = take_users(rates.weights, users) * (signal / (signal + noise)) / noise
    return load[:, 0], (worth[:, None] @ gains)[:, 0] / ((1 - rates.distortion) * math.log(2))
