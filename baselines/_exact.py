"""The bases of the schedulers that rank sets of users by their exact sum rate."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from baselines._selection import KernelScheduler, kernel_weights
from mmlearn import Drops, Scenario, Scoring, System
from mmlearn.cell.scoring import is_aqnm, scoring_named
from mmlearn.core.backend import kernels
from mmlearn.core.errors import require_integer
from mmlearn.core.fields import FIELDS
from mmlearn.phy.tensors import take_users
from mmlearn.scheduling.band import as_far_as_known, require_whole_drops, rows_of_whole_drops
from mmlearn.scheduling.scored import scored_rates
from mmlearn.search.candidates import (
    CandidateRates,
    candidate_batch_size,
    no_band,
    shortlist_size,
    varied_shortlist,
)
from mmlearn.search.local_search import MAX_ROUNDS, best_prefix, best_set, exchange, extend_greedily
from mmlearn.search.subcarriers import first_pass, further_passes

# As a scheduler's `scoring`: whichever the comparison is scored by.
COMPARISON = "comparison"
# How often swap goes over the subcarriers of a band after greedy's first pass, at most.
BAND_ROUNDS = 4


class ExactScheduler(KernelScheduler):
    uses: tuple[str, ...] = ("weights",)
    # Whether it decides all the subcarriers of a drop together.
    _counts_the_band = False

    def batch_size(self, system: System) -> int:
        return candidate_batch_size(
            system.users, system.rf_chains, system.scheduled, system.receiver
        )

    def remarks_for_row(self, scenario: Scenario) -> list[str]:
        if is_aqnm(scenario.scoring) or self._ranks_by_scoring():
            return []
        return [
            f"users are ranked by AQNM, not by scoring={scenario.scoring.name}. With "
            f"scheduler.scoring={COMPARISON}, greedy and swap rank by it, which is slow."
        ]

    def _ranks_by_scoring(self) -> bool:
        return False

    def _rates(self, channel: Tensor, drops: Drops, system: System) -> CandidateRates:
        model = (system.snr, system.distortion, system.receiver, drops.get("weights"))
        return CandidateRates(channel, *model, self.backend_for(drops, system))

    def _decides_whole_drops(self) -> bool:
        return self._counts_the_band

    def obstacle(self, drops: Drops, system: System) -> str | None:
        if self._decides_whole_drops():
            require_whole_drops(self, drops, system)
        return super().obstacle(drops, system)

    def _rows_at_once(self, drops: Drops, system: System) -> int:
        rows = super()._rows_at_once(drops, system)
        return rows_of_whole_drops(rows, system) if self._decides_whole_drops() else rows


class ShortlistScheduler(ExactScheduler):
    """Greedy and swap. `shortlist` confines them to that many of the users that the pointer would
    look at, or with "pointer" to as many as it does, so that times compare equal work.

    scoring: what ranks the sets in place of AQNM: a `Scoring`, a built-in one's name, or
        "comparison" for that of the comparison. It scores every candidate set whole, on torch.
    """

    shortlist: int | str | None = None
    _ranked_by: Scoring | str | None = None

    def __init__(
        self, shortlist: int | str | None = None, *, scoring: Scoring | str | None = None
    ) -> None:
        if shortlist not in (None, "pointer"):
            require_integer("scheduler.shortlist (or pointer, or null for none)", shortlist)
        self.shortlist = shortlist
        if scoring == COMPARISON:
            self._ranked_by = scoring
        elif scoring is not None:
            self._rank_by(scoring if isinstance(scoring, Scoring) else scoring_named(scoring))

    def adapted_to(self, scenario: Scenario) -> Self:
        if self._ranked_by != COMPARISON:
            return self
        adapted: Self = copy.copy(self)
        adapted._rank_by(scenario.scoring)
        return adapted

    def backend_for(self, drops: Drops, system: System) -> str:
        return "torch" if self._ranked_by else super().backend_for(drops, system)

    def batch_size(self, system: System) -> int:
        # Like MMSE, a scoring works on a whole set for each candidate.
        return super().batch_size(replace(system, receiver="mmse") if self._ranked_by else system)

    def _rank_by(self, scoring: Scoring) -> None:
        scoring = scoring.closed_form()
        self._ranked_by = None if is_aqnm(scoring) else scoring
        if self._ranked_by:
            # A scoring may read whatever is known.
            known = [name for name in FIELDS if name != "beamspace"]
            self.uses = tuple(dict.fromkeys((*known, *self.uses)))

    def _ranks_by_scoring(self) -> bool:
        return self._ranked_by is not None

    def _decides_whole_drops(self) -> bool:
        return self._counts_the_band and not self._ranks_by_scoring()

    def settings_for_row(self) -> dict[str, Any]:
        ranking = getattr(self._ranked_by, "name", None)
        return super().settings_for_row() | ({"scoring": ranking} if ranking else {})

    def obstacle(self, drops: Drops, system: System) -> str | None:
        if self._ranked_by == COMPARISON:
            return f"scoring={COMPARISON} is known only within one: give it the Scoring itself"
        if (size := self._pool_size(system)) < system.scheduled:
            return f"scheduler.shortlist={size} is less than system.scheduled={system.scheduled}"
        return super().obstacle(drops, system)

    def _pool_size(self, system: System) -> int:
        if self.shortlist == "pointer":
            return shortlist_size(system)
        return min(int(self.shortlist or system.users), system.users)

    def _choose(self, drops: Drops, system: System, swap: bool, allow_fewer: bool) -> Tensor:
        """Greedy's users; with `swap`, exchanged; with `allow_fewer`, from its best prefix."""
        size, channel = self._pool_size(system), drops.channel
        over_a_band = as_far_as_known(drops, system).subcarriers > 1 and self._decides_whole_drops()
        if self.backend_for(drops, system) == "compiled" and not over_a_band:
            return _choose_by_kernel(drops, system, size, swap, allow_fewer)
        members = varied_shortlist(
            channel * system.snr**0.5,
            system.distortion,
            system.scheduled,
            size,
            drops.get("weights"),
        )
        weights = take_users(drops.weights, members) if "weights" in drops else None
        rates = self._rates(take_users(channel, members), drops.replace(weights=weights), system)
        if isinstance(self._ranked_by, Scoring):
            rates = scored_rates(self._ranked_by, rates, drops, system)
        if over_a_band and swap:
            users = swapped(rates, priced_greedy(rates, system), system, BAND_ROUNDS, allow_fewer)
        elif over_a_band:
            users = further_passes(
                rates, system.subcarriers, priced_greedy(rates, system), _afresh, 1
            )
        elif swap:
            users = greedy_users(rates, system)
            users = exchange(
                rates, best_prefix(rates, users) if allow_fewer else users, allow_fewer
            )
        else:
            users = greedy_users(rates, system)
        return members.gather(1, users.clamp_min(0)).where(users >= 0, -1)


