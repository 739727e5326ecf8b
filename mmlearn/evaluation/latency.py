"""The time of one decision: a drop alone, as a base station meets it."""

from collections.abc import Mapping

import numpy as np

from mmlearn.cell.loop import Cell, own_draw
from mmlearn.cell.scenario import Scenario
from mmlearn.evaluation.entrant import Entrant
from mmlearn.evaluation.runner import KeptDraws, timed_decision

# Schedulers take turns this often, so that a slow spell of the machine meets them all.
_TURN = 20


def decision_times(
    scenario: Scenario, entrants: Mapping[str, Entrant], numbers: range
) -> dict[str, list[float]]:
    """The seconds that each scheduler takes for each of these test drops, checks included."""
    system = scenario.source.system
    times: dict[str, list[float]] = {name: [] for name in entrants}
    turn, rows = min(_TURN, scenario.source.batch_size), system.subcarriers
    for start in range(0, len(numbers), turn):
        batch = numbers[start : start + turn]
        draw = KeptDraws() if scenario.played_slots == 1 else own_draw
        for name, entrant in entrants.items():
            scheduler, seen = entrant.scheduler, Cell(entrant.scenario, batch, draw=draw).reset()
            alone = [seen[row : row + rows] for row in range(0, len(seen), rows)]
            # Its code and weights are then in the cache, as where nothing else runs.
            scheduler.decide(seen[-rows:].with_memory(None), system)
            times[name] += [timed_decision(scheduler, drop, system)[1] for drop in alone]
    return times


def summarise_times(seconds: list[float]) -> dict[str, float]:
    median, slowest = 1e3 * np.percentile(seconds, [50, 99])
    return {"ms_alone": float(median), "ms_alone_p99": float(slowest)}
