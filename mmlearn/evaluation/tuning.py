"""Choosing the parameters that were left open, on drops that they are not then scored on.

A setting is one value for each key of a grid. Every combination of all the keys would be too many,
so the keys take turns, as their `Choices` say. A scheduler's own come first, and then the built-in
ones in the order of `Turn`. Rounds of turns go on until one has nothing new to try.

Only the first round runs CMA-ES, and goes outward from the end of a list. A key whose best value is
still at an end is named in the entrant's `at_edge`, which becomes a note.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mmlearn.cell.loop import Draw, own_draw
from mmlearn.cell.scenario import Scenario
from mmlearn.core.choices import Choices
from mmlearn.evaluation.entrant import Entrant
from mmlearn.evaluation.evolution import GENERATIONS, POPULATION, Search
from mmlearn.evaluation.jobs import Advance, Job, Task, finish_here, result_of
from mmlearn.evaluation.race import Race, Setting, drops_worth_a_slot
from mmlearn.evaluation.runner import KeptDraws
from mmlearn.scheduling.scheduler import Scheduler

# A search goes at most this many steps past the end of a list.
_MOST_STEPS_OUTWARD = 4
# Tuning drops are kept between trials while they hold no more channel elements than this.
_KEPT_ELEMENTS = 2**24


class Fold(NamedTuple):
    """The drops numbered `test` are scored with parameters chosen on those numbered `tuning`."""

    test: range
    tuning: Sequence[int]


def default_tuning_drops(scenario: Scenario) -> int:
    """128 decisions, but at least 4 drops however large each is, or 2 if it has several cells."""
    least = 4 if scenario.source.channels.cells_in_a_layout == 1 else 2
    # A slot of a few small drops costs hardly more than a slot of one.
    least = max(least, drops_worth_a_slot(scenario))
    # A long warm-up may make a few counted decisions dear, so all the played ones are bounded too.
    of_one_row = min(128 // scenario.slots, 50 * 128 // scenario.played_slots)
    return max(least, of_one_row // scenario.source.rows_in_a_drop)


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
    scenario: Scenario, entrants: Mapping[str, Entrant], numbers: Sequence[int]
) -> dict[str, Entrant]:
    """Each entrant at its best setting on these tuning drops, by the scoring's closed form."""
    return finish_here(tuning_job(scenario, entrants, numbers), label=None)


def tuning_job(
    scenario: Scenario, entrants: Mapping[str, Entrant], numbers: Sequence[int]
) -> Job[dict[str, Entrant]]:
    """`tune`, with a task for each entrant that has something to tune."""
    tuned = dict(entrants)
    if not numbers:
        return tuned
    simple = scenario.simplified()
    draw = _tuning_draw(simple, [entrant.scheduler for entrant in entrants.values()], len(numbers))
    tasks = {}
    for name, entrant in entrants.items():
        if grid := entrant.grid():
            search = partial(_search, entrant.moved_to(simple), grid, numbers, draw)
            decisions = settings_in_a_round(grid) * len(numbers) * scenario.played_slots
            # In one slot, drawing the drops again in each worker would cost what sharing gains.
            work = search() if scenario.played_slots > 1 else partial(_in_one_go, search)
            tasks[name] = Task(work, decisions, f"tuning {name}")
    found = yield list(tasks.values())
    for name, (values, at_edge) in zip(tasks, found, strict=True):
        tuned[name] = replace(entrants[name].at(values), at_edge=at_edge)
    return tuned


def _in_one_go(search: Callable[[], Job[Any]], advance: Advance) -> Any:
    return result_of(search(), advance)


def _search(
    entrant: Entrant, grid: Mapping[str, Choices], numbers: Sequence[int], draw: Draw
) -> Job[tuple[dict[str, Any], tuple[str, ...]]]:
    """The best value of each key, and the keys whose best is at the end of what could be tried."""
    race = Race(entrant, grid, numbers, draw)
    best = yield from _best(race)
    at_edge = [key for key in grid if _step_outward(race, best, key) is not None]
    return race.values_at(best), tuple(at_edge)


def settings_in_a_round(grid: Mapping[str, Choices]) -> int:
    def in_turn(turn: Sequence[Choices]) -> int:
        if any(values.spread for values in turn):
            # A generation plays about half as many drops as a listed setting.
            return GENERATIONS * POPULATION // 2
        return math.prod(map(len, turn))

    return sum(in_turn([grid[key] for key in keys]) for keys in _turns(grid))


def tuning_bytes(grid: Mapping[str, Choices], drops: int) -> int:
    """What `tune` holds for one scheduler: a few numbers for each drop and setting of a round."""
    return 64 * drops * max(1, settings_in_a_round(grid))


