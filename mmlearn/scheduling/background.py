"""In a mix, giving the places that the urgent users leave to those in the background."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.core.system import System
from mmlearn.phy.tensors import scaled_users, user_mask
from mmlearn.scheduling.priorities import in_background, mean_throughput
from mmlearn.scheduling.revising import exact_rates
from mmlearn.search.local_search import pad_last


def urgent_first(
    decide: Callable[[Drops], Decision], drops: Drops, system: System, gap: float, backend: str
) -> Decision:
    """`decide` among the users who are not `in_background`, and then greedy among those who are.

    A user joins while that raises the weighted sum rate. The weight of an urgent sender is 1. The
    others have the weights of proportional fairness, of which the highest is exp(-gap).
    """
    waiting = in_background(drops) & (drops.backlog > 0)
    shown = (~waiting).to(drops.backlog)
    urgent = drops.replace(
        backlog=drops.backlog * shown, channel=scaled_users(drops.channel, shown)
    )
    decision = decide(urgent)
    fair = waiting / mean_throughput(drops)
    weights = math.exp(-gap) * fair / fair.amax(1, keepdim=True).clamp_min(1e-30)
    users: Tensor = pad_last(decision.users)
    weights = weights + user_mask(users, system.users)
    rates = exact_rates(drops.replace(weights=weights), system, backend)
    value = rates.of(users)[:, None]
    for _ in range(system.scheduled):
        # Only a set with an empty place is asked about, and its last place is empty.
        totals = rates.with_each_added(users[:, :-1]).masked_fill(~waiting, -math.inf)
        best, newcomer = totals.max(1, keepdim=True)
        joins = (best > value) & (users[:, -1:] < 0)
        if not joins.any():
            break
        last = newcomer.where(joins, users[:, -1:])
        users, value = pad_last(torch.cat([users[:, :-1], last], 1)), best.where(joins, value)
    return decision.replace(users=users)
