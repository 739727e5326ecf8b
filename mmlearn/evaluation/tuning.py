"""Choosing the parameters that were left open, on drops that they are not then scored on."""

import copy
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from mmlearn.evaluation.runner import Outcome, Scenario, run
from mmlearn.evaluation.scoring import AQNMScoring
from mmlearn.scheduler import Scheduler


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
    """Each scheduler at the best point of its whole grid, by AQNM on the tuning split."""
    probe = scenario.probe()
    trials: dict[tuple[str, int], Scheduler] = {}
    for name, scheduler in schedulers.items():
        if grid := scheduler.tuning_grid(probe, scenario.source.system):
            for index, values in enumerate(itertools.product(*grid.values())):
                trial = trials[name, index] = copy.copy(scheduler)
                vars(trial).update(zip(grid, values, strict=True))
    tuned = dict(schedulers)
    if trials:
        outcomes = {key: Outcome(len(numbers), scenario.fairness.slots) for key in trials}
        run(replace(scenario, scoring=AQNMScoring()), trials, numbers, "tuning", outcomes)
        objective = scenario.fairness.objective
        for name in {name for name, _ in trials}:
            own = [key for key in trials if key[0] == name]
            tuned[name] = trials[max(own, key=lambda k: outcomes[k].per_drop[objective].mean())]
    return tuned