def greedy_users(rates: CandidateRates, system: System) -> Tensor:
    nobody = torch.empty(len(rates.channel), 0, dtype=torch.int64, device=rates.channel.device)
    return extend_greedily(rates, nobody, system.scheduled)


def priced_greedy(rates: CandidateRates, system: System) -> Tensor:
    """Greedy on each subcarrier in turn, beside the load and the price of the others."""
    sizes = system.subcarriers, system.scheduled
    return first_pass(rates, *sizes, lambda own, _: greedy_users(own, system))


def _afresh(rates: CandidateRates, users: Tensor) -> Tensor:
    """Greedy's users now that the other subcarriers are known, unless `users` do better."""
    fresh = extend_greedily(rates, users[:, :0], users.shape[1])
    return best_set(rates, torch.stack([users, fresh], 1))


def swapped(
    rates: CandidateRates, users: Tensor, system: System, rounds: int, allow_fewer: bool = True
) -> Tensor:
    """After up to `rounds` passes over the band, with one round of exchanges a subcarrier."""
    one_round = partial(exchange, allow_fewer=allow_fewer, max_rounds=1)
    return further_passes(rates, system.subcarriers, users, one_round, rounds)


def _choose_by_kernel(
    drops: Drops, system: System, size: int, swap: bool, allow_fewer: bool
) -> Tensor:
    channel, weights, rows = drops.channel, kernel_weights(drops), len(drops)
    users = np.empty((rows, system.scheduled), np.int64)
    members = nobody = users[:, :0]
    known = (channel, weights, system.snr, system.distortion)
    if size < system.users:
        members = np.empty((rows, size), np.int64)
        kernels("pointer_shortlist").shortlist(*known, system.scheduled, members)
    search = (members, users, 0, nobody, MAX_ROUNDS if swap else 0, allow_fewer)
    kernels("local_search").local_search(*known, system.receiver != "zf", *no_band(rows), *search)
    return torch.from_numpy(users)
