"""The one path of the data: drops -> knowledge -> scheduler -> rates on the true channel."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from mmlearn.cell.fairness import THROUGHPUT_FLOOR
from mmlearn.cell.scenario import Scenario
from mmlearn.cell.scoring import AQNMScoring, BussgangScoring, Scoring, scheduled_channel
from mmlearn.drops import Drops
from mmlearn.errors import InputError
from mmlearn.scheduler import Bound, Decision, Scheduler
from mmlearn.system import System

Key = TypeVar("Key")
# As `Scenario.slots`.
Draw = Callable[[Sequence[int], str], Iterable[tuple[Drops, Drops]]]

# How many channel elements the schedules that are scored in one call may hold.
_SCORED_ELEMENTS = 2**17
# A user's scoring may not expect an axis for the schedulers, so it gets them one by one.
_STACKING = (AQNMScoring, BussgangScoring)


class Outcome:
    """What one scheduler did on each drop.

    per_slot: `users` and `rates` [drops, slots, subcarriers, S], and `beams` and `candidates`
    where the scheduler gives them. per_drop: `sum_rate`, `scheduled` and other figures [drops].
    seconds: the time in the scheduler alone.
    """

    def __init__(self, drops: int, slots: int = 1, keeps_slots: bool = True) -> None:
        self.per_slot: dict[str, np.ndarray] = {}
        self.per_drop: dict[str, np.ndarray] = {}
        self.seconds = 0.0
        self.drops = drops
        self.slots = slots
        self.keeps_slots = keeps_slots

    def record_slot(self, rows: slice, slot: int, decision: Decision, rates: Tensor) -> None:
        """rates: [drops, subcarriers, S]."""
        for name, value in (decision._asdict() | {"rates": rates}).items():
            if value is not None:
                array = value.cpu().numpy().reshape(*rates.shape[:2], -1)
                if name not in self.per_slot:
                    shape = (self.drops, self.slots, *array.shape[1:])
                    self.per_slot[name] = np.empty(shape, array.dtype)
                self.per_slot[name][rows, slot] = array

    def record_drops(self, rows: slice, name: str, values: np.ndarray) -> None:
        if name not in self.per_drop:
            self.per_drop[name] = np.zeros(self.drops)
        self.per_drop[name][rows] = values


def run(
    scenario: Scenario,
    schedulers: Mapping[Key, Scheduler],
    numbers: Sequence[int],
    split: str,
    outcomes: Mapping[Key, Outcome],
    first_row: int = 0,
    advance: Callable[[int], object] = lambda count: None,
    draw: Draw | None = None,
) -> None:
    """Run every scheduler on the same drops, and fill `outcomes` from `first_row` on.

    `advance` is told how many slots of drops have been finished since its last call.
    `draw` stands in for the scenario's, for a caller that keeps drops.
    """
    source, fairness = scenario.source, scenario.fairness
    system = source.system
    runners = [(scheduler, outcomes[key]) for key, scheduler in schedulers.items()]
    for start in range(0, len(numbers), source.batch_size):
        batch = tuple(numbers[start : start + source.batch_size])
        rows = slice(first_row + start, first_row + start + len(batch))
        shape = (len(batch), len(runners), system.users)
        average = throughput = torch.zeros(shape, dtype=source.dtype, device=source.device)
        means: dict[str, Tensor] = {}
        for slot, (truth, known) in enumerate((draw or scenario.slots)(batch, split)):
            decisions = list(_decide(runners, truth, known, system, fairness.weights(average)))
            users = torch.stack([decision.users for decision in decisions], 1)
            users = users.unflatten(0, (-1, system.subcarriers))
            rates, figures = _score(scenario, truth, [*schedulers.values()], decisions, users >= 0)
            for index, (_, outcome) in enumerate(runners):
                if outcome.keeps_slots:
                    outcome.record_slot(rows, slot, decisions[index], rates[:, :, index])
            for name, value in figures.items():
                means[name] = means.get(name, 0) + value.cpu().double() / fairness.slots
            served = _by_user(users, rates, system.users)
            average = fairness.update(average, served)
            throughput = throughput + served / fairness.slots
            advance(len(batch))
        for name, value in (means | fairness.figures(throughput)).items():
            for (_, outcome), values in zip(runners, value.cpu().numpy().T, strict=True):
                outcome.record_drops(rows, name, values)


def seen_by(scheduler: Scheduler, truth: Drops, known: Drops) -> Drops:
    """A bound holds for the true channel, whatever the schedulers know of it."""
    return truth if isinstance(scheduler, Bound) else known


def timed_decision(scheduler: Scheduler, known: Drops, system: System) -> tuple[Decision, float]:
    """The decision, and the seconds that it took."""
    if "beamspace" in (*scheduler.needs, *scheduler.uses):
        # It is made on first use, which is no part of a decision.
        known = known.replace(beamspace=known.get("beamspace"))
    started = time.perf_counter()
    decision = scheduler.decide(known, system)
    if not decision.users.is_cpu:
        # Reading a result back waits for an accelerator to finish.
        decision.users[-1].tolist()
    return decision, time.perf_counter() - started


def _decide(
    runners: Sequence[tuple[Scheduler, Outcome]],
    truth: Drops,
    known: Drops,
    system: System,
    weights: Tensor | None,
) -> Iterator[Decision]:
    """weights: [drops, schedulers, K]."""
    if weights is not None:
        weights = weights.repeat_interleave(system.subcarriers, 0).transpose(0, 1).contiguous()
    for index, (scheduler, outcome) in enumerate(runners):
        own = seen_by(scheduler, truth, known)
        own = own if weights is None else own.replace(weights=weights[index])
        decision, seconds = timed_decision(scheduler, own, system)
        outcome.seconds += seconds
        yield decision


def _score(
    scenario: Scenario,
    truth: Drops,
    schedulers: Sequence[Scheduler],
    decisions: Sequence[Decision],
    present: Tensor,
) -> tuple[Tensor, dict[str, Tensor]]:
    """Rates shaped as `present`, [drops, subcarriers, schedulers, S], and figures of each drop."""
    system = scenario.source.system

    def scored(scoring: Scoring) -> dict[str, Tensor]:
        parts = list(_scored_parts(scoring, truth, schedulers, decisions, system))
        shape = (*present.shape[:2], -1, system.scheduled)
        return {
            name: torch.cat([part[name].reshape(shape) for part in parts], 2) * present
            for name in parts[0]
        }

    main = scored(scenario.scoring)
    rates = main.pop("rates")
    per_subcarrier = {"sum_rate": rates, "scheduled": present, "served": rates > THROUGHPUT_FLOOR}
    for scoring in scenario.also_score:
        per_subcarrier[f"sum_rate_{scoring.name}"] = scored(scoring)["rates"]
    figures = {name: v.sum((1, 3)) / system.subcarriers for name, v in per_subcarrier.items()}
    if not all(value.isfinite().all() for value in figures.values()):
        raise InputError(
            f"system.snr_db={system.snr_db} overflows: lower it, or set precision=double"
        )
    count = present.sum((1, 3)).clamp_min(1)
    return rates, figures | {name: value.sum((1, 3)) / count for name, value in main.items()}


def _scored_parts(
    scoring: Scoring,
    truth: Drops,
    schedulers: Sequence[Scheduler],
    decisions: Sequence[Decision],
    system: System,
) -> Iterator[dict[str, Tensor]]:
    """Each user's rate and other figures, for a few schedulers at a time, in order.

    With a few drops in each of many slots, a call for each scheduler would take most of the time.
    """
    elements = _SCORED_ELEMENTS if type(scoring) in _STACKING else 0
    most = elements // (len(truth) * system.scheduled * system.rf_chains)
    pairs = list(zip(schedulers, decisions, strict=True))
    plain = [decision.beams is None and not scheduler.scored_alone for scheduler, decision in pairs]
    stop = 0
    while (start := stop) < len(pairs):
        (scheduler, decision), stop = pairs[start], start + 1
        if isinstance(scheduler, Bound):
            yield {"rates": scheduler.rates(truth, decision.users, system)}
            continue
        while plain[start] and stop < min(len(pairs), start + most) and plain[stop]:
            stop += 1
        if stop > start + 1:
            decision = Decision(torch.stack([other.users for other in decisions[start:stop]], 1))
        channel = scheduled_channel(truth, decision, system)
        score = scoring.score(
            channel[..., None, :] if scheduler.scored_alone else channel, truth, system
        )
        yield score.per_user | {"rates": score.rates}


def _by_user(users: Tensor, rates: Tensor, count: int) -> Tensor:
    """Each user's rate [drops, schedulers, K], averaged over the band."""
    subcarriers = users.shape[1]
    users, rates = (values.transpose(1, 2).flatten(2) for values in (users, rates))
    served = rates.new_zeros(*users.shape[:2], count)
    return served.scatter_add_(2, users.clamp_min(0), rates / subcarriers)
