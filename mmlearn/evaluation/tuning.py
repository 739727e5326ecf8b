"""Choosing the parameters that were left open, on drops that they are not then scored on."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mmlearn.cell.scenario import Scenario
from mmlearn.data.csi import PerfectCSI
from mmlearn.drops import Drops
from mmlearn.evaluation.runner import Draw, Outcome, run
from mmlearn.evaluation.statistics import mean_interval
from mmlearn.scheduler import Scheduler
from mmlearn.tuned import OWN_PARAMETERS, Tuned, configured

# A setting is its place in each list of a grid.
Setting = tuple[int, ...]

# A setting may be dropped after this many drops, and again whenever their number has doubled,
# if it is behind the leader with this confidence.
_FIRST_STAGE = 16
_SURELY = 0.9998
# Two settings further apart than this share of the rate are never a tie, however few the drops.
_NEGLIGIBLE = 5e-4
# Tuning drops are kept between trials while they hold no more channel elements than this.
_KEPT_ELEMENTS = 2**24


class Fold(NamedTuple):
    """The drops numbered `test` are scored with parameters chosen on those numbered `tuning`."""

    test: range
    tuning: Sequence[int]


def default_tuning_drops(scenario: Scenario) -> int:
    """128 decisions, but at least 4 drops however many slots and subcarriers each has."""
    return max(4, 128 // (scenario.fairness.slots * scenario.source.system.subcarriers))


def plan_folds(drops: int, tuning_drops: int, available: int | None) -> list[Fold]:
    """Endless channels tune on their own split, and a file on the drops that it has to spare.

    If it has too few, each half of the test drops takes its parameters from the other half.
    """
    if available is None:
        return [Fold(range(drops), range(tuning_drops))]
    spare = range(drops, available)
    if len(spare) >= min(tuning_drops, available // 2) or drops == 1:
        return [Fold(range(drops), spare[:tuning_drops])]
    first, second = range(drops // 2), range(drops // 2, drops)
    return [
        Fold(test, [*spare, *other[:tuning_drops]][:tuning_drops])
        for test, other in ((first, second), (second, first))
    ]


def tune(
    scenario: Scenario, schedulers: Mapping[str, Scheduler], numbers: Sequence[int]
) -> dict[str, Scheduler]:
    """Each scheduler at its best setting on the tuning split, by the scoring's closed form."""
    if not numbers:
        return dict(schedulers)
    scenario = replace(scenario, scoring=scenario.scoring.closed_form(), also_score=())
    probe = scenario.first_slot([0], "tuning")[1]
    draw = _tuning_draw(scenario, schedulers.values(), len(numbers))
    tuned = dict(schedulers)
    for name, scheduler in schedulers.items():
        if grid := scheduler.tuning_grid(probe, scenario.source.system):
            tuned[name] = _Search(scenario, scheduler, grid, numbers, draw).best()
    return tuned


def tuning_bytes(scenario: Scenario, schedulers: Iterable[Scheduler], drops: int) -> int:
    """What `tune` holds at most: a few figures for each drop and setting of the largest block."""
    probe, most = scenario.first_slot([0], "tuning")[1], 0
    for scheduler in schedulers:
        if grid := scheduler.tuning_grid(probe, scenario.source.system):
            added = _added_keys(scheduler, grid)
            own = math.prod(len(values) for key, values in grid.items() if key not in added)
            most = max(most, own + sum(len(grid[key]) for key in added))
    return 64 * most * drops


def _added_keys(scheduler: Scheduler, grid: Mapping[str, Any]) -> list[str]:
    return [key for key in OWN_PARAMETERS if key in grid and isinstance(scheduler, Tuned)]


def _tuning_draw(scenario: Scenario, schedulers: Iterable[Scheduler], drops: int) -> Draw:
    system = scenario.source.system
    all_beams = any("beamspace" in (*s.needs, *s.uses) for s in schedulers)

    rows = drops * scenario.fairness.slots * system.subcarriers
    if rows * system.users * (system.rf_chains + all_beams * system.antennas) > _KEPT_ELEMENTS:
        return scenario.slots

    def lean(drops: Drops) -> Drops:
        return drops if all_beams else drops.replace(beamspace=None)

    @cache
    def kept(numbers: Sequence[int], split: str) -> list[tuple[Drops, Drops]]:
        return [(lean(truth), lean(known)) for truth, known in scenario.slots(numbers, split)]

    return kept


