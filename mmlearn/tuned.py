"""A tuned back-off and the freedom to serve fewer than S users, for any scheduler."""

import copy
import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from inspect import signature
from typing import Any, Self

from torch.nn.functional import pad

from mmlearn.cell.scenario import Scenario
from mmlearn.cell.scoring import AQNMScoring, Scoring
from mmlearn.drops import Decision, Drops
from mmlearn.errors import (
    InputError,
    require_boolean,
    require_integer,
    require_number,
    require_tuned,
)
from mmlearn.scheduler import Choices, Scheduler, configured, hook, on_backend
from mmlearn.system import System
from mmlearn.trimming import trimmed

_OWN_PARAMETERS = ("backoff_db", "limit", "stop")
BACKOFFS_DB = (0, 1, 2, 3, 4, 6, 8, 10, 12, 15, 18, 21, 24, 27, 30, 35, 40, 45, 50, 60, -3, -6)


class Tuned(Scheduler):
    """`scheduler`, told an SNR that is `backoff_db` lower, and free to serve fewer than S.

    scheduler: an instance; or a class, or its dotted name, to be called with `parameters`.
    limit: it is asked for at most this many users.
    stop: leave out those of its users who lower the weighted sum rate, judged at the true SNR on
        the channel that it knows. A scheduler that knows no channel has only `limit`.

    What is left as None is tuned, together with what `scheduler` leaves open. The plain scheduler
    is one of the settings tried. Without tuning, an open `limit` is S and an open `stop` is on.
    """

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
        self._wrap(_built(scheduler, parameters))

    def _wrap(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler
        self.needs = scheduler.needs
        self.uses = tuple(dict.fromkeys((*scheduler.uses, "weights")))
        self.trained_on = scheduler.trained_on

    def adapted_to(self, scenario: Scenario) -> "Tuned":
        adapted = copy.copy(self)
        adapted._scoring = scenario.scoring.closed_form()
        adapted._exact = scenario.knows_all
        inner = hook(self.scheduler, "adapted_to")(scenario)
        # Some schedulers have themselves tuned where the channel is not known exactly.
        adapted._wrap(inner.scheduler if isinstance(inner, Tuned) else inner)
        return adapted

    def tuning_grid(self, drops: Drops, system: System) -> Mapping[str, Sequence[Any]]:
        grid = dict(self.scheduler.tuning_grid(drops, system))
        if shared := grid.keys() & set(_OWN_PARAMETERS):
            raise InputError(f"Tuned and the scheduler in it both tune {', '.join(shared)}")
        if self.backoff_db is None:
            # Far below 0 dB the ADCs no longer matter, and a lower SNR changes no choice.
            backoffs = [b for b in BACKOFFS_DB if b <= max(24, system.snr_db + 34)]
            grid["backoff_db"] = Choices(backoffs, turn=102, free=True)
        if self.limit is None:
            twelfths = {-(-system.scheduled * share // 12) for share in range(12, 0, -1)}
            limits = sorted(twelfths, reverse=True)
            grid["limit"] = Choices(limits, turn=103, optional=True, risky=True)
        if self.stop is None and self._knows_channel(drops):
            # It goes first: where it matters, it changes the best of the other two. It can do
            # harm, unless it judges by the objective on the true channel.
            grid["stop"] = Choices((False, True), turn=101, optional=True, risky=not self._exact)
        return grid

    def obstacle(self, drops: Drops, system: System) -> str | None:
        reason = self.scheduler.obstacle(drops, self._told(system))
        if not reason and self.stop and not self._knows_channel(drops):
            return "scheduler.stop=true needs a scheduler that knows the channel"
        return reason

    def backend_for(self, drops: Drops, system: System) -> str:
        return hook(self._inner(), "backend_for")(drops, self._told(system))

    def warm_up(self, drops: Drops, system: System) -> None:
        hook(self._inner(), "warm_up")(drops, self._told(system))
        if self.backoff_db is not None and not self.scheduler.tuning_grid(drops, system):
            self.decide(drops[: system.subcarriers]._remembering(None), system)

    def decide(self, drops: Drops, system: System) -> Decision:
        """The scheduler within makes the batches and the checks, so they are made only once."""
        require_tuned("backoff_db", self.backoff_db)
        told = self._told(system)
        inner = self._inner()
        decision = inner.decide(drops, told)
        if self.stop is not False and self._knows_channel(drops):
            backend = "torch" if str(inner.backend) == "torch" else "auto"
            users = trimmed(decision, drops, system, self._scoring, backend)
            decision = decision._replace(users=users)
        if empty := system.scheduled - told.scheduled:
            users, beams, candidates = decision
            candidates = None if candidates is None else pad(candidates, (0, empty))
            decision = Decision(pad(users, (0, empty), value=-1), beams, candidates)
        return decision

    def schedule(self, drops: Drops, system: System) -> Decision:
        return self.decide(drops, system)

    def _with_settings(self, values: Mapping[str, Any]) -> Self:
        own = {name: value for name, value in values.items() if name in _OWN_PARAMETERS}
        inner = configured(self.scheduler, {n: v for n, v in values.items() if n not in own})
        return super()._with_settings(own | {"scheduler": inner})

    def _settings_used(self) -> dict[str, Any]:
        return super()._settings_used() | self.scheduler._settings_used()

    def _remarks_on(self, scenario: Scenario) -> list[str]:
        return self.scheduler._remarks_on(scenario)

    def _inner(self) -> Scheduler:
        return on_backend(self.scheduler, self.backend)

    def _told(self, system: System) -> System:
        return _backed_off(system, self.backoff_db or 0, self.limit or system.scheduled)

    def _knows_channel(self, drops: Drops) -> bool:
        declared = (*self.needs, *self.uses)
        return "channel" in drops and ("channel" in declared or "beamspace" in declared)


# Checking a new System would take a good part of one compiled decision.
@lru_cache(maxsize=256)
def _backed_off(system: System, backoff_db: float, limit: int) -> System:
    snr_db = min(max(system.snr_db - backoff_db, -300), 300)
    return replace(system, snr_db=snr_db, scheduled=min(limit, system.scheduled))


def _built(scheduler: Any, parameters: Mapping[str, Any]) -> Scheduler:
    if isinstance(scheduler, str):
        try:
            scheduler = pkgutil.resolve_name(scheduler)
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(f"Tuned cannot import {scheduler}: {error}") from None
    if isinstance(scheduler, type) and issubclass(scheduler, Scheduler):
        try:
            signature(scheduler).bind(**parameters)
        except TypeError as error:
            raise InputError(f"Tuned cannot make {scheduler.__name__}: {error}") from None
        scheduler = scheduler(**parameters)
    elif not isinstance(scheduler, Scheduler):
        raise InputError(f"Tuned takes a mmlearn.Scheduler, or its class, not {scheduler!r}")
    elif parameters:
        raise InputError(f"give {', '.join(parameters)} to the scheduler itself, not to Tuned")
    if isinstance(scheduler, Tuned):
        raise InputError("Tuned cannot wrap a scheduler that is Tuned already")
    if scheduler.scored_alone:
        raise InputError("Tuned cannot wrap a bound, which is not a schedule")
    return scheduler
