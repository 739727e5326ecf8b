"""Taking a pick back: reopen the most promising place of a set, and pick again among all users.

Working out every exchange exactly would cost a scoring of all users for each place. So one
factorisation of the set first gives a guess at all of them. The guess says which place to reopen,
whom to rate exactly for it, and when nothing is left to gain. Only exact rates change the set.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mmlearn.core.backend import kernels
from mmlearn.phy.correlation import RealQuantiser
from mmlearn.phy.rates import ridge
from mmlearn.phy.tensors import power, take_users, unit_rows, user_mask
from mmlearn.search.candidates import CandidateRates
from mmlearn.search.local_search import best_set, pad_last

# How many users are rated exactly for a reopened place, and how many of them a judge is shown.
RATED, JUDGED = 36, 4
# A place is promising if its guessed gain is above -(SLACK x the mean rate of a place + DOUBT x the
# error of the guess + the gain so far). That error is known for one exchange: the place's user for
# itself. A set that has gained much was a poor start, and deserves a closer look.
SLACK, DOUBT = 0.03, 2.0
# A gain within rounding error is no gain: two equal users would trade places for ever.
_MARGIN = 2e-6
_NO_QUANTISER = RealQuantiser(np.empty(0, np.float32), 0.0, 0.0)


def revise(
    rates: CandidateRates,
    users: Tensor,
    revisions: int,
    barred: Tensor | None = None,
    judge: CandidateRates | None = None,
) -> Tensor:
    """users [drops, S], after at most `revisions` places have been reopened.

    A reopened place goes to whoever gives the highest sum rate, which may be the same user or
    nobody. It ends when each promising place has been reopened since the last change.

    barred: [drops, any], users who may not be picked.
    judge: other rates, which are too slow to ask about many users. They then have the last word.
    """
    users = pad_last(users)
    barred = users[:, :0] if barred is None else barred
    quantiser = judge.real_quantiser if judge else _NO_QUANTISER
    if rates.backend == "compiled" and quantiser is not None:
        settings = (revisions, RATED, JUDGED if judge else 1, SLACK, DOUBT, *quantiser)
        kernels("revisions").revisions(*rates.kernel_arguments(), users, barred, *settings)
        return users
    active = torch.arange(len(users), device=users.device)
    value, tried = (judge or rates).of(users), torch.zeros_like(users, dtype=torch.bool)
    first = value
    for _ in range(revisions):
        guessed = guessed_exchanges(rates, users[active])
        guessed, promise = _promise(guessed, users[active], barred, rates.of(users[active]), value)
        promise = promise + (value - first)[:, None]
        best_promise, place = promise.masked_fill(tried, -math.inf).max(1, keepdim=True)
        goes_on = best_promise[:, 0] > 0
        if not goes_on.all():
            if not goes_on.any():
                break
            rates, judge = rates.subset(goes_on), judge and judge.subset(goes_on)
            kept = (active, value, first, tried, barred, guessed, place)
            active, value, first, tried, barred, guessed, place = (each[goes_on] for each in kept)
        found, sets = _reopened(
            rates, judge, users[active], place, take_users(guessed, place)[:, 0]
        )
        improves = found > value + _MARGIN * value.abs()
        users[active] = pad_last(sets).where(improves[:, None], users[active])
        # A newcomer is the best for its place. After a departure the places have moved up.
        is_settled = ~improves[:, None] | (sets.gather(1, place) >= 0)
        tried = (tried & ~improves[:, None]).scatter(1, place, is_settled)
        value = found.where(improves, value)
    return users


def with_fresh_starts(rates: CandidateRates, users: Tensor, rounds: int, revisions: int) -> Tensor:
    """The best set that comes of forcing one user out of users [drops, S], and revising without it.

    A round does that to each of the last two thirds of the places, the last one first. The first
    picks are the surest.
    """
    places = users.shape[1]
    for place in [*reversed(range(places // 3, places))] * rounds:
        rest = users.clone()
        rest[:, place] = -1
        found = revise(rates, rest, revisions, barred=users[:, place : place + 1])
        users = best_set(rates, torch.stack([users, found], 1))
    return revise(rates, users, revisions)


def _promise(
    guessed: Tensor, users: Tensor, barred: Tensor, by_aqnm: Tensor, judged: Tensor
) -> tuple[Tensor, Tensor]:
    """The guesses [drops, S, K] for those who may be picked, and the promises [drops, S]."""
    count, filled = guessed.shape[2] - 1, users >= 0
    itself = guessed.gather(2, users.where(filled, count)[..., None])[..., 0]
    errors = (itself - by_aqnm[:, None]).abs()
    errors = errors + (judged - by_aqnm).abs()[:, None] / users.shape[1]
    emptied = guessed[..., count].masked_fill(~filled, -math.inf)
    closed = user_mask(torch.cat([users, barred], 1), count)
    guessed = guessed[..., :count].masked_fill(closed[:, None], -math.inf)
    gain = guessed.amax(-1).maximum(emptied) - by_aqnm[:, None]
    promise = gain + SLACK * by_aqnm.abs()[:, None] / users.shape[1] + DOUBT * errors
    # Empty places are all alike, so the first stands for them.
    return guessed, promise.masked_fill((~filled).cumsum(1) > 1, -math.inf)


def _reopened(
    rates: CandidateRates,
    judge: CandidateRates | None,
    users: Tensor,
    place: Tensor,
    guessed: Tensor,
) -> tuple[Tensor, Tensor]:
    """The sum rate [drops] and the users [drops, S] after the best change at place [drops, 1]."""
    rest = users.scatter(1, place, -1)
    of_listed, listed = guessed.topk(min(RATED, guessed.shape[1]))
    totals = rates.with_each_added(rest).gather(1, listed).where(of_listed > -math.inf, -math.inf)
    totals, order = totals.topk(min(JUDGED if judge else 1, totals.shape[1]))
    choices = pad(listed.gather(1, order).where(totals > -math.inf, -1), (0, 1), value=-1)
    sets = rest[:, None].repeat(1, choices.shape[1], 1)
    sets.scatter_(2, place[:, None].expand(-1, choices.shape[1], 1), choices[..., None])
    found, index = (judge or rates).of(sets).max(1)
    return found, take_users(sets, index[:, None])[:, 0]


def guessed_exchanges(rates: CandidateRates, users: Tensor) -> Tensor:
    """[drops, S, K + 1]: about the sum rate with user k at place j, or in the last column nobody.

    users: [drops, S], with the empty places last. The geometry is exact. With the set's combiners
    w and M_ij = w_i^H w_j, let c_i = w_i^H h, and let e be the part of h outside the set's span.
    Without user j, the candidate has the energy E = |e|^2 + |c_j|^2 / M_jj to itself, and user i's
    combiner grows to M_ii - |M_ij|^2 / M_jj + |c_i - c_j M_ij / M_jj|^2 / E. What is guessed is how
    much quantisation noise the changed combiners pass.
    """
    mmse, alpha = rates.receiver != "zf", 1 - rates.distortion
    # Nobody is a user with no channel.
    received, weights = (
        pad(rates.channel, (0, 0, 0, 1)) * rates.snr**0.5,
        pad(rates.weights, (0, 1)),
    )
    unit, energy = unit_rows(received)
    load = power(received) * (rates.distortion / rates.subcarriers)
    of_members = take_users(load, users)
    noise = alpha * rates.load_and_variance(take_users(received, users))[1]

    # MMSE is ZF on whitened channels, each of which has a private dimension of height 1.
    channel, height = (
        (received * (alpha / noise).sqrt(), 1) if mmse else (unit, ridge(energy.dtype))
    )
    kept = noise / (noise + load) if mmse else torch.ones_like(load)
    members = take_users(channel, users).to(torch.complex128)
    private = torch.where(users >= 0, height**2, 1).to(members)
    products = torch.linalg.inv_ex(members @ members.mH + private.diag_embed()).inverse
    along = (channel * kept).to(members) @ members.mH
    c = along @ products
    outside = (power(channel) * kept).sum(-1) - (c * along.conj()).real.sum(-1)
    norms, gains = products.diagonal(0, 1, 2).real, power(products @ members).to(energy)

    # From here the axes are the drops, the place j, the candidate k, and the other user i.
    alone = (outside.clamp_min(0)[:, None] + height**2 + power(c).mT / norms[..., None]).to(energy)
    left = (norms[:, None] - power(products) / norms[..., None]).to(energy)[:, :, None]
    ratios, c = (products / norms[..., None]).to(channel), c.to(channel)
    growth = power(c[:, None] - c.mT[..., None] * ratios[:, :, None]) / alone[..., None]
    gains = gains / noise if mmse else gains
    by_load = ((load * kept) @ gains.mT)[:, None] - (of_members @ gains.mT)[:, :, None]
    if mmse:
        own, others = alone - 1, 1 / (left + growth + by_load).clamp(1e-9, 1) - 1
    else:
        profile = power(unit)
        level = (profile * (noise + load)).sum(-1)[:, None] - of_members @ profile.mT
        levels = (gains * noise).sum(-1) / norms.to(energy)
        # A user who is apart from the set is combined along its own channel. One who is crowded is
        # combined much as the user whom it replaces.
        of_the_place = levels.where(users >= 0, 1)[..., None]
        level = of_the_place.lerp(level.clamp_min(1), alone.clamp_max(1).square())
        passed = levels[:, None, None] * left + level[..., None] * growth + by_load
        own = alpha * energy[:, None] * alone / level
        others = alpha * take_users(energy, users)[:, None, None] / passed.clamp_min(1e-9)
    stays = 1 - torch.eye(users.shape[1], dtype=weights.dtype, device=weights.device)
    of_others = (others.log1p() * (take_users(weights, users)[:, None] * stays)[:, :, None]).sum(-1)
    totals = (weights[:, None] * own.log1p() + of_others) / math.log(2)
    costs = rates.cost_of(load)
    of_the_set = take_users(costs, users)
    return totals - costs[:, None] - (of_the_set.sum(1, keepdim=True) - of_the_set)[..., None]
