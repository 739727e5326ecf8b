"""Leaving out the scheduled users who cost the others more than they gain."""

import torch
from torch import Tensor

from mmlearn.cell.scoring import Scoring, is_aqnm, scheduled_channel
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError
from mmlearn.core.system import System
from mmlearn.phy.tensors import take_users
from mmlearn.search.candidates import CandidateRates
from mmlearn.search.local_search import pad_last

# How many channel elements the subsets that are rated at once may hold.
_ELEMENTS = 2**19


@torch.no_grad()
def trimmed(
    decision: Decision, drops: Drops, system: System, scoring: Scoring, backend: str
) -> Tensor:
    """The users [rows, S] of `decision` that are worth serving, with -1 at the end.

    On the known channel, their weighted sum rate by `scoring` is never below that of them all.
    """
    band, (rows, places) = system.subcarriers, decision.users.shape
    if rows % band:
        raise InputError(
            f"with system.subcarriers={band} a drop takes that many rows, but there are {rows}"
        )
    size = band * max(1, _ELEMENTS // (band * places**2 * system.rf_chains))
    parts = []
    for start in range(0, rows, size):
        own = slice(start, start + size)
        part = Decision(
            decision.users[own], None if decision.beams is None else decision.beams[own]
        )
        parts.append(_trimmed(part, drops[own], system, scoring, backend))
    return pad_last(torch.cat(parts))


def _trimmed(
    decision: Decision, drops: Drops, system: System, scoring: Scoring, backend: str
) -> Tensor:
    """Each row is searched alone by AQNM, which is cheap.

    Where that is not the objective, the objective then chooses among all the users, that subset,
    and the best with one user fewer.
    """
    users, weights, band = decision.users, drops.get("weights"), system.subcarriers
    channel = drops.channel
    if decision.beams is not None:
        everyone = torch.arange(system.users, device=users.device).expand(len(users), -1)
        channel = scheduled_channel(drops, Decision(everyone, decision.beams), system)[:, 0]
    rates = CandidateRates(
        channel, system.snr, system.distortion, system.receiver, weights, backend
    )
    best, fewer = _search(rates, users)
    if band == 1 and is_aqnm(scoring):
        return best

    def total(chosen: Tensor) -> Tensor:
        scored = scoring.score(take_users(channel, chosen).unflatten(0, (-1, band)), drops, system)
        return (scored.rates * take_users(rates.weights, chosen).view_as(scored.rates)).sum((1, 2))

    finalists = (users, best, fewer)
    winner = torch.stack([total(chosen) for chosen in finalists], 1).argmax(1, keepdim=True)
    return take_users(torch.stack(finalists, 1), winner.repeat_interleave(band, 0))[:, 0]


def _search(rates: CandidateRates, users: Tensor) -> tuple[Tensor, Tensor]:
    """The best prefix, less one user at a time while that helps; and the next such step."""
    places = torch.arange(users.shape[1], device=users.device)
    value, last = rates.prefixes(users).max(1, keepdim=True)
    kept = users.where(places <= last, -1)
    while True:
        without_each = kept[:, None].where(places[:, None] != places, -1)
        smaller, place = rates.of(without_each).where(kept >= 0, -1).max(1, keepdim=True)
        fewer, helps = kept.where(places != place, -1), smaller > value
        if not helps.any():
            return kept, fewer
        kept, value = fewer.where(helps, kept), smaller.where(helps, value)
