"""Running schedulers side by side in cells, timing them, and keeping what they did."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np
from torch import Tensor

from mmlearn.cell.constraints import total_excess
from mmlearn.cell.loop import Cell, Draw, own_draw
from mmlearn.cell.metrics.samples import Sample
from mmlearn.cell.queues import ENDLESS_BITS
from mmlearn.cell.scenario import Scenario
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.core.parts import is_built_in
from mmlearn.core.system import System
from mmlearn.csi.base import CSI
from mmlearn.csi.knowledge import shared_knowledge
from mmlearn.evaluation.blocks import OUTPUT, block_arrays
from mmlearn.evaluation.entrant import Entrant
from mmlearn.evaluation.statistics import terms_of
from mmlearn.scheduling.scheduler import Scheduler
from mmlearn.scheduling.wrapper import innermost

Key = TypeVar("Key")
# Schedulers take turns at being timed, so that a slow spell of the machine meets them all.
_DROPS_IN_A_TURN = 20


class Outcome:
    """What one scheduler did on each drop.

    per_slot: `users` and `rates` [drops, slots, subcarriers, S], and `beams`, `candidates`,
    `failed` and `queued_bits` where there are any. A layout's cells stand for the subcarriers.
    per_drop: `sum_rate`, `scheduled` and the other metrics [drops]. NaN is no value.
    user_goodput: [drops, users], where a drop has several slots.
    samples: those of the pooled metrics, of which `per_drop` has only each drop's own value.
    seeds: the outcomes of several seeds, where this is their mean.
    drift: [drops], as `Cell.drift` gives it.
    seconds: the time in the scheduler alone, for one cell of each drop.
    outputs: the names of all that its decisions gave. unread_outputs: those that no part read.
    keeps_slots: whether there is a `per_slot` at all. traces: whether it holds `block_arrays` too.
    """

    def __init__(
        self, drops: int, slots: int = 1, keeps_slots: bool = True, traces: bool = False
    ) -> None:
        self.per_slot: dict[str, np.ndarray] = {}
        self.per_drop: dict[str, np.ndarray] = {}
        self.samples: dict[str, Sample] = {}
        self.seeds: Sequence[Outcome] = ()
        self.seconds = 0.0
        self.outputs: set[str] = set()
        self.unread_outputs: set[str] = set()
        self.drift = np.full(drops, np.nan)
        self.drops = drops
        self.slots = slots
        self.keeps_slots, self.traces = keeps_slots, traces
        self.user_goodput: np.ndarray | None = None

    def value(self, name: str) -> float:
        """A metric over all the drops, as a mean over any seeds. It is NaN if no drop has it."""
        if self.seeds:
            return float(np.mean([seed.value(name) for seed in self.seeds]))
        if name in self.samples:
            return self.samples[name].overall()
        values = self.per_drop[name][~np.isnan(self.per_drop[name])]
        return float(values.mean()) if len(values) else np.nan

    def excess(self, scenario: Scenario) -> float:
        """By how much its metrics miss the scenario's constraints. 0 if they meet them all."""
        means = {name: self.value(name) for name in scenario.constraints}
        return total_excess(scenario.constrained_metrics, means)

    def terms(self, name: str) -> np.ndarray:
        """Numbers whose mean is a metric's `value`, and whose spread gives its interval."""
        return terms_of(self.samples[name]) if name in self.samples else self.per_drop[name]

    def by_seed(self, name: str) -> np.ndarray:
        """A metric's `terms`, as [seeds, terms]. A scheduler on its own is one seed."""
        return np.stack([seed.terms(name) for seed in self.seeds or [self]])

    @classmethod
    def joined(cls, parts: Sequence["Outcome"]) -> "Outcome":
        """One outcome from those of consecutive drops."""
        first = parts[0]
        whole = cls(sum(part.drops for part in parts), first.slots, traces=first.traces)
        whole.seconds = sum(part.seconds for part in parts)
        whole.outputs = {name for part in parts for name in part.outputs}
        whole.unread_outputs = {name for part in parts for name in part.unread_outputs}
        whole.drift = np.concatenate([part.drift for part in parts])
        whole.per_drop = _joined([part.per_drop for part in parts])
        whole.samples = {n: Sample.joined([p.samples[n] for p in parts]) for n in first.samples}
        whole.per_slot = _joined([part.per_slot for part in parts])
        if "queued_bits" in first.per_slot:
            whole.per_slot["queued_bits"] = first.per_slot["queued_bits"]
        goodputs = [part.user_goodput for part in parts if part.user_goodput is not None]
        whole.user_goodput = np.concatenate(goodputs) if goodputs else None
        return whole

    def record_slot(self, rows: slice, slot: int, values: Mapping[str, Tensor]) -> None:
        for name, value in values.items():
            array = value.cpu().numpy()
            if name not in self.per_slot:
                shape = (self.drops, self.slots, *array.shape[1:])
                self.per_slot[name] = _absent(shape, array.dtype)
            self.per_slot[name][rows, slot] = array

    def record_queues(self, slot: int, backlog: Tensor) -> None:
        """Of the first drop only, for its timeline. A full buffer is shown as empty."""
        if slot == 0:
            self.per_slot["queued_bits"] = np.empty((1, self.slots, 1, len(backlog)), np.float32)
        self.per_slot["queued_bits"][0, slot, 0] = backlog.cpu().numpy()

    def record_drops(self, rows: slice, name: str, values: np.ndarray) -> None:
        if name not in self.per_drop:
            self.per_drop[name] = np.zeros(self.drops)
        self.per_drop[name][rows] = np.where(np.isfinite(values), values, np.nan)

    def record_sample(self, rows: slice, name: str, sample: Sample) -> None:
        """The batches must come in order."""
        self.samples[name] = Sample.joined([self.samples[name], sample]) if rows.start else sample

    def record_users(self, rows: slice, goodput: np.ndarray) -> None:
        if self.user_goodput is None:
            self.user_goodput = np.zeros((self.drops, goodput.shape[1]))
        self.user_goodput[rows] = goodput


