"""One entrant's settings, and how they score on the tuning drops.

All settings meet the same drops, so they are compared by their paired differences. Those that are
surely behind the leader leave early, unless at most four were entered together.

A setting ties with the best if the 95% interval of their difference reaches zero, and it is within
`_NEGLIGIBLE` of the best objective. Under fairness, that share is of the geometric-mean throughput.
A tie goes to the cheaper setting. The grid's order says which that is, and no clock is read, so the
choice does not depend on the machine.

A constraint, and a percentile as the objective, are of all the tuning drops together. So with
either, no setting leaves early.
"""

import copy
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from mmlearn.cell.constraints import ranking_merit
from mmlearn.cell.loop import Draw
from mmlearn.cell.scenario import Scenario
from mmlearn.core.choices import Choices
from mmlearn.evaluation.entrant import Entrant
from mmlearn.evaluation.evolution import GENERATIONS
from mmlearn.evaluation.jobs import Advance, Job, Team
from mmlearn.evaluation.runner import Outcome, run
from mmlearn.evaluation.statistics import mean_interval

# A setting is its place in each list of a grid.
Setting = tuple[int, ...]

# A setting may be dropped after this many drops, and again whenever their number has doubled,
# if it is behind the leader with this confidence.
_FIRST_STAGE = 16
_SURELY = 0.9998
# One drop with this many counted slots cuts many settings down to a few.
_LONG_DROP, _FINALISTS = 200, 5
# Below this many users in all its drops, most of a slot's time is Python's own.
_USERS_WORTH_A_SLOT = 256
# A risky setting is judged on at least this many drops. No generation reaches the second number.
_ENOUGH_FOR_A_PROOF, _UNUSED_DROP = 4, 2**20
# Two settings further apart than this share of the objective are never a tie.
_NEGLIGIBLE = 5e-4


