"""The bases of the schedulers that rank sets of users by their exact sum rate."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from baselines._selection import KernelScheduler, kernel_weights
from mmlearn import Drops, InputError, Scenario, Scoring, System
from mmlearn.cell.scoring import checked_score, is_aqnm, scoring_named
from mmlearn.core.backend import kernels
from mmlearn.core.errors import require_integer
from mmlearn.core.fields import FIELDS
from mmlearn.phy.tensors import take_users
from mmlearn.scheduling.band import in_whole_drops
from mmlearn.search.candidates import (
    CandidateRates,
    candidate_batch_size,
    shortlist_size,
    varied_shortlist,
)
from mmlearn.search.local_search import MAX_ROUNDS, best_prefix, exchange, extend_greedily

# As a scheduler's `scoring`: whichever the comparison is scored by.
COMPARISON = "comparison"


class ExactScheduler(KernelScheduler):
    uses: tuple[str, ...] = ("weights",)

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


class BandScheduler(ExactScheduler):
    """One that decides all the subcarriers of a drop together."""

    def obstacle(self, drops: Drops, system: System) -> str | None:
        if len(drops) % system.subcarriers:
            raise InputError(
                f"{type(self).__name__} needs whole drops of system.subcarriers="
                f"{system.subcarriers} rows each, not {len(drops)} rows"
            )
        return super().obstacle(drops, system)

    def _rows_at_once(self, drops: Drops, system: System) -> int:
        return in_whole_drops(super()._rows_at_once(drops, system), system)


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
        if self.backend_for(drops, system) == "compiled":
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
        users = greedy_users(rates, system)
        if swap:
            users = exchange(
                rates, best_prefix(rates, users) if allow_fewer else users, allow_fewer
            )
        return members.gather(1, users.clamp_min(0)).where(users >= 0, -1)


def scored_rates(
    scoring: Scoring, rates: CandidateRates, drops: Drops, system: System
) -> CandidateRates:
    """`rates` by another scoring, which takes each subcarrier as if it were alone."""
    narrow = replace(system, subcarriers=1)

    def score(sets: Tensor, own: Drops) -> Tensor:
        return checked_score(scoring, sets[:, None], own, narrow)["rates"][:, 0]

    return ScoredRates(rates, score, drops)


def greedy_users(rates: CandidateRates, system: System) -> Tensor:
    nobody = torch.empty(len(rates.channel), 0, dtype=torch.int64, device=rates.channel.device)
    return extend_greedily(rates, nobody, system.scheduled)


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
    kernels("local_search").local_search(*known, system.receiver == "mmse", *search)
    return torch.from_numpy(users)


# From the channels of sets [drops, ..., picks, N], and their drops, to rates [drops, ..., picks].
SetRates = Callable[[Tensor, Drops], Tensor]


class ScoredRates(CandidateRates):
    """The channel and weights of `rates`, with the rates of `score`."""

    def __init__(self, rates: CandidateRates, score: SetRates, drops: Drops) -> None:
        model = (rates.snr, rates.distortion, rates.receiver)
        super().__init__(rates.channel, *model, rates.weights, "torch")
        self._score, self._drops = score, drops

    def subset(self, rows: Tensor) -> Self:
        part: Self = super().subset(rows)
        part._drops = self._drops[rows]
        return part

    def of(self, users: Tensor) -> Tensor:
        self.check_users(users)
        weights = take_users(self.weights, users)
        if not users.shape[-1]:
            return weights.sum(-1)
        return (self._score(take_users(self.channel, users), self._drops) * weights).sum(-1)
