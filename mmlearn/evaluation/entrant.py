"""A scheduler as it enters one comparison."""

import copy
import io
import pickle
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from mmlearn.cell.loop import first_known
from mmlearn.cell.scenario import Scenario
from mmlearn.core.choices import Choices, Turn
from mmlearn.core.drops import Drops
from mmlearn.core.parts import is_built_in
from mmlearn.core.system import System
from mmlearn.scheduling.scheduler import Scheduler, checked_and_adapted, on_backend, seen_by

# What goes before a setting of the link, if the scheduler has one of that name too.
_LINK = "link."


@dataclass(frozen=True)
class Entrant:
    """A scheduler with all that a comparison settles for it. `enter` makes one.

    scheduler: adapted to the comparison, and on its back end.
    scenario: the one that it runs in. That is the comparison's, except for a bound.
    probe: what it knows of one drop outside the test split.
    link_settings: its values of the settings that the link leaves open. Each entrant tunes its own.
    at_edge: the settings whose best value tuning found at the end of what it could try.
    """

    scheduler: Scheduler
    scenario: Scenario
    probe: Drops
    link_settings: Mapping[str, float] = field(default_factory=dict)
    at_edge: tuple[str, ...] = ()

    @property
    def system(self) -> System:
        """The system that the scheduler is told."""
        return seen_by(self.scheduler, self.probe, self.scenario.source.system)

    def obstacle(self) -> str | None:
        return self.scheduler.obstacle(*self._question())

    def backend(self) -> str:
        return self.scheduler.backend_for(*self._question())

    def warm_up(self) -> None:
        self.scheduler.warm_up(*self._question())

    def moved_to(self, scenario: Scenario) -> Self:
        """With the same settings in a like scenario, such as the one for tuning."""
        return replace(self, scenario=self.scheduler.scenario_to_run_in(scenario))

    def grid(self) -> dict[str, Choices]:
        """The values to try for each open setting, the scheduler's and then the link's."""
        own = self.scheduler.tuning_grid(*self._question())
        grid = {key: v if isinstance(v, Choices) else Choices(v) for key, v in own.items()}
        link_grid = self.scenario.link.tuning_grid()
        for name, key in self._link_keys().items():
            values = link_grid[key]
            grid[name] = copy.copy(values) if isinstance(values, Choices) else Choices(values)
            # Whatever else the link says of its search, it comes last, and once.
            grid[name].turn += Turn.LINK
            grid[name].optional, grid[name].rounds = True, 1
        return grid

    def at(self, values: Mapping[str, Any]) -> Self:
        """With these values for some of the keys of `grid`."""
        link_keys = self._link_keys()
        own = {name: value for name, value in values.items() if name not in link_keys}
        of_link = {key: values[name] for name, key in link_keys.items() if name in values}
        return replace(
            self,
            scheduler=self.scheduler.with_tuned_values(own),
            link_settings={**self.link_settings, **of_link},
        )

    def settings(self) -> dict[str, Any]:
        """The `parameters` of its result row."""
        of_link = {name: self.link_settings[key] for name, key in self._link_keys().items()}
        return of_link | self.scheduler.settings_for_row()

    def _question(self) -> tuple[Drops, System]:
        return self.probe.with_memory(None), self.system

    def _link_keys(self) -> dict[str, str]:
        """The key of each setting of the link, by the name that it has among all the settings."""
        if not self.link_settings:
            return {}
        taken = {*self.scheduler.settings_for_row(), *self.scheduler.tuning_grid(*self._question())}
        return {_LINK * (key in taken) + key: key for key in self.link_settings}


def warmed_for(schedulers: Iterable[Scheduler], scenario: Scenario) -> Scenario:
    """The scenario with one warm-up for all, which suits those of the schedulers that can run."""
    if scenario.settling_slots is not None:
        return scenario
    adapted = [checked_and_adapted(given, scenario) for given in schedulers]
    asking = [each for each in adapted if each.warm_up_slots(scenario) != 0]
    entrants = [_entered(each, scenario, first_known(scenario)) for each in asking]
    return scenario.warmed_for(each.scheduler for each in entrants if not each.obstacle())


def enter(
    schedulers: Mapping[str, Scheduler], scenario: Scenario, backend: str = "auto"
) -> dict[str, Entrant]:
    """Each scheduler as a comparison in this scenario runs it, before any tuning."""
    shared_probe, entrants = first_known(scenario), {}
    for name, given in schedulers.items():
        scheduler = on_backend(checked_and_adapted(given, scenario), backend)
        entrants[name] = _entered(scheduler, scenario, shared_probe)
    return entrants


def _entered(adapted: Scheduler, scenario: Scenario, shared_probe: Drops) -> Entrant:
    own = adapted.scenario_to_run_in(scenario)
    probe = shared_probe if own.csi is scenario.csi else first_known(own)
    untuned = {key: values[0] for key, values in scenario.link.tuning_grid().items()}
    return Entrant(adapted, own, probe, {} if adapted.scored_alone else untuned)


class _Pickler(pickle.Pickler):
    def persistent_id(self, value: Any) -> str | None:
        """Code, and what our own objects cache, are no state of the user's."""
        code = callable(value) and hasattr(value, "__qualname__")
        ours = is_built_in(type(value)) and not isinstance(value, Scheduler)
        return type(value).__name__ if code or ours else None


def snapshot(scheduler: Scheduler) -> dict[str, int]:
    """A hash of each attribute, to compare with a later one. A wrapper's covers what it wraps.

    It shows up state that a scheduler keeps on itself, where it would outlive the drop.
    """
    hashes: dict[str, int] = {}
    for name, value in vars(scheduler).items():
        if isinstance(value, Scheduler):
            hashes |= snapshot(value)
            continue
        pickler = _Pickler(file := io.BytesIO())
        # Equal values must give equal bytes, whichever of their parts are one object.
        pickler.fast = True
        try:
            pickler.dump(value)
            hashes[name] = hash(file.getvalue())
        except Exception:  # Whatever cannot be pickled can still be seen to be replaced.
            hashes[name] = id(value)
    return hashes
