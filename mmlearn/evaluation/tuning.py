"""Choosing the parameters that were left open, on drops that they are not then scored on."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mmlearn.cell.scenario import Scenario
from mmlearn.cell.slots import Draw
from mmlearn.evaluation.entrant import Entrant
from mmlearn.evaluation.runner import KeptDraws, Outcome, opening_merits, run
from mmlearn.evaluation.statistics import mean_interval
from mmlearn.scheduling.scheduler import Choices, Scheduler

# A setting is its place in each list of a grid.
Setting = tuple[int, ...]

# A setting may be dropped after this many drops, and again whenever their number has doubled,
# if it is behind the leader with this confidence.
_FIRST_STAGE = 16
_SURELY = 0.9998
# A long drop's first fifth, if it has this many slots, cuts many settings down to a few.
_LEAST_OPENING, _FINALISTS = 80, 5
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
    return max(4, 128 // (scenario.slots * scenario.source.system.subcarriers))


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
    scenario: Scenario,
    entrants: Mapping[str, Entrant],
    numbers: Sequence[int],
    advance: Callable[[str, float], object] = lambda name, count: None,
) -> dict[str, Entrant]:
    """Each entrant at its best setting on the tuning split, by the scoring's closed form.

    advance: told which entrant is being tuned, and how many more decisions it has made.
    """
    if not numbers:
        return dict(entrants)
    simple, tuned = scenario.simplified(), dict(entrants)
    draw = _tuning_draw(simple, [entrant.scheduler for entrant in entrants.values()], len(numbers))
    for name, entrant in entrants.items():
        if grid := entrant.grid():
            race = _Race(entrant.moved_to(simple), grid, numbers, draw, partial(advance, name))
            tuned[name] = entrant.at(race.values_at(_best(race, grid)))
    return tuned


def settings_in_a_round(grid: Mapping[str, Choices]) -> int:
    return sum(math.prod(len(grid[key]) for key in keys) for keys in _turns(grid))


def tuning_bytes(grid: Mapping[str, Choices], drops: int) -> int:
    """What `tune` holds for one scheduler: a few numbers for each drop and setting of a round."""
    return 64 * drops * settings_in_a_round(grid)


def _turns(grid: Mapping[str, Choices]) -> list[list[str]]:
    turns = sorted({values.turn for values in grid.values()})
    return [[key for key, values in grid.items() if values.turn == turn] for turn in turns]


def _tuning_draw(scenario: Scenario, schedulers: Iterable[Scheduler], drops: int) -> Draw:
    system = scenario.source.seen_system
    all_beams = any("beamspace" in (*s.needs, *s.uses) for s in schedulers)
    rows = drops * scenario.slots * system.subcarriers
    elements = rows * system.users * (system.rf_chains + all_beams * system.antennas)
    return Scenario.draw_slots if elements > _KEPT_ELEMENTS else KeptDraws(all_beams)


def _best(race: "_Race", grid: Mapping[str, Choices]) -> Setting:
    """Each turn tries its keys, with the others at their best so far, until nothing is new."""
    current = (0,) * len(grid)
    tried: set[Setting] = set()
    for done in itertools.count():
        before = len(tried)
        for turn in _turns(grid):
            keys = [key for key in turn if done < grid[key].rounds]
            places = [
                range(len(values)) if key in keys else [place]
                for (key, values), place in zip(grid.items(), current, strict=True)
            ]
            settings = [s for s in itertools.product(*places) if s not in tried]
            tried.update(settings)
            race.enter(settings)
            if any(grid[key].risky for key in keys):
                race.keep_proven(settings, current)
            current = race.cheapest_of_the_best()
        if len(tried) == before:
            break
    return current


class _Race:
    """One scheduler's settings, and their scores on the tuning drops."""

    def __init__(
        self,
        entrant: Entrant,
        grid: Mapping[str, Choices],
        numbers: Sequence[int],
        draw: Draw,
        advance: Callable[[float], object],
    ) -> None:
        self._entrant, self._scenario, self._grid = entrant, entrant.scenario, grid
        self._numbers, self._draw, self._advance = numbers, draw, advance
        # The objective on every tuning drop, of the settings that were not dropped on the way.
        self._scores: dict[Setting, np.ndarray] = {}

    def values_at(self, setting: Setting) -> dict[str, Any]:
        places = zip(self._grid.items(), setting, strict=True)
        return {name: values[i] for (name, values), i in places}

    def enter(self, settings: Sequence[Setting]) -> None:
        """Score the settings on more and more drops, leaving those that are surely behind."""
        scenario, total = self._scenario, len(self._numbers)
        trials = {setting: self._entrant.at(self.values_at(setting)) for setting in settings}
        trials = self._screened(trials)
        scores = dict.fromkeys(settings, np.empty(0))
        done, stage = 0, _FIRST_STAGE if len(settings) > 4 else total
        while trials and done < total:
            numbers = self._numbers[done:stage]
            outcomes = {setting: Outcome(len(numbers), keeps_slots=False) for setting in trials}
            run(trials, numbers, "tuning", outcomes, advance=self._advance, draw=self._draw)
            for setting, outcome in outcomes.items():
                new = scenario.merit(outcome.per_drop)
                scores[setting] = np.concatenate([scores[setting], new])
            done, stage = done + len(numbers), 2 * stage
            if done < total:
                rivals = [*(scores[setting] for setting in trials), *self._scores.values()]
                leader = max((values[:done] for values in rivals), key=np.mean)
                trials = {
                    s: t for s, t in trials.items() if not _behind(scores[s], leader, _SURELY)
                }
        self._scores |= {setting: scores[setting] for setting in trials}

    def _screened(self, trials: dict[Setting, Entrant]) -> dict[Setting, Entrant]:
        """Of many settings on a few long drops, those that do best in the opening slots.

        Queues take too long to fill for their opening to tell.
        """
        scenario, slots = self._scenario, self._scenario.slots // 5
        few_long_drops = len(self._numbers) < _FIRST_STAGE and slots >= _LEAST_OPENING
        telling = scenario.objective_metric.gives_slot_rewards and not scenario.has_queues
        if not (few_long_drops and telling and len(trials) > 2 * _FINALISTS):
            return trials
        merits = opening_merits(list(trials.values()), self._numbers, slots, self._draw)
        self._advance(len(trials) * len(self._numbers) * slots)
        best = set(np.argsort(-merits, kind="stable")[:_FINALISTS])
        return dict(pair for place, pair in enumerate(trials.items()) if place in best)

    def keep_proven(self, settings: Sequence[Setting], current: Setting) -> None:
        """Forget the settings that come after `current` and are not clearly ahead of it."""
        for setting in self._scores.keys() & settings:
            if setting > current and not _behind(self._scores[current], self._scores[setting]):
                del self._scores[setting]

    def cheapest_of_the_best(self) -> Setting:
        """A grid lists cheaper values first, and its later keys decide before its earlier."""
        means = {setting: float(values.mean()) for setting, values in self._scores.items()}
        best = max(means, key=means.__getitem__)
        users = self._scenario.source.system.users
        margin = self._scenario.objective_metric.change_for(_NEGLIGIBLE, means[best], users)
        tied = [
            setting
            for setting, values in self._scores.items()
            if means[best] - means[setting] <= margin and not _behind(values, self._scores[best])
        ]
        costly = [i for i, values in enumerate(self._grid.values()) if not values.free][::-1]
        return min(
            tied, key=lambda setting: ([setting[i] for i in costly], -means[setting], setting)
        )


def _behind(values: np.ndarray, leader: np.ndarray, confidence: float = 0.95) -> bool:
    """Whether the interval of the paired difference lies wholly below zero."""
    mean, interval = mean_interval(values - leader, confidence)
    return mean + (interval or 0) < 0
