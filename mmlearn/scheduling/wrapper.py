"""Schedulers that change what another scheduler is told, or what it answers."""

import copy
import pkgutil
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from inspect import signature
from typing import Any, ClassVar, Self

from mmlearn.cell.scenario import Scenario
from mmlearn.core.drops import Decision, Drops
from mmlearn.core.errors import InputError
from mmlearn.core.system import System
from mmlearn.scheduling.scheduler import Choices, Scheduler, configured, hook, on_backend


class Wrapper(Scheduler):
    """A subclass writes `decide`. The scheduler within makes the batches and the checks."""

    scheduler: Scheduler
    # The settings that are the wrapper's. Any other goes to the scheduler within.
    _own_settings: tuple[str, ...] = ()
    _own_uses: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def decide(self, drops: Drops, system: System) -> Decision: ...

    def schedule(self, drops: Drops, system: System) -> Decision:
        return self.decide(drops, system)

    def adapted_to(self, scenario: Scenario) -> Self:
        adapted = copy.copy(self)
        adapted._wrap(hook(self.scheduler, "adapted_to")(scenario))
        return adapted

    def tuning_grid(self, drops: Drops, system: System) -> Mapping[str, Sequence[Any]]:
        grid = self.scheduler.tuning_grid(drops, system)
        if shared := grid.keys() & set(self._own_settings):
            name = type(self).__name__
            raise InputError(f"{name} and the scheduler in it both tune {', '.join(shared)}")
        return {**grid, **self._own_grid(drops, system)}

    def obstacle(self, drops: Drops, system: System) -> str | None:
        return self.scheduler.obstacle(drops, system)

    def backend_for(self, drops: Drops, system: System) -> str:
        return hook(self._inner(), "backend_for")(drops, system)

    def warm_up(self, drops: Drops, system: System) -> None:
        hook(self._inner(), "warm_up")(drops, system)

    def _own_grid(self, drops: Drops, system: System) -> Mapping[str, Choices]:
        return {}

    def _wrap(self, scheduler: Scheduler) -> None:
        self.scheduler, self.needs, self.trained_on = (
            scheduler,
            scheduler.needs,
            scheduler.trained_on,
        )
        self.uses = tuple(dict.fromkeys((*scheduler.uses, *self._own_uses)))

    def _inner(self) -> Scheduler:
        return on_backend(self.scheduler, self.backend)

    def _with_settings(self, values: Mapping[str, Any]) -> Self:
        own = {name: value for name, value in values.items() if name in self._own_settings}
        inner = configured(self.scheduler, {n: v for n, v in values.items() if n not in own})
        return super()._with_settings(own | {"scheduler": inner})

    def _settings_used(self) -> dict[str, Any]:
        return super()._settings_used() | self.scheduler._settings_used()

    def _remarks_on(self, scenario: Scenario) -> list[str]:
        return self.scheduler._remarks_on(scenario)

    def _built(self, scheduler: Any, parameters: Mapping[str, Any]) -> Scheduler:
        """An instance as it is; or a class, or its dotted name, called with `parameters`."""
        name = type(self).__name__
        if isinstance(scheduler, str):
            try:
                scheduler = pkgutil.resolve_name(scheduler)
            except (ImportError, AttributeError, ValueError) as error:
                raise InputError(f"{name} cannot import {scheduler}: {error}") from None
        if isinstance(scheduler, type) and issubclass(scheduler, Scheduler):
            try:
                signature(scheduler).bind(**parameters)
            except TypeError as error:
                raise InputError(f"{name} cannot make {scheduler.__name__}: {error}") from None
            scheduler = scheduler(**parameters)
        elif not isinstance(scheduler, Scheduler):
            raise InputError(f"{name} takes a mmlearn.Scheduler, or its class, not {scheduler!r}")
        elif parameters:
            raise InputError(f"give {', '.join(parameters)} to the scheduler itself, not to {name}")
        if isinstance(scheduler, type(self)):
            raise InputError(f"{name} cannot wrap a scheduler that is {name} already")
        if scheduler.scored_alone:
            raise InputError(f"{name} cannot wrap a bound, which is not a schedule")
        return scheduler


class _WithLink(Wrapper):
    """Carries the link's open settings, so that they are tuned for this scheduler."""

    def __init__(self, scheduler: Scheduler, grid: Mapping[str, Sequence[float]]) -> None:
        self._wrap(scheduler)
        self._grid, self._own_settings = grid, tuple(grid)
        vars(self).update({key: values[0] for key, values in grid.items()})

    def decide(self, drops: Drops, system: System) -> Decision:
        settings = {key: getattr(self, key) for key in self._grid}
        return self._inner().decide(drops, system)._replace(_link_settings=settings)

    def _own_grid(self, drops: Drops, system: System) -> Mapping[str, Choices]:
        return {k: Choices(v, turn=200, optional=True, rounds=1) for k, v in self._grid.items()}


def ready_for(scheduler: Scheduler, scenario: Scenario, backend: str = "auto") -> Scheduler:
    """The scheduler as a comparison runs it."""
    scheduler = on_backend(hook(scheduler, "adapted_to")(scenario), backend)
    grid = scenario.link.tuning_grid()
    return _WithLink(scheduler, grid) if grid and not scheduler.scored_alone else scheduler
