"""A fair comparison at one operating point, in the order in which it happens.

`ComparisonPlan` checks the input, and lineup.py says who takes part. In the plan's job, tuning.py
chooses the open settings, runner.py plays the test drops, and rows.py summarises what happened.
"""

from collections.abc import Generator, Mapping
from functools import partial

from mmlearn.cell.load import offered_load
from mmlearn.cell.rehearsal import rehearse
from mmlearn.cell.scenario import Scenario
from mmlearn.core.backend import BACKENDS
from mmlearn.core.errors import (
    InputError,
    require_boolean,
    require_choice,
    require_integer,
    require_memory,
)
from mmlearn.csi.knowledge import channel_warnings
from mmlearn.evaluation import findings
from mmlearn.evaluation.blocks import BYTES_A_BLOCK
from mmlearn.evaluation.entrant import Entrant, snapshot, warmed_for
from mmlearn.evaluation.jobs import Advance, Job, Task, finish_here
from mmlearn.evaluation.layouts import layout_notes
from mmlearn.evaluation.lineup import Lineup
from mmlearn.evaluation.rows import Results, RowMaker
from mmlearn.evaluation.runner import Outcome, run
from mmlearn.evaluation.seeds import Seeds, members_of
from mmlearn.evaluation.sharing import parts_of, rough_seconds, task_bytes, workers_worth_starting
from mmlearn.evaluation.tuning import (
    default_tuning_drops,
    plan_folds,
    settings_in_a_round,
    tuning_bytes,
    tuning_job,
)
from mmlearn.evaluation.workers import Key, Workers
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
_ONE_DROP = (
    "Every drop is the same drop, so no interval is given, and open parameters are tuned on the "
    "drop that they are scored on."
)


class ComparisonPlan:
    """A comparison that has passed every check, and has not run yet. `compare` has the arguments.

    warnings: about doubtful input. notes: all that is known before the run, warnings included.
    """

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
        source, available = scenario.source, scenario.source.channels.drop_count
        drops = (available or _usual_drops(scenario)) if drops is None else drops
        require_integer("drops", drops)
        if available is not None and drops > available:
            raise InputError(f"drops is {drops}, but the file has only {available}")
        if tuning_drops is None:
            tuning_drops = default_tuning_drops(scenario)
        require_integer("tuning_drops", tuning_drops)
        require_integer("timed_drops", timed_drops, 0)
        require_choice("backend", backend, BACKENDS)
        require_boolean("trace", trace)
        self.scenario, self.drops = scenario, drops
        self.timed_drops, self.trace = timed_drops, trace

        self.folds = plan_folds(drops, tuning_drops, available)
        lineup = Lineup(rows, scenario, backend, can_tune=bool(self.folds[0].tuning))
        self.entrants = lineup.entrants
        self._check_memory(min(tuning_drops, available or tuning_drops))
        self.task_bytes = task_bytes(scenario, drops, len(self.entrants))
        load_notes, load_warnings = offered_load(scenario, "test", range(drops))
        for fold in self.folds:
            # Tuning needs packets to count, too.
            offered_load(scenario, "tuning", fold.tuning)
        rehearse(scenario)
        self._row_maker = RowMaker(scenario, lineup, drops, reference)

        self.warnings = channel_warnings(source, scenario.csi, scenario.played_slots)
        self.warnings += load_warnings
        if source.beams_follow_gains and not scenario.csi.hands_over_the_truth:
            self.warnings.append(
                f"beams={source.beams} chooses the beams by the true channel, whatever "
                f"csi={scenario.csi.name} hides."
            )
        self.notes = [
            *source.channels.notes(source.system),
            *layout_notes(source, range(drops)),
            *_warm_up_notes(scenario),
            *load_notes,
            *lineup.notes(reference),
            *(f"Warning: {warning}" for warning in self.warnings),
            *([_ONE_DROP] if self._row_maker.is_one_drop else []),
        ]

    def run(self, progress: str | None = None) -> Results:
        """In this process. progress: the label of a progress bar, or None for no bar."""
        return finish_here(self.job(), progress)

    def job(self) -> Job[Results]:
        """The run. Each `yield` hands over tasks for any process, and gets back their results."""
        tuned = []
        for fold in self.folds:
            tuned.append((yield from tuning_job(self.scenario, self.entrants, fold.tuning)))
        each_drop = self.scenario.played_slots * len(self.entrants)
        played = yield [
            Task(partial(_played, entrants, part, self.trace), len(part) * each_drop)
            for fold, entrants in zip(self.folds, tuned, strict=True)
            for part in parts_of(fold.test, self.scenario, len(entrants))
        ]
        outcomes = {key: Outcome.joined([own[key] for own, _ in played]) for key in self.entrants}
        warned = [warning for _, warnings in played for warning in warnings]
        timed = self.folds[0].test[: self.timed_drops]
        return self._row_maker.results(outcomes, tuned, timed, self.notes, warned)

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


def run_plans(
    plans: Mapping[Key, ComparisonPlan],
    workers: int | str,
    labels: Mapping[Key, str] | None,
    threads: int = 1,
) -> Generator[tuple[Key, Results], None, None]:
    """Each plan's key and results, in the order in which they end.

    labels: of each plan's progress bar, or None for no bars. Several workers have one bar for all.
    threads: how many cores `workers=auto` allows for each worker.
    """
    count = workers
    if count == "auto" and plans:
        seconds = sum(plan.seconds for plan in plans.values())
        most_bytes = max(plan.task_bytes for plan in plans.values())
        devices = {str(plan.scenario.source.device) for plan in plans.values()}
        count = workers_worth_starting(seconds, most_bytes, devices, threads)
    if count == 1 or not plans:
        for key, plan in plans.items():
            yield key, plan.run(labels[key] if labels else None)
        return
    # Single decisions are timed by this process at a plan's end, when no worker may be busy.
    at_once = 1 if any(plan.timed_drops for plan in plans.values()) else int(count) + 1
    jobs = {key: plan.job() for key, plan in plans.items()}
    size = sum(plan.decisions for plan in plans.values())
    with Workers(int(count)) as pool:
        for key, results in pool.finish(
            jobs, f"{count} workers" if labels else None, size, at_once
        ):
            results.notes.append(UNDER_LOAD)
            yield key, results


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
