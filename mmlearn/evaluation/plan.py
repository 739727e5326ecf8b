"""A fair comparison at one operating point: check, tune, run, summarise."""

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from functools import partial

import numpy as np

from mmlearn.cell.air.base import Air
from mmlearn.cell.arrivals import require_room
from mmlearn.cell.load import offered_load, unmeasurable
from mmlearn.cell.metrics.rates import BlockMean
from mmlearn.cell.rehearsal import rehearse
from mmlearn.cell.scenario import Scenario
from mmlearn.core.backend import BACKENDS
from mmlearn.core.errors import (
    InputError,
    InputWarning,
    require_boolean,
    require_choice,
    require_integer,
    require_memory,
)
from mmlearn.core.parts import departs_from, is_built_in
from mmlearn.csi.knowledge import channel_warnings
from mmlearn.evaluation import findings
from mmlearn.evaluation.blocks import BYTES_A_BLOCK
from mmlearn.evaluation.described import descriptions
from mmlearn.evaluation.entrant import Entrant, enter, snapshot, warmed_for
from mmlearn.evaluation.feasibility import excess_of
from mmlearn.evaluation.latency import decision_times, summarise_times
from mmlearn.evaluation.layouts import layout_arrays, layout_notes
from mmlearn.evaluation.runner import Outcome, run
from mmlearn.evaluation.seeds import Seeds, mean_of_seeds, members_of
from mmlearn.evaluation.sharing import parts_of, rough_seconds
from mmlearn.evaluation.statistics import (
    Row,
    parameters_used,
    summarise,
    without_intervals,
)
from mmlearn.evaluation.tuning import (
    Fold,
    default_tuning_drops,
    plan_folds,
    searches,
    settings_in_a_round,
    tuning_bytes,
)
from mmlearn.evaluation.workers import Advance, Job, Task, finish_here
from mmlearn.readers.files.fingerprint import overlaps
from mmlearn.scheduling.scheduler import Scheduler

DEFAULT_DROPS = 1000
_DEFAULT_DROPS_OVER_TIME = 32
_LEAST_LAYOUTS = 4
# A pick is kept with its rate and its count of candidates, and copied when it is summarised.
_BYTES_A_PICK = 32
# About how many times as long a scheduler takes without a kernel.
_TORCH_IS_SLOWER = 4
UNDER_LOAD = (
    "ms/drop was measured while several workers shared the machine. Set workers=1 or timed_drops "
    "for times to quote."
)
_TWO_SEEDS = (
    "two seeds say little about their spread, so an interval may be wide enough to reach the best "
    "row from far behind. Train at least three."
)
_ONE_DROP = (
    "Every drop is the same drop, so no interval is given, and open parameters are tuned on the "
    "drop that they are scored on."
)


@dataclass(frozen=True)
class Results:
    """What a plan's run gives. `Comparison` explains the fields."""

    rows: list[Row]
    arrays: dict[str, np.ndarray]
    left_out: dict[str, str]
    notes: list[str] = field(default_factory=list)


