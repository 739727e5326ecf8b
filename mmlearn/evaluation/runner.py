"""Running schedulers side by side in cells, and keeping what they did."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np
from torch import Tensor

from mmlearn.cell.loop import Cell, Draw, SlotOutcome
from mmlearn.cell.scenario import Scenario
from mmlearn.core.drops import Decision, Deferred, Drops
from mmlearn.core.system import System
from mmlearn.data.csi import CSI
from mmlearn.data.knowledge import shared_knowledge
from mmlearn.scheduling.scheduler import Scheduler

Key = TypeVar("Key")


class Outcome:
    """What one scheduler did on each drop.

    per_slot: `users` and `rates` [drops, slots, subcarriers, S], and `beams`, `candidates`,
    `failed` and `queued_bits` where there are any.
    per_drop: `sum_rate`, `scheduled` and other figures [drops].
    per_seed: the same figures [seeds, drops], where this is the mean of several seeds.
    seconds: the time in the scheduler alone.
    """

    def __init__(self, drops: int, slots: int = 1, keeps_slots: bool = True) -> None:
        self.per_slot: dict[str, np.ndarray] = {}
        self.per_drop: dict[str, np.ndarray] = {}
        self.per_seed: dict[str, np.ndarray] = {}
        self.seconds = 0.0
        self.drops = drops
        self.slots = slots
        self.keeps_slots = keeps_slots

    def by_seed(self, name: str) -> np.ndarray:
        """A figure [seeds, drops]. A scheduler on its own is one seed."""
        return self.per_seed.get(name, self.per_drop[name][None])

    def record_slot(self, rows: slice, slot: int, values: Mapping[str, Tensor]) -> None:
        for name, value in values.items():
            array = value.cpu().numpy()
            if name not in self.per_slot:
                shape = (self.drops, self.slots, *array.shape[1:])
                self.per_slot[name] = np.empty(shape, array.dtype)
            self.per_slot[name][rows, slot] = array

    def record_queues(self, slot: int, backlog: Tensor) -> None:
        """Of the first drop only, for its timeline."""
        if slot == 0:
            self.per_slot["queued_bits"] = np.empty((1, self.slots, 1, len(backlog)), np.float32)
        self.per_slot["queued_bits"][0, slot, 0] = backlog.numpy()

    def record_drops(self, rows: slice, name: str, values: np.ndarray) -> None:
        if name not in self.per_drop:
            self.per_drop[name] = np.zeros(self.drops)
        self.per_drop[name][rows] = values


class KeptDraws:
    """A `Draw` for scenarios with one source, which draws and observes each batch only once.

    all_beams: whether `beamspace`, the largest field, is kept too.
    """

    def __init__(self, all_beams: bool = True) -> None:
        self._lean = {} if all_beams else {"beamspace": None}
        self._kept: dict[tuple, tuple[CSI, list[tuple[Drops, Drops | None]]]] = {}

    def __call__(
        self, scenario: Scenario, numbers: Sequence[int], split: str
    ) -> Iterator[tuple[Drops, Drops | None]]:
        if (numbers, split) not in self._kept:
            slots = [
                (
                    truth.replace(channel=truth.channel, **self._lean),
                    known and known.replace(**self._lean),
                )
                for truth, known in scenario.draw_slots(numbers, split)
            ]
            self._kept[numbers, split] = (scenario.csi, slots)
        csi, slots = self._kept[numbers, split]
        for truth, known in slots:
            yield truth, known if csi is scenario.csi else shared_knowledge(scenario.csi, truth)


def run(
    scenario: Scenario,
    schedulers: Mapping[Key, Scheduler],
    numbers: Sequence[int],
    split: str,
    outcomes: Mapping[Key, Outcome],
    first_row: int = 0,
    advance: Callable[[float], object] = lambda count: None,
    draw: Draw | None = None,
) -> None:
    """Run every scheduler on the same drops, and fill `outcomes` from `first_row` on.

    `advance` is told how many slots of drops have been finished since its last call.
    """
    # A bound has a scenario, and so a cell, of its own.
    teams: dict[int, tuple[Scenario, list[Key]]] = {id(scenario): (scenario, [])}
    for key, scheduler in schedulers.items():
        own = scheduler._scenario_to_run_in(scenario)
        teams.setdefault(id(own), (own, []))[1].append(key)
    playing = [team for team in teams.values() if team[1]]
    for start in range(0, len(numbers), scenario.source.batch_size):
        batch = numbers[start : start + scenario.source.batch_size]
        rows = slice(first_row + start, first_row + start + len(batch))
        shared = draw or (KeptDraws() if scenario.slots == 1 else Scenario.draw_slots)
        for place, (own, keys) in enumerate(playing):
            cell = Cell(own, batch, split, copies=len(keys), draw=shared)
            for _ in _play(cell, [(schedulers[key], outcomes[key]) for key in keys], rows):
                advance(0 if place else len(batch))


def _play(cell: Cell, players: Sequence[tuple[Scheduler, Outcome]], rows: slice) -> Iterator[None]:
    """Drive a cell to its end, with a pause after each slot."""
    known = cell.reset_all()
    while not cell.done:
        slot, decisions = cell.slot, []
        for (scheduler, outcome), own in zip(players, known, strict=True):
            decision, seconds = timed_decision(scheduler, own, cell.system)
            decisions.append(decision)
            outcome.seconds += seconds
        backlog = cell.queues.backlog if cell.queues and rows.start == 0 else None
        known, result = cell.step_all(decisions)
        for copy, (_, outcome) in enumerate(players):
            if outcome.keeps_slots:
                own_result = SlotOutcome(*(values[copy] for values in result))
                outcome.record_slot(rows, slot, _arrays_of(cell, decisions[copy], own_result))
                if backlog is not None:
                    outcome.record_queues(slot, backlog[copy, 0])
        yield
    for name, figure in cell.figures().items():
        for (_, outcome), values in zip(players, figure.cpu().numpy(), strict=True):
            outcome.record_drops(rows, name, values)


def _arrays_of(cell: Cell, decision: Decision, result: SlotOutcome) -> dict[str, Tensor]:
    """What is kept of a slot, each [drops, subcarriers, ...]."""
    kept = decision._asdict() | {"users": result.users, "rates": result.rates}
    kept |= {"failed": result.failed} if cell.scenario.link.adapts else {}
    return {n: v.reshape(*result.rates.shape[:2], -1) for n, v in kept.items() if v is not None}


def timed_decision(scheduler: Scheduler, known: Drops, system: System) -> tuple[Decision, float]:
    """The decision, and the seconds that it took."""
    for name in (*scheduler.needs, *scheduler.uses):
        # Making a field on its first use is no part of a decision.
        if isinstance(known._fields.get(name), Deferred):
            known.get(name)
    started = time.perf_counter()
    decision = scheduler.decide(known, system)
    if not decision.users.is_cpu:
        # Reading a result back waits for an accelerator to finish.
        decision.users[-1].tolist()
    return decision, time.perf_counter() - started