def _joined(parts: Sequence[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    joined = {}
    for name, like in {name: values for part in parts for name, values in part.items()}.items():
        pieces = []
        for part in parts:
            shape = (len(next(iter(part.values()))), *like.shape[1:])
            pieces.append(part[name] if name in part else _absent(shape, like.dtype))
        joined[name] = np.concatenate(pieces)
    return joined


def _absent(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """For what a scheduler gives in only some slots or drops."""
    return np.full(shape, np.nan if dtype.kind == "f" else 0, dtype)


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
    entrants: Mapping[Key, Entrant],
    numbers: Sequence[int],
    split: str,
    outcomes: Mapping[Key, Outcome],
    advance: Callable[[float], object] = lambda count: None,
    draw: Draw | None = None,
) -> None:
    """Run every entrant on the same drops, and fill `outcomes`.

    `advance` is told how many decisions, one for each entrant, drop and slot, have been made.
    """
    # Those who share a scenario share a cell. A bound has its own, and comes last.
    teams: dict[int, list[Key]] = {}
    for key in sorted(entrants, key=lambda key: entrants[key].scheduler.scored_alone):
        teams.setdefault(id(entrants[key].scenario), []).append(key)
    first = next(iter(entrants.values())).scenario
    for start in range(0, len(numbers), first.source.batch_size):
        batch = numbers[start : start + first.source.batch_size]
        rows = slice(start, start + len(batch))
        shared = draw or (KeptDraws() if first.played_slots == 1 else own_draw)
        for keys in teams.values():
            team = [entrants[key] for key in keys]
            settings = [entrant.link_settings for entrant in team]
            cell = Cell(
                team[0].scenario,
                batch,
                split,
                copies=len(team),
                draw=shared,
                link_settings=settings,
            )
            for _ in _play(cell, [(entrants[k].scheduler, outcomes[k]) for k in keys], rows):
                advance(len(batch) * len(team))


def _play(cell: Cell, players: Sequence[tuple[Scheduler, Outcome]], rows: slice) -> Iterator[None]:
    """Drive a cell to its end, with a pause after each slot. Nothing is kept of the warm-up."""
    known = cell.reset_all()
    for _ in range(cell.scenario.warm_up_slots):
        pairs = zip(players, known, strict=True)
        known, _ = cell.step_all([timed_decision(s, own, cell.system)[0] for (s, _), own in pairs])
        yield
    while not cell.done:
        decisions = []
        for (scheduler, outcome), own in zip(players, known, strict=True):
            decision, seconds = timed_decision(scheduler, own, cell.system)
            decisions.append(decision)
            outcome.seconds += seconds / cell.scenario.source.channels.cells_in_a_layout
        known, _ = cell.step_all(decisions)
        for copy, (_, outcome) in enumerate(players):
            if outcome.keeps_slots:
                _keep_slot(cell, copy, decisions[copy], outcome, rows)
        yield
    counted = len(cell.scenario.counted_slots)
    drift = cell.drift().numpy() if counted > 1 and players[0][1].keeps_slots else None
    figures, goodputs = cell.figures(), cell.user_goodputs().cpu().numpy()
    samples = cell.samples()
    for copy, (_, outcome) in enumerate(players):
        for name, copies in samples.items():
            outcome.record_sample(rows, name, copies[copy])
        for name, values in figures.items():
            outcome.record_drops(rows, name, values[copy].numpy())
        if drift is not None:
            outcome.drift[rows] = drift[copy]
        if outcome.keeps_slots and outcome.slots > 1:
            outcome.record_users(rows, goodputs[copy])


def _keep_slot(cell: Cell, copy: int, decision: Decision, outcome: Outcome, rows: slice) -> None:
    """Record what one copy of the cell did in the last slot, as [drops, subcarriers, ...]."""
    slot, drops = cell.last_slot, rows.stop - rows.start
    cells = drops * cell.scenario.source.channels.cells_in_a_layout
    own = slice(copy * cells, (copy + 1) * cells)
    blocks = {"users": slot.users, "rates": slot.rates}
    blocks |= {"failed": slot.failed} if cell.scenario.link.adapts else {}
    blocks |= block_arrays(slot) if outcome.traces else {}
    kept = decision.picks() | {name: values[own] for name, values in blocks.items()}
    if outputs := decision.outputs:
        outcome.outputs |= outputs.keys()
        outcome.unread_outputs |= outputs.keys() & slot.outputs.unread
        kept |= {OUTPUT + name: x.float() for name, x in outputs.items() if outcome.traces}
    shape = (drops, cell.scenario.source.rows_in_a_drop, -1)
    place = slot.slot - cell.scenario.warm_up_slots
    outcome.record_slot(
        rows, place, {n: v.reshape(shape) for n, v in kept.items() if v is not None}
    )
    if slot.backlog is not None and rows.start == 0:
        outcome.record_queues(place, slot.backlog[own.start] % ENDLESS_BITS)


def timed_decision(scheduler: Scheduler, known: Drops, system: System) -> tuple[Decision, float]:
    """The decision, and the seconds that it took."""
    # Making a field on its first use is no part of a decision.
    declared = known.only((*scheduler.needs, *scheduler.uses))
    if not (is_built_in(scheduler) and is_built_in(innermost(scheduler))):
        # With exact knowledge the fields are the truth itself, which no work in place may change.
        own = {name: getattr(declared, name).clone() for name in declared.held_fields}
        known = known.replace(**own)
    started = time.perf_counter()
    decision = scheduler.decide(known, system)
    if not decision.users.is_cpu:
        # Reading a result back waits for an accelerator to finish.
        decision.users[-1].tolist()
    return decision, time.perf_counter() - started


def decision_times(
    scenario: Scenario, entrants: Mapping[str, Entrant], numbers: range
) -> dict[str, list[float]]:
    """The seconds that each scheduler takes for each of these test drops, checks included.

    Each drop is decided alone, as a base station meets it.
    """
    system = scenario.source.system
    times: dict[str, list[float]] = {name: [] for name in entrants}
    turn, rows = min(_DROPS_IN_A_TURN, scenario.source.batch_size), system.subcarriers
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