class ComparisonPlan:
    """A comparison that has passed every check, and has not run yet."""

    def __init__(
        self,
        schedulers: Mapping[str, Scheduler | Seeds],
        scenario: Scenario,
        drops: int | None = None,
        tuning_drops: int | None = None,
        reference: str = "greedy",
        backend: str = "auto",
        timed_drops: int = 0,
        trace: bool = False,
    ) -> None:
        rows = {name: members_of(name, given) for name, given in schedulers.items()}
        scenario = warmed_for([each for row in rows.values() for each in row.values()], scenario)
        system, channels = scenario.source.system, scenario.source.channels
        available = channels.drop_count
        self.drops = (available or _usual_drops(scenario)) if drops is None else drops
        require_integer("drops", self.drops)
        if available is not None and self.drops > available:
            raise InputError(f"drops is {self.drops}, but the file has only {available}")
        if tuning_drops is None:
            tuning_drops = default_tuning_drops(scenario)
        require_integer("tuning_drops", tuning_drops)
        require_integer("timed_drops", timed_drops, 0)
        require_choice("backend", backend, BACKENDS)
        require_boolean("trace", trace)
        self.scenario, self.trace = scenario, trace
        self.reference = reference
        self.timed_drops = timed_drops
        self.folds = plan_folds(self.drops, tuning_drops, available)
        self.left_out: dict[str, str] = {}
        self.entrants: dict[str, Entrant] = {}
        # For each row, the keys of its entrants: its own name, or one for each seed.
        self.members: dict[str, list[str]] = {}
        self._admit(rows, backend)
        self._check_memory(min(tuning_drops, available or tuning_drops))
        load, doubts = offered_load(scenario, "test", range(self.drops))
        for fold in self.folds:
            # Tuning needs packets to count, too.
            offered_load(scenario, "tuning", fold.tuning)
        self._unmeasurable = unmeasurable(scenario, range(self.drops))
        rehearse(scenario)
        # A fault in these should show now, and not once the slots have been played.
        descriptions(scenario.all_metrics.values())
        self._about_the_csi = dict(scenario.csi.describe(scenario.source.seen_system))
        self._one_drop = channels.repeats_one_drop(system)
        self.warnings = channel_warnings(scenario.source, scenario.csi, scenario.played_slots)
        self.warnings += doubts
        if scenario.source.beams_follow_gains and not scenario.csi.hands_over_the_truth:
            self.warnings.append(
                f"beams={scenario.source.beams} chooses the beams by the true channel, whatever "
                f"csi={scenario.csi.name} hides."
            )
        self.notes = [
            *channels.notes(system),
            *layout_notes(scenario.source, range(self.drops)),
            *_warm_up_notes(scenario),
            *load,
            *(f"{name} is left out: {reason}." for name, reason in self.left_out.items()),
            *self._remarks(),
            *self._about_the_reference(),
            *(f"Warning: {warning}" for warning in self.warnings),
            *([_ONE_DROP] if self._one_drop else []),
        ]

    def _admit(self, rows: Mapping[str, Mapping[str, Scheduler]], backend: str) -> None:
        for name, members in rows.items():
            for key in (members.keys() - {name}) & rows.keys():
                raise InputError(f"{key} is the name of a seed of {name}: choose another")
        everyone = {key: each for members in rows.values() for key, each in members.items()}
        entrants = enter(everyone, self.scenario, backend)
        for name, members in rows.items():
            obstacles = (self._obstacle(entrants[key]) for key in members)
            if reason := next(filter(None, obstacles), None):
                self.left_out[name] = reason
            else:
                self.members[name] = list(members)
        admitted = [key for keys in self.members.values() for key in keys]
        choosers = [key for key in admitted if "beamspace" in entrants[key].scheduler.needs]
        for name, keys in list(self.members.items()) if choosers else ():
            if (first := entrants[keys[0]].scheduler).scored_alone and is_built_in(first):
                del self.members[name]
                reason = f"it holds on the given beams, and {choosers[0]} chooses its own"
                self.left_out[name] = reason
        self.entrants = {key: entrants[key] for keys in self.members.values() for key in keys}
        if not self.entrants:
            reasons = "; ".join(f"scheduler={n}: {reason}" for n, reason in self.left_out.items())
            raise InputError(f"no scheduler can run. {reasons}")
        for entrant in self.entrants.values():
            # This refuses a back end that cannot take such drops.
            entrant.backend()

    def _remarks(self) -> list[str]:
        about: dict[str, list[str]] = {}
        for name, entrant in self.entrants.items():
            for remark in entrant.scheduler.remarks_for_row(self.scenario):
                about.setdefault(remark, []).append(str(name))
        if pairs := [str(name) for name, keys in self.members.items() if len(keys) == 2]:
            about[_TWO_SEEDS] = pairs
        return [f"{', '.join(names)}: {remark}" for remark, names in about.items()]

    def _about_the_reference(self) -> list[str]:
        """The default reference need not take part, and one row has nothing to be paired with."""
        if self.reference in (*self.members, "greedy", None) or len(self.members) == 1:
            return []
        return [f"No row is named {self.reference}, so no differences are taken from it."]

    def _obstacle(self, entrant: Entrant) -> str | None:
        if reason := entrant.obstacle():
            return reason
        if not self.folds[0].tuning:
            grid = entrant.grid()
            if keys := [f"scheduler.{key}" for key, values in grid.items() if not values.optional]:
                return f"one drop leaves none to tune on; set {', '.join(keys)}"
        trained_on = entrant.scheduler.trained_on
        if trained_on and overlaps(trained_on, self.scenario.source.channels.fingerprint()):
            return (
                "it was trained or validated on these drops. Give training and evaluation separate "
                "parts, such as 'channel.portion=[0,0.8]' and 'channel.portion=[0.8,1]'"
            )
        return None

    def _check_memory(self, tuning_drops: int) -> None:
        scenario, entrants = self.scenario, self.entrants.values()
        system, slots = scenario.source.system, int(scenario.slots)
        rows = self.drops * scenario.source.rows_in_a_drop
        picks = rows * slots * system.scheduled * len(entrants)
        key = "slots" if scenario.sets_slots else "fairness.slots"
        cause = f"drops={self.drops}" + (f" with {key}={slots}" if slots > 1 else "")
        kept, each = (
            ("trace", _BYTES_A_PICK + BYTES_A_BLOCK) if self.trace else ("picks", _BYTES_A_PICK)
        )
        require_memory(f"keeping the {kept} of {cause}", each * picks)
        for entrant in entrants:
            require_memory(
                f"tuning_drops={tuning_drops}", tuning_bytes(entrant.grid(), tuning_drops)
            )
        if scenario.has_queues:
            cells = scenario.source.channels.cells_in_a_layout
            at_once = cells * min(self.drops, scenario.source.batch_size)
            require_room(scenario.traffic, system, scenario.played_slots, at_once, len(entrants))

    @property
    def decisions(self) -> int:
        """About how many a run makes, with one round of tuning."""
        return sum(self._decisions_of(entrant) for entrant in self.entrants.values())

    @property
    def seconds(self) -> float:
        """Very roughly, how long a run takes in one process."""
        work = sum(
            self._decisions_of(each) * (1 if each.backend() == "compiled" else _TORCH_IS_SLOWER)
            for each in self.entrants.values()
        )
        tuned = sum(bool(each.grid()) for each in self.entrants.values())
        return rough_seconds(self.scenario, work, runs=1 + 2 * tuned)

    def _decisions_of(self, entrant: Entrant) -> int:
        tuning = settings_in_a_round(entrant.grid()) * sum(len(fold.tuning) for fold in self.folds)
        return (tuning + self.drops) * self.scenario.played_slots

    def run(self, progress: str | None = None) -> Results:
        """In this process. progress: the label of a progress bar, or None for no bar."""
        return finish_here(self.job(), progress)

    def job(self, is_shared: bool = False) -> Job[Results]:
        """The run as a job, first of searches and then of test drops.

        is_shared: whether several processes will run it. That changes only a note on the times.
        """
        tuned = []
        for fold in self.folds:
            tuned.append((yield from self._tuning(fold)))
        played = yield [
            Task(partial(_played, entrants, part, self.trace), self._decisions_in(part))
            for fold, entrants in zip(self.folds, tuned, strict=True)
            for part in parts_of(fold.test, self.scenario, len(entrants))
        ]
        outcomes = {key: Outcome.joined([own[key] for own, _ in played]) for key in self.entrants}
        found = [warning for _, warnings_found in played for warning in warnings_found]
        results = self._results(outcomes, tuned, found)
        if is_shared:
            results.notes.append(UNDER_LOAD)
        return results

    def _decisions_in(self, drops: Sequence[int]) -> int:
        return len(drops) * self.scenario.played_slots * len(self.entrants)

    def _tuning(self, fold: Fold) -> Job[dict[str, Entrant]]:
        to_tune = searches(self.scenario, self.entrants, fold.tuning)
        each_setting = len(fold.tuning) * self.scenario.played_slots
        sizes = {name: settings_in_a_round(self.entrants[name].grid()) for name in to_tune}
        bests = yield [
            Task(search, sizes[name] * each_setting, f"tuning {name}")
            for name, search in to_tune.items()
        ]
        pairs = zip(to_tune, bests, strict=True)
        return self.entrants | {name: best.applied_to(self.entrants[name]) for name, best in pairs}

    def _results(
        self,
        outcomes: Mapping[str, Outcome],
        tuned: Sequence[Mapping[str, Entrant]],
        found: list[str],
    ) -> Results:
        """found: the warnings so far."""
        scenario = self.scenario
        means = {n: mean_of_seeds([outcomes[k] for k in keys]) for n, keys in self.members.items()}
        unmeasured = self._unmeasurable | findings.percentiles_of_too_few(scenario, outcomes)
        times: dict[str, list[float]] = {name: [] for name in outcomes}
        with _spared("the decisions could not be timed alone", found):
            times = decision_times(scenario, tuned[0], self.folds[0].test[: self.timed_drops])
        rows, notes = self._rows(means, tuned, times, unmeasured), list(self.notes)
        notes += [f"{name} is not reported: {reason}." for name, reason in unmeasured.items()]
        with _spared("the results could not be checked", found):
            more_notes, more_warnings = findings.of_a_run(scenario, tuned, outcomes, rows)
            notes += more_notes
            found += more_warnings
        for warning in dict.fromkeys(found):
            warnings.warn(warning, InputWarning, stacklevel=6)
            notes.append(f"Warning: {warning}")
        arrays = _arrays(outcomes) | layout_arrays(scenario.source, range(self.drops))
        for name, mean in means.items():
            arrays |= {f"{name}.{key}": values for key, values in mean.per_drop.items()}
        return Results(rows, arrays, self.left_out, notes)

    def _rows(
        self,
        outcomes: Mapping[str, Outcome],
        tuned: Sequence[Mapping[str, Entrant]],
        times: Mapping[str, Sequence[float]],
        unmeasured: Collection[str],
    ) -> list[Row]:
        scenario = self.scenario
        system, objective = scenario.source.system, scenario.objective
        # A scoring's further numbers are metrics too, whether or not it declares them.
        names, declared = next(iter(outcomes.values())).per_drop, scenario.all_metrics
        metrics = [declared.get(name) or BlockMean(name) for name in names]
        shares = [metric.name for metric in metrics if metric.is_share_of_events]
        real = [
            name for name in outcomes if not tuned[0][self.members[name][0]].scheduler.scored_alone
        ]
        merits = {
            name: scenario.objective_metric.merit(outcomes[name].value(objective)) for name in real
        }
        ranked = [name for name in real if not np.isnan(merits[name])]
        excess = {name: excess_of(scenario, outcomes[name]) for name in real}
        best = max(ranked, key=lambda name: (-excess[name], merits[name]), default=None)
        reference = outcomes.get(self.reference)
        leader = outcomes[best] if best is not None and len(outcomes) > 1 else None
        counted = slice(scenario.settling_slots, None)
        chooses_powers = any("power_db" in outcome.outputs for outcome in outcomes.values())
        sets_powers = chooses_powers or departs_from(scenario.transmit, Air, "before_hearing")
        cells = scenario.source.channels.cells_in_a_layout
        rows, in_time = [], scenario.source.channels.drops_follow_in_time
        for name, outcome in outcomes.items():
            keys = self.members[name]
            seconds = [t for key in keys for t in times[key]]
            row = {
                "scheduler": name,
                **summarise(
                    outcome, reference, leader, objective, in_time, counted, shares, unmeasured
                ),
                **(summarise_times(seconds) if seconds else {}),
                "reference": self.reference if reference else None,
                "best": best if leader else None,
                "objective": objective,
                **({"constraints": dict(scenario.constraints)} if scenario.constraints else {}),
                **({"feasible": not excess[name]} if scenario.constraints and name in real else {}),
                "is_bound": name not in real,
                "backend": tuned[0][keys[0]].backend(),
                "parameters": parameters_used([fold[key] for key in keys for fold in tuned]),
                "system": asdict(system),
                **({"cells": cells} if cells > 1 else {}),
                **({"warm_up_slots": warm_up} if (warm_up := scenario.warm_up_slots) else {}),
                "scoring": scenario.scoring.name,
                **({"sets_powers": True} if sets_powers else {}),
                **descriptions(metrics),
                **self._about_the_csi,
            }
            rows.append(without_intervals(row) if self._one_drop else row)
        return rows