def _turns(grid: Mapping[str, Choices]) -> list[list[str]]:
    turns = sorted({values.turn for values in grid.values()})
    return [[key for key, values in grid.items() if values.turn == turn] for turn in turns]


def _tuning_draw(scenario: Scenario, schedulers: Iterable[Scheduler], drops: int) -> Draw:
    system = scenario.source.seen_system
    all_beams = any("beamspace" in (*s.needs, *s.uses) for s in schedulers)
    rows = drops * scenario.played_slots * scenario.source.rows_in_a_drop
    elements = rows * system.users * (system.rf_chains + all_beams * system.antennas)
    return own_draw if elements > _KEPT_ELEMENTS else KeptDraws(all_beams)


def _best(race: Race) -> Job[Setting]:
    """Each turn tries its keys, with the others at their best so far, until nothing is new."""
    grid, current = race.grid, (0,) * len(race.grid)
    tried: set[Setting] = set()

    def leader_after(settings: Iterable[Setting], risky: bool) -> Job[Setting]:
        new = [setting for setting in dict.fromkeys(settings) if setting not in tried]
        tried.update(new)
        yield from race.enter(new)
        if risky:
            yield from race.keep_proven(new, current)
        return race.cheapest_of_the_best()

    for done in itertools.count():
        before = len(tried)
        for turn in _turns(grid):
            keys = [key for key in turn if done < grid[key].rounds]
            real = [key for key in keys if grid[key].spread]
            listed, risky = [k for k in keys if k not in real], any(grid[k].risky for k in keys)
            if real and not done:
                evolved = yield from _evolved(race, current, real)
                current = yield from leader_after([current, evolved], risky)
            places = [
                range(len(values)) if key in listed else [place]
                for (key, values), place in zip(grid.items(), current, strict=True)
            ]
            current = yield from leader_after(itertools.product(*places), risky)
            for key in listed if not done else ():
                for _ in range(_MOST_STEPS_OUTWARD * bool(grid[key].limits)):
                    if (further := _step_outward(race, current, key)) is None:
                        break
                    outer = race.changed(current, {key: further})
                    current = yield from leader_after([outer], risky)
        if len(tried) == before:
            break
    return current


def _step_outward(race: Race, setting: Setting, key: str) -> float | None:
    """The next value past the end of a key's list, if the setting's is there and does best.

    None if it is not, if it is at a limit, or if the values are not a scale of numbers.
    """
    values, value = race.grid[key], race.values_at(setting)[key]
    numbers = all(isinstance(each, Real) and not isinstance(each, bool) for each in values)
    if values.spread or not numbers or len(values) < 3 or math.isinf(value):
        return None
    low, high = values.limits or (-math.inf, math.inf)
    ascending = sorted(values)
    inward = {ascending[0]: ascending[1], ascending[-1]: ascending[-2]}.get(value)
    if inward is None or not low < value < high or not race.beats_the_others(setting, key):
        return None
    # Steps double. Towards a limit they go halfway, and counts stay whole.
    further = value + 2 * (value - inward)
    if not low <= further <= high:
        limit = low if further < low else high
        whole = all(float(each).is_integer() for each in values if math.isfinite(each))
        further = limit if whole else (value + limit) / 2
    return further if isinstance(further, int) else float(f"{further:.6g}")


def _evolved(race: Race, start: Setting, keys: Sequence[str]) -> Job[Setting]:
    """The centre that CMA-ES reaches from `start`, moving these keys together."""
    first = race.values_at(start)
    spreads = [np.array(race.grid[key].spread, float, ndmin=1) for key in keys]
    ends = np.cumsum([len(spread) for spread in spreads])

    def values_at(point: np.ndarray) -> dict[str, Any]:
        values = {}
        for key, spread, own in zip(keys, spreads, np.split(point, ends[:-1]), strict=True):
            # Three decimals read well in a table, but a small constant needs more.
            decimals = max(3, 1 - math.floor(math.log10(abs(spread).max())))
            limits = race.grid[key].limits or (-math.inf, math.inf)
            numbers = own.round(decimals).clip(*limits).tolist()
            values[key] = tuple(numbers) if np.ndim(first[key]) else numbers[0]
        return values

    search = Search(np.hstack([first[key] for key in keys]), np.hstack(spreads), POPULATION)
    for generation in range(race.generations):
        trials = [first | values_at(each) for each in search.candidates]
        search.tell((yield from race.merits_in_generation(trials, generation)))
    return race.changed(start, values_at(search.centre))
