"""Growing and improving a set of users by its exact sum rate."""

import math

import torch
from torch import Tensor

from mmlearn.core.backend import kernels
from mmlearn.phy.tensors import take_users, user_mask
from mmlearn.search.candidates import CandidateRates

MAX_ROUNDS = 100
_PROPOSALS = 16


def extend_greedily(
    rates: CandidateRates, users: Tensor, scheduled: int, barred: Tensor | None = None
) -> Tensor:
    """Add the user who gives the highest sum rate, until users [drops, picks] has S columns.

    barred: [drops, any], users to pass over unless nobody else is left.
    """
    barred = users[:, :0] if barred is None else barred
    if rates.backend == "compiled":
        kept = users.shape[1]
        users = torch.cat([users, users.new_empty(len(users), scheduled - kept)], 1)
        kernels("local_search").local_search(
            *rates.kernel_arguments(), users[:, :0], users, kept, barred, 0, False
        )
        return users
    passed_over = user_mask(barred, rates.channel.shape[1])
    growing = rates.start(users)
    for _ in range(scheduled - users.shape[1]):
        totals = growing.with_each()
        totals = totals.masked_fill(passed_over & (totals > -math.inf), -1e30)
        growing.add(totals.argmax(1, keepdim=True))
    return growing.users


def best_prefix(rates: CandidateRates, users: Tensor) -> Tensor:
    """users [drops, S], emptied after the first prefix that has the highest sum rate."""
    last = rates.prefixes(users).argmax(1, keepdim=True)
    return users.where(torch.arange(users.shape[1], device=users.device) <= last, -1)


def best_set(rates: CandidateRates, sets: Tensor) -> Tensor:
    """[drops, S]: of the sets [drops, any, S], the first with the highest sum rate."""
    return take_users(sets, rates.of(sets).argmax(1, keepdim=True))[:, 0]


def exchange(
    rates: CandidateRates, users: Tensor, allow_fewer: bool = False, max_rounds: int = MAX_ROUNDS
) -> Tensor:
    """Replace each of users [drops, S] in turn by the best alternative, until none helps.

    With `allow_fewer`, leaving the place empty (-1) is an alternative too.
    """
    users = users.clone(memory_format=torch.contiguous_format)
    places = users.shape[1]
    if rates.backend == "compiled":
        search = (users[:, :0], users, places, users[:, :0], max_rounds, allow_fewer)
        kernels("local_search").local_search(*rates.kernel_arguments(), *search)
        return users
    active = torch.arange(len(users), device=users.device)
    value = rates.of(users)
    # A gain within rounding error is no gain: two equal users would trade places for ever.
    margin = 1 + 16 * torch.finfo(value.dtype).eps
    unchanged = torch.zeros_like(active)
    for step in range(max_rounds * places):
        place = step % places
        current = users[active]
        rest = torch.cat([current[:, :place], current[:, place + 1 :]], 1)
        best, choice = rates.start(rest).with_each().max(1)
        if allow_fewer:
            without = rates.of(rest)
            choice = choice.masked_fill(without > best, -1)
            best = torch.maximum(best, without)
        improves = (best > value * margin) & (choice != current[:, place])
        users[active, place] = torch.where(improves, choice, current[:, place])
        value = torch.where(improves, best, value)
        unchanged = torch.where(improves, 1, unchanged + 1)
        # Asking which drops have settled stalls an accelerator, so there it is asked once a round.
        if not users.is_cpu and place < places - 1:
            continue
        unsettled = (unchanged < places).nonzero()[:, 0]
        if not len(unsettled):
            break
        rates = rates.subset(unsettled)
        active, value, unchanged = active[unsettled], value[unsettled], unchanged[unsettled]
    return pad_last(users)


def exchange_by(
    exact: CandidateRates, rates: CandidateRates, users: Tensor, max_rounds: int = 4
) -> Tensor:
    """`exchange` on `exact` rates, which are too slow to ask about every candidate.

    At each place they are asked about the best few by `rates`, and about leaving the place empty.
    """
    users = users.clone()
    places = users.shape[1]
    active = torch.arange(len(users), device=users.device)
    best, unchanged = exact.of(users), torch.zeros_like(active)
    margin = 1 + 16 * torch.finfo(best.dtype).eps
    for step in range(max_rounds * places):
        place = step % places
        rest = users[active]
        rest[:, place] = -1
        totals = rates.subset(active).start(rest).with_each()
        proposed = totals.topk(min(_PROPOSALS, totals.shape[1] - places + 1)).indices
        sets = rest[:, None].repeat(1, proposed.shape[1] + 1, 1)
        sets[:, :-1, place] = proposed
        found, index = exact.subset(active).of(sets).max(1)
        improves = found > best * margin
        choice = sets[..., place].gather(1, index[:, None])[:, 0]
        users[active, place] = choice.where(improves, users[active, place])
        best, unchanged = found.where(improves, best), torch.where(improves, 1, unchanged + 1)
        unsettled = unchanged < places
        if not unsettled.any():
            break
        active, best, unchanged = active[unsettled], best[unsettled], unchanged[unsettled]
    return pad_last(users)


def pad_last(users: Tensor) -> Tensor:
    """Move every -1 of users [..., S] to the end, keeping the order of the rest."""
    return users.gather(-1, (users < 0).to(torch.uint8).argsort(dim=-1, stable=True))