class Race:
    """grid: a copy of the entrant's, to which a search may add values.

    The methods that play drops are jobs, so that workers can share the settings.
    """

    def __init__(
        self,
        entrant: Entrant,
        grid: Mapping[str, Choices],
        numbers: Sequence[int],
        draw: Draw,
    ) -> None:
        self.grid = {key: copy.copy(values) for key, values in grid.items()}
        self._entrant, self._scenario = entrant, entrant.scenario
        self._numbers, self._draw = numbers, draw
        # The merit on every tuning drop, of the settings that were not dropped on the way.
        self._scores: dict[Setting, np.ndarray] = {}

    def values_at(self, setting: Setting) -> dict[str, Any]:
        places = zip(self.grid.items(), setting, strict=True)
        return {name: values[i] for (name, values), i in places}

    def changed(self, setting: Setting, values: Mapping[str, Any]) -> Setting:
        """The setting with these values, which join the grid if they are new."""
        for key, value in values.items():
            if value not in self.grid[key]:
                self.grid[key].append(value)
        pairs = zip(self.grid.items(), setting, strict=True)
        return tuple(own.index(values[key]) if key in values else i for (key, own), i in pairs)

    def merits(
        self, trials: Sequence[Mapping[str, Any]], numbers: Sequence[int] = ()
    ) -> Job[np.ndarray]:
        """[trials, terms]: of these values, which are not entered. By default on all the drops."""
        entrants, numbers = [*map(self._entrant.at, trials)], numbers or self._numbers
        outcomes = yield from side_by_side(entrants, numbers, "tuning", self._draw)
        return merits_of(outcomes, self._scenario)

    def merits_in_generation(
        self, trials: Sequence[Mapping[str, Any]], generation: int
    ) -> Job[np.ndarray]:
        """[trials]: on a quarter as many drops as the race has, or on `drops_worth_a_slot`.

        A long drop with full buffers says enough, so there it is never more than that quarter.

        Unless the channels come to an end, each generation gets fresh ones. The race's own drops
        can then judge the result of the search without bias.
        """
        own, source = self._numbers, self._scenario.source
        says_enough = self._has_long_drops() and not self._scenario.has_queues
        count = max(1, len(own) // 4, 0 if says_enough else drops_worth_a_slot(self._scenario))
        if source.channels.drop_count is None:
            first = max(own) + 1 + generation * count
            numbers = [*range(first, first + count)]
        else:
            numbers = [*np.roll(own, -generation * count)[:count].tolist()]
        entrants = [*map(self._entrant.at, trials)]
        outcomes = yield from side_by_side(entrants, tuple(numbers), "tuning")
        return merits_of(outcomes, self._scenario).mean(1)

    @property
    def generations(self) -> int:
        """Whoever asks for under four tuning drops wants a quick search, and gets a shorter one."""
        drops = len(self._numbers) * self._scenario.source.channels.cells_in_a_layout
        return min(GENERATIONS, GENERATIONS * drops // 4)

    def enter(self, settings: Sequence[Setting]) -> Job[None]:
        """Score the settings on more and more drops, leaving those that are surely behind."""
        scores = dict.fromkeys((yield from self._screened(settings)), np.empty(0))
        total = len(self._numbers)
        is_a_mean = self._scenario.objective_metric.pooled_percentile is None
        in_stages = len(settings) > 4 and is_a_mean and not self._scenario.constraints
        done, stage = 0, _FIRST_STAGE if in_stages else total
        while scores and done < total:
            new = yield from self.merits([*map(self.values_at, scores)], self._numbers[done:stage])
            scores = {s: np.append(scores[s], row) for s, row in zip(scores, new, strict=True)}
            done, stage = min(stage, total), 2 * stage
            if done < total:
                rivals = [*scores.values(), *self._scores.values()]
                leader = max((values[:done] for values in rivals), key=np.mean)
                scores = {s: own for s, own in scores.items() if not _behind(own, leader, _SURELY)}
        self._scores |= scores

    def keep_proven(self, settings: Sequence[Setting], current: Setting) -> Job[None]:
        """Forget the settings that come after `current` and are not clearly ahead of it."""
        if current not in self._scores:  # It left the race early, and the proof needs all drops.
            yield from self.enter([current])
        later = sorted(setting for setting in self._scores.keys() & settings if setting > current)
        scores = {setting: self._scores[setting] for setting in (current, *later)}
        is_endless = self._scenario.source.channels.drop_count is None
        lacking = _ENOUGH_FOR_A_PROOF - len(self._numbers)
        if later and is_endless and len(self._numbers) > 1 and lacking > 0:
            # The interval of two layouts is too wide to show any gain.
            numbers = (*self._numbers, *range(_UNUSED_DROP, _UNUSED_DROP + lacking))
            merits = yield from self.merits([*map(self.values_at, scores)], numbers)
            scores = dict(zip(scores, merits, strict=True))
        for setting in later:
            if not _behind(scores[current], scores[setting]):
                del self._scores[setting]

    def cheapest_of_the_best(self) -> Setting:
        """A grid lists cheaper values first, and its later keys decide before its earlier."""
        means = {setting: float(values.mean()) for setting, values in self._scores.items()}
        best = max(means, key=means.__getitem__)
        tied = [
            setting
            for setting, values in self._scores.items()
            if self._is_near(means[setting], means[best])
            and not _behind(values, self._scores[best])
        ]
        costly = [i for i, values in enumerate(self.grid.values()) if not values.free][::-1]
        return min(
            tied, key=lambda setting: ([setting[i] for i in costly], -means[setting], setting)
        )

    def beats_the_others(self, setting: Setting, key: str) -> bool:
        """Whether it leads, by more than a trifle, all that were scored with another `key`."""
        place, own = list(self.grid).index(key), self._scores[setting].mean()
        others = (values for s, values in self._scores.items() if s[place] != setting[place])
        return not any(self._is_near(values.mean(), own) for values in others)

    def _has_long_drops(self) -> bool:
        return len(self._scenario.counted_slots) >= _LONG_DROP

    def _is_near(self, merit: float, best: float) -> bool:
        users = self._scenario.source.system.users
        return best - merit <= self._scenario.objective_metric.change_for(_NEGLIGIBLE, best, users)

    def _screened(self, settings: Sequence[Setting]) -> Job[Sequence[Setting]]:
        """Of many settings on a few long drops, those that do best in the first drop.

        With queues, one drop says too little.
        """
        scenario = self._scenario
        few_long_drops = self._has_long_drops() and 1 < len(self._numbers) < _FIRST_STAGE
        many = len(settings) > 2 * _FINALISTS
        if scenario.constraints or scenario.has_queues or not (few_long_drops and many):
            return settings
        merits = yield from self.merits([*map(self.values_at, settings)], self._numbers[:1])
        finalists = sorted(np.argsort(-merits.mean(1), kind="stable")[:_FINALISTS])
        return [settings[place] for place in finalists]


def drops_worth_a_slot(scenario: Scenario) -> int:
    """How many drops can be played together for little more than the cost of one."""
    source = scenario.source
    return _USERS_WORTH_A_SLOT // (source.system.users * source.rows_in_a_drop)


def side_by_side(
    entrants: Sequence[Entrant], numbers: Sequence[int], split: str, draw: Draw | None = None
) -> Job[list[Outcome]]:
    """The metrics of entrants that play the same drops."""
    decisions = len(numbers) * entrants[0].scenario.played_slots
    return (yield Team(partial(_outcomes_of, numbers, split, draw), entrants, decisions))


def _outcomes_of(
    numbers: Sequence[int],
    split: str,
    draw: Draw | None,
    entrants: Sequence[Entrant],
    advance: Advance,
) -> list[Outcome]:
    outcomes = [Outcome(len(numbers), keeps_slots=False) for _ in entrants]
    run(dict(enumerate(entrants)), numbers, split, dict(enumerate(outcomes)), advance, draw)
    return outcomes


def merits_of(outcomes: Sequence[Outcome], scenario: Scenario) -> np.ndarray:
    """[outcomes, terms], whose means rank them by the scenario's objective and constraints."""
    metric = scenario.objective_metric
    merits = np.stack([metric.merit(each.terms(metric.name)) for each in outcomes])
    # A drop with nothing to count favours no trial, and one that alone has no value is last.
    worst = np.nan_to_num(np.fmin.reduce(merits))
    merits = np.where(np.isnan(merits), worst, merits)
    excesses = [each.excess(scenario) for each in outcomes]
    return np.stack(list(map(ranking_merit, merits, excesses)))


def _behind(values: np.ndarray, leader: np.ndarray, confidence: float = 0.95) -> bool:
    """Whether the interval of the paired difference lies wholly below zero."""
    mean, interval = mean_interval(values - leader, confidence)
    return mean + (interval or 0) < 0