class _Search:
    """The search of one scheduler's grid.

    A scheduler's own grid is tried whole. `Tuned` multiplies it by hundreds, so there the blocks
    take turns: that grid, then each of Tuned's parameters, until no new setting comes up.
    """

    def __init__(
        self,
        scenario: Scenario,
        scheduler: Scheduler,
        grid: Mapping[str, Sequence[Any]],
        numbers: Sequence[int],
        draw: Draw,
    ) -> None:
        self._scenario, self._scheduler, self._grid = scenario, scheduler, grid
        self._numbers, self._draw = numbers, draw
        self._added = _added_keys(scheduler, grid)
        self._tried: set[Setting] = set()
        # The objective on every tuning drop, of the settings that were not dropped on the way.
        self._scores: dict[Setting, np.ndarray] = {}

    def best(self) -> Scheduler:
        own = [name for name in self._grid if name not in self._added]
        # Stopping comes first: where it matters, it changes the best of all the others.
        blocks = [own, *([name] for name in sorted(self._added, key=lambda n: n != "stop"))]
        # Serving fewer can do harm, unless `stop` judges by the objective on the true channel.
        exact = isinstance(self._scenario.csi, PerfectCSI) and self._scenario.fairness.slots == 1
        risky = [
            [name] for name in self._added if name == "limit" or (name == "stop" and not exact)
        ]
        current = (0,) * len(self._grid)
        while True:
            before = len(self._tried)
            for block in blocks:
                places = [
                    range(len(values)) if name in block else [place]
                    for (name, values), place in zip(self._grid.items(), current, strict=True)
                ]
                settings = [s for s in itertools.product(*places) if s not in self._tried]
                self._race(settings)
                if block in risky:
                    self._keep_proven(settings, current)
                current = self._cheapest_of_the_best()
            if len(self._tried) == before:
                return self._at(current)

    def _at(self, setting: Setting) -> Scheduler:
        places = zip(self._grid.items(), setting, strict=True)
        return configured(self._scheduler, {name: values[i] for (name, values), i in places})

    def _race(self, settings: Sequence[Setting]) -> None:
        """Score the settings on more and more drops, leaving those that are surely behind."""
        self._tried.update(settings)
        scenario, total = self._scenario, len(self._numbers)
        trials = {setting: self._at(setting) for setting in settings}
        scores = dict.fromkeys(settings, np.empty(0))
        done, stage = 0, _FIRST_STAGE if len(settings) > 4 else total
        while trials and done < total:
            numbers = self._numbers[done:stage]
            outcomes = {setting: Outcome(len(numbers), keeps_slots=False) for setting in trials}
            run(scenario, trials, numbers, "tuning", outcomes, draw=self._draw)
            for setting, outcome in outcomes.items():
                new = outcome.per_drop[scenario.fairness.objective]
                scores[setting] = np.concatenate([scores[setting], new])
            done, stage = done + len(numbers), 2 * stage
            if done < total:
                rivals = [*(scores[setting] for setting in trials), *self._scores.values()]
                leader = max((values[:done] for values in rivals), key=np.mean)
                trials = {
                    s: t for s, t in trials.items() if not _behind(scores[s], leader, _SURELY)
                }
        self._scores |= {setting: scores[setting] for setting in trials}

    def _keep_proven(self, settings: Sequence[Setting], current: Setting) -> None:
        """Forget the settings that serve fewer users than `current` and are not clearly ahead."""
        for setting in self._scores.keys() & settings:
            if setting > current and not _behind(self._scores[current], self._scores[setting]):
                del self._scores[setting]

    def _cheapest_of_the_best(self) -> Setting:
        """A grid lists cheaper values first, and its later keys decide before its earlier."""
        means = {setting: float(values.mean()) for setting, values in self._scores.items()}
        best = max(means, key=means.__getitem__)
        users = self._scenario.source.system.users
        margin = self._scenario.fairness.share_of(_NEGLIGIBLE, means[best], users)
        tied = [
            setting
            for setting, values in self._scores.items()
            if means[best] - means[setting] <= margin and not _behind(values, self._scores[best])
        ]
        # A back-off costs nothing, so there is no reason to give up any rate for a smaller one.
        costly = [i for i, name in enumerate(self._grid) if name != "backoff_db"][::-1]
        return min(
            tied, key=lambda setting: ([setting[i] for i in costly], -means[setting], setting)
        )


def _behind(values: np.ndarray, leader: np.ndarray, confidence: float = 0.95) -> bool:
    """Whether the interval of the paired difference lies wholly below zero."""
    mean, interval = mean_interval(values - leader, confidence)
    return mean + (interval or 0) < 0
