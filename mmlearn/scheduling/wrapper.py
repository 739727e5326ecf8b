"""Schedulers that change what another scheduler is told, or what it answers."""

import copy
import pkgutil
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from inspect import signature
from typing import Any, ClassVar, Self

from torch import Tensor

from mmlearn.cell.scenario import Scenario
from mmlearn.core.choices import Choices
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops, check_field_names, lacking
from mmlearn.core.errors import InputError
from mmlearn.core.parts import is_built_in, overrides
from mmlearn.core.system import System
from mmlearn.scheduling.band import (
    carried_share,
    in_whole_drops,
    shares_queues,
    subcarrier_by_subcarrier,
)
from mmlearn.scheduling.scheduler import Scheduler, checked_and_adapted, on_backend, seen_by

# What goes before a setting of the scheduler within, if the wrapper has one of that name too.
_INNER = "scheduler."
_ONE_SLOT = "in a drop of one slot no user has a past, so a priority changes nothing."


class Wrapper(Scheduler):
    """A layer around `scheduler`. A subclass writes `schedule`, which calls `ask`.

    Every wrapper keeps the same contract, so they compose in any order:

    - Each layer has its own settings, which are the attributes that `_own_settings` names.
    - Each layer has its own `drops.memory`.
    - The weights of several layers multiply. If the scheduler within would not heed the weights
      that a layer gives it, `obstacle` says so.
    - A layer that gives weights spends no place on data that another subcarrier will carry.
    - Of the layers that give the link margins, the outermost has the last word.

    The scheduler within makes the batches and the checks. A user's subclass gets its own as well.
    """

    scheduler: Scheduler
    needs: tuple[str, ...] = ()
    _own_settings: ClassVar[tuple[str, ...]] = ()
    # The fields that this layer reads where they exist, and whether it sets `weights`.
    _own_uses: ClassVar[tuple[str, ...]] = ()
    _gives_weights: ClassVar[bool] = False
    # Whether a layer around this one sets `weights`. Otherwise they are the scenario's fairness.
    _is_given_weights = False
    # The `carried_share` of its scenario.
    _carried = 1.0

    def __init__(self, scheduler: Any, parameters: Mapping[str, Any]) -> None:
        """scheduler: an instance; or a class, or its dotted name, to call with `parameters`."""
        inner = _built(type(self), scheduler, parameters)
        self._wrap(inner.under_given_weights() if self._gives_weights else inner)

    # What a subclass writes.

    @abstractmethod
    def schedule(self, drops: Drops, system: System) -> Decision: ...

    def _own_needs(self) -> Sequence[str]:
        """The fields that this layer cannot do without."""
        return ()

    def _told(self, system: System) -> System:
        """The system that the scheduler within is told."""
        return system

    def _own_grid(self, drops: Drops, system: System) -> Mapping[str, Choices]:
        """The values to try for this layer's open settings."""
        return {}

    def _own_warm_up(self, scenario: Scenario) -> int:
        """The slots that this layer needs to forget how a drop began."""
        return 0

    # What a subclass calls.

    def ask(self, drops: Drops, system: System) -> Decision:
        """The decision of the scheduler within, which gets a memory of its own."""
        if reason := self._weights_ignored():
            raise InputError(f"{type(self).__name__} cannot run: {reason}")
        drops, system = drops.with_memory(drops.memory.setdefault(_INNER, {})), self._told(system)
        if self._gives_weights and shares_queues(drops, system):
            system = seen_by(self, drops, system)
            return subcarrier_by_subcarrier(self._inner().decide, drops, system, self._carried)
        return self._inner().decide(drops, system)

    def _with_given(self, log_weights: Tensor, drops: Drops) -> Tensor:
        """This layer's log weights [drops, K], plus those of the layers around it."""
        return log_weights + drops.weights.log() if self._is_given_weights else log_weights

    # The rest is the interface of a scheduler, passed on to the one within.

    def decide(self, drops: Drops, system: System) -> Decision:
        # Our own layers leave the checks and the batches to the scheduler within, to save time.
        if is_built_in(self):
            return self.schedule(drops, system)
        system = seen_by(self, drops, system)
        if reason := self.obstacle(drops, system):
            raise InputError(f"{type(self).__name__} cannot run: {reason}")
        layer = self
        if overrides(self, "backend_for"):
            layer = on_backend(self, self.backend_for(drops, system))
        return layer._schedule_in_batches(drops, system)  # noqa: SLF001

    def adapted_to(self, scenario: Scenario) -> Self:
        adapted: Self = self._around(checked_and_adapted(self.scheduler, scenario))
        adapted._carried = carried_share(scenario)
        return adapted

    def warm_up_slots(self, scenario: Scenario) -> int:
        return max(self._own_warm_up(scenario), self.scheduler.warm_up_slots(scenario))

    def under_given_weights(self) -> Self:
        changed: Self = self._around(self.scheduler.under_given_weights())
        changed._is_given_weights = True
        return changed

    def counting_the_band(self) -> Self:
        return self._around(self.scheduler.counting_the_band())

    def obstacle(self, drops: Drops, system: System) -> str | None:
        declared = [name for name in self.needs if name not in self.scheduler.needs]
        check_field_names(type(self).__name__, declared, drops)
        if missing := lacking(drops, [*self._own_needs(), *declared]):
            return f"it {missing}"
        return self._weights_ignored() or self.scheduler.obstacle(*self._sample(drops, system))

    def backend_for(self, drops: Drops, system: System) -> str:
        return self._inner().backend_for(*self._sample(drops, system))

    def warm_up(self, drops: Drops, system: System) -> None:
        self._inner().warm_up(*self._sample(drops, system))

    def tuning_grid(self, drops: Drops, system: System) -> Mapping[str, Sequence[Any]]:
        inner = self.scheduler.tuning_grid(drops, system)
        return {**self._renamed(inner), **self._own_grid(drops, system)}

    def with_tuned_values(self, values: Mapping[str, Any]) -> Self:
        inner = {self._inner_name(k): v for k, v in values.items() if k not in self._own_settings}
        changed = self._around(self.scheduler.with_tuned_values(inner))
        for name, value in values.items():
            # A user's subclass may tune further attributes of its own.
            if name in self._own_settings or hasattr(self, name):
                setattr(changed, name, value)
        return changed

    def scenario_to_run_in(self, scenario: Scenario) -> Scenario:
        return self.scheduler.scenario_to_run_in(super().scenario_to_run_in(scenario))

    def settings_for_row(self) -> dict[str, Any]:
        return super().settings_for_row() | self._renamed(self.scheduler.settings_for_row())

    def remarks_for_row(self, scenario: Scenario) -> list[str]:
        alike = self._gives_weights and scenario.played_slots == 1
        return [*self.scheduler.remarks_for_row(scenario), *([_ONE_SLOT] if alike else [])]

    def _rows_at_once(self, drops: Drops, system: System) -> int:
        return in_whole_drops(super()._rows_at_once(drops, system), system)

    def _wrap(self, scheduler: Scheduler) -> None:
        """What a subclass declares in its own `needs` and `uses` is kept."""
        self.scheduler = scheduler
        self.needs = tuple(dict.fromkeys((*scheduler.needs, *type(self).needs)))
        self.uses = tuple(dict.fromkeys((*scheduler.uses, *self._own_uses, *type(self).uses)))
        self.trained_on = scheduler.trained_on or self.trained_on

    def _around(self, scheduler: Scheduler) -> Self:
        """A copy of this layer around another scheduler."""
        changed: Self = copy.copy(self)
        changed._wrap(scheduler)
        return changed

    def _weights_ignored(self) -> str | None:
        """Why this layer's weights would change nothing, or None if they are heeded."""
        if not self._gives_weights:
            return None
        within = _layers(self.scheduler)
        for layer in within:
            if layer.makes_own_weights:
                return f"{type(layer).__name__} makes its own weights, and would ignore those given"
        core = within[-1]
        if "weights" not in (*core.needs, *core.uses):
            return f"{type(core).__name__} does not have 'weights' in its `uses`"
        return None

    def _inner(self) -> Scheduler:
        return on_backend(self.scheduler, self.backend)

    def _sample(self, drops: Drops, system: System) -> tuple[Drops, System]:
        """Drops and a system of the kind that `ask` is given, for the questions before a run."""
        if self._gives_weights and "weights" not in drops:
            drops = drops.replace(weights=1 + drops.uniform(system.users))
        return drops, self._told(system)

    def _renamed(self, inner: Mapping[str, Any]) -> dict[str, Any]:
        """Settings of the scheduler within, under names that this layer does not use."""
        return {_INNER * self._clashes(name) + name: value for name, value in inner.items()}

    def _inner_name(self, name: str) -> str:
        return name.removeprefix(_INNER) if self._clashes(name) else name

    def _clashes(self, name: str) -> bool:
        return name.rpartition(_INNER)[2] in self._own_settings


def innermost(scheduler: Scheduler) -> Scheduler:
    """The scheduler within all the layers."""
    return _layers(scheduler)[-1]


def _layers(scheduler: Scheduler) -> list[Scheduler]:
    """It and all within it, from the outside in."""
    within = _layers(scheduler.scheduler) if isinstance(scheduler, Wrapper) else []
    return [scheduler, *within]


def _built(wrapper: type, scheduler: Any, parameters: Mapping[str, Any]) -> Scheduler:
    name = wrapper.__name__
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
    if isinstance(scheduler, wrapper):
        raise InputError(f"{name} cannot wrap a scheduler that is {name} already")
    if scheduler.scored_alone:
        raise InputError(f"{name} cannot wrap a bound, which is not a schedule")
    return scheduler
