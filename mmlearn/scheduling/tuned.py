"""A tuned back-off and the freedom to serve fewer than S users, for any scheduler."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from mmlearn.cell.scenario import Scenario
from mmlearn.cell.scoring import AQNMScoring, Scoring, is_aqnm, scheduled_channel
from mmlearn.core.choices import Choices, Turn
from mmlearn.core.decisions import Decision, at_chosen_powers
from mmlearn.core.drops import Drops
from mmlearn.core.errors import (
    InputError,
    require_boolean,
    require_integer,
    require_number,
    require_tuned,
)
from mmlearn.core.system import System
from mmlearn.phy.tensors import take_users
from mmlearn.scheduling.scheduler import Scheduler, on_backend, seen_by
from mmlearn.scheduling.wrapper import Wrapper
from mmlearn.search.candidates import CandidateRates
from mmlearn.search.local_search import pad_last

BACKOFFS_DB = (0, 1, 2, 3, 4, 6, 8, 10, 12, 15, 18, 21, 24, 27, 30, 35, 40, 45, 50, 60, -3, -6)
# How many channel elements the subsets that are rated at once may hold.
_ELEMENTS = 2**19


class Tuned(Wrapper):
    """`scheduler`, told an SNR that is `backoff_db` lower, and free to serve fewer than S.

    scheduler: an instance; or a class, or its dotted name, to be called with `parameters`.
    limit: it is asked for at most this many users.
    stop: leave out those of its users who lower the weighted sum rate, judged at the true SNR on
        the channel that it knows. A scheduler that knows no channel has only `limit`.

    What is left as None is tuned, together with what `scheduler` leaves open. The plain scheduler
    is one of the settings tried. Without tuning, an open `limit` is S and an open `stop` is on.
    """

    _own_settings = ("backoff_db", "limit", "stop")
    _own_uses = ("weights",)

    def __init__(
        self,
        scheduler: Scheduler | type[Scheduler] | str,
        backoff_db: float | None = None,
        *,
        limit: int | None = None,
        stop: bool | None = None,
        **parameters: Any,
    ) -> None:
        if backoff_db is not None:
            require_number("scheduler.backoff_db", backoff_db, -100, 100)
        if limit is not None:
            require_integer("scheduler.limit", limit)
        if stop is not None:
            require_boolean("scheduler.stop", stop)
        self.backoff_db = backoff_db
        self.limit = limit
        self.stop = stop
        self._scoring: Scoring = AQNMScoring()
        self._exact = False
        super().__init__(scheduler, parameters)
        self._wrap(self.scheduler.counting_the_band())

    def adapted_to(self, scenario: Scenario) -> Self:
        adapted: Self = super().adapted_to(scenario)
        adapted._scoring, adapted._exact = scenario.scoring.closed_form(), scenario.knows_all
        # Some schedulers have themselves tuned where the channel is not known exactly. This layer
        # takes the place of such a one, unless that has code or settings of its own.
        inner = adapted.scheduler
        if type(inner) is Tuned and (inner.backoff_db, inner.limit, inner.stop) == (None,) * 3:
            adapted._wrap(on_backend(inner.scheduler, inner.backend))
        return adapted

    def _own_grid(self, drops: Drops, system: System) -> Mapping[str, Choices]:
        grid = {}
        if self.backoff_db is None:
            # Far below 0 dB the ADCs no longer matter, and a lower SNR changes no choice.
            backoffs = [b for b in BACKOFFS_DB if b <= max(24, system.snr_db + 34)]
            grid["backoff_db"] = Choices(backoffs, turn=Turn.BACKOFF, free=True, limits=(-100, 100))
        if self.limit is None:
            twelfths = {-(-system.scheduled * share // 12) for share in range(12, 0, -1)}
            limits = sorted(twelfths, reverse=True)
            grid["limit"] = Choices(
                limits, turn=Turn.LIMIT, optional=True, risky=True, limits=(1, system.scheduled)
            )
        if self.stop is None and self._knows_channel(drops):
            # It can do harm, unless it judges by the objective on the true channel.
            risky = not self._exact
            grid["stop"] = Choices((False, True), turn=Turn.STOP, optional=True, risky=risky)
        return grid

    def obstacle(self, drops: Drops, system: System) -> str | None:
        reason = super().obstacle(drops, system)
        if not reason and self.stop and not self._knows_channel(drops):
            return "scheduler.stop=true needs a scheduler that knows the channel"
        return reason

    def warm_up(self, drops: Drops, system: System) -> None:
        super().warm_up(drops, system)
        if self.backoff_db is not None and not self.scheduler.tuning_grid(drops, system):
            # A subclass may have further settings that are still open.
            grid = self.tuning_grid(drops, system)
            further = {key: grid[key][0] for key in grid if key not in self._own_settings}
            trial = self.with_tuned_values(further)
            trial.decide(drops[: system.subcarriers].with_memory(None), system)

    def schedule(self, drops: Drops, system: System) -> Decision:
        system = seen_by(self, drops, system)
        require_tuned("backoff_db", self.backoff_db)
        decision = self.ask(drops, system)
        if self.stop is not False and self._knows_channel(drops):
            backend = "torch" if self._inner().backend == "torch" else "auto"
            sent = at_chosen_powers(drops, decision)
            users = trimmed(decision, sent, system, self._scoring, backend)
            decision = decision.replace(users=users)
        if empty := system.scheduled - self._told(system).scheduled:
            candidates = decision.candidates
            candidates = None if candidates is None else pad(candidates, (0, empty))
            users = pad(decision.users, (0, empty), value=-1)
            decision = decision.replace(users=users, candidates=candidates)
        return decision

    def _told(self, system: System) -> System:
        return backed_off(system, self.backoff_db or 0, self.limit or system.scheduled)

    def _knows_channel(self, drops: Drops) -> bool:
        declared = (*self.needs, *self.uses)
        return "channel" in drops and ("channel" in declared or "beamspace" in declared)


# Checking a new System would take a good part of one compiled decision.
@lru_cache(maxsize=256)
def backed_off(system: System, backoff_db: float, limit: int) -> System:
    """The system with a lower SNR, and with at most `limit` places."""
    snr_db = min(max(system.snr_db - backoff_db, -300), 300)
    return replace(system, snr_db=snr_db, scheduled=min(limit, system.scheduled))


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