def _usual_drops(scenario: Scenario) -> int:
    """Fewer where each is long, by its slots, its warm-up or its cells."""
    if scenario.sets_slots and scenario.slots > 1:
        drops = _DEFAULT_DROPS_OVER_TIME
    else:
        for_the_same_work = DEFAULT_DROPS * scenario.slots // scenario.played_slots
        drops = max(_DEFAULT_DROPS_OVER_TIME, for_the_same_work)
    return max(_LEAST_LAYOUTS, drops // scenario.source.channels.cells_in_a_layout)


def _warm_up_notes(scenario: Scenario) -> list[str]:
    if warm_up := scenario.warm_up_slots:
        return [f"Each drop plays a warm-up of {warm_up} slots, and then counts {scenario.slots}."]
    if scenario.settling_slots is None and scenario.warm_up_of_the_parts:
        return ["These channels have no time axis to warm up on, so every drop is a cold start."]
    return []


@contextmanager
def _spared(what: str, found: list[str]) -> Iterator[None]:
    """A fault in a user's part, once the slots are played, is a warning and costs no result."""
    try:
        yield
    except Exception as error:
        found.append(f"{what}: {error!r}")


def _played(
    entrants: Mapping[str, Entrant], numbers: range, trace: bool, advance: Advance
) -> tuple[dict[str, Outcome], list[str]]:
    """What the entrants do on some test drops, and warnings about any that keeps a state."""
    slots = int(next(iter(entrants.values())).scenario.slots)
    outcomes = {name: Outcome(len(numbers), slots, traces=trace) for name in entrants}
    # No time of a decision may include the loading of a kernel.
    for entrant in entrants.values():
        entrant.warm_up()
    before = {name: snapshot(entrant.scheduler) for name, entrant in entrants.items()}
    run(entrants, numbers, "test", outcomes, advance)
    return outcomes, findings.state_warnings(entrants, before)


def _arrays(outcomes: Mapping[str, Outcome]) -> dict[str, np.ndarray]:
    """The slot and subcarrier axes appear only where there are several."""
    arrays = {}
    for name, outcome in outcomes.items():
        for key, values in outcome.per_slot.items():
            single = tuple(axis for axis in (1, 2) if values.shape[axis] == 1)
            arrays[f"{name}.{key}"] = values.squeeze(single)
        arrays |= {f"{name}.{key}": values for key, values in outcome.per_drop.items()}
        if outcome.user_goodput is not None:
            arrays[f"{name}.user_goodput"] = outcome.user_goodput
    return arrays
