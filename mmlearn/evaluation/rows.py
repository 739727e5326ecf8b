"""From what the entrants did on each drop to the rows, arrays and notes of a comparison."""

import copy
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field

import numpy as np

from mmlearn.cell.load import unmeasurable
from mmlearn.cell.metrics.rates import BlockMean
from mmlearn.cell.scenario import Scenario
from mmlearn.core.errors import (
    InputWarning,
)
from mmlearn.evaluation import findings
from mmlearn.evaluation.described import descriptions
from mmlearn.evaluation.entrant import Entrant
from mmlearn.evaluation.layouts import layout_arrays
from mmlearn.evaluation.lineup import Lineup
from mmlearn.evaluation.runner import Outcome, decision_times
from mmlearn.evaluation.seeds import mean_of_seeds
from mmlearn.evaluation.statistics import (
    FEWEST_DROPS_WITH_EVENTS,
    Row,
    drops_with_events,
    end_keys,
    interval_key,
    is_far_from_the_ends,
    mean_interval,
    percent_of,
    seeds_interval,
    skewed_interval,
)

# With fewer values than this beyond a percentile, the true one too often lies beyond them all.
_FEWEST_IN_THE_TAIL = 3


@dataclass(frozen=True)
class Results:
    """What a plan's run gives. `Comparison` explains the fields."""

    rows: list[Row]
    arrays: dict[str, np.ndarray]
    left_out: dict[str, str]
    notes: list[str] = field(default_factory=list)


class RowMaker:
    """Makes the results of a comparison on this many drops.

    It asks the scenario's parts about themselves at once, so that a fault in a user's part shows
    before the slots are played.
    """

    def __init__(self, scenario: Scenario, lineup: Lineup, drops: int, reference: str) -> None:
        self._scenario, self._lineup = scenario, lineup
        self._drops, self._reference = range(drops), reference
        self._unmeasurable = unmeasurable(scenario, self._drops)
        descriptions(scenario.all_metrics.values())
        self._about_the_csi = dict(scenario.csi.describe(scenario.source.seen_system))
        self.is_one_drop = scenario.source.channels.repeats_one_drop(scenario.source.system)

    def results(
        self,
        outcomes: Mapping[str, Outcome],
        tuned: Sequence[Mapping[str, Entrant]],
        timed: range,
        notes: Sequence[str],
        warned: Sequence[str],
    ) -> Results:
        """outcomes: of each entrant. tuned: the entrants of each fold.

        timed: the drops to decide one at a time. notes, warned: the notes and warnings so far.
        """
        scenario, members, found = self._scenario, self._lineup.members, list(warned)
        means = {name: mean_of_seeds([outcomes[k] for k in keys]) for name, keys in members.items()}
        unmeasured = self._unmeasurable | findings.percentiles_of_too_few(scenario, outcomes)
        times: dict[str, list[float]] = {key: [] for key in outcomes}
        with _spared("the decisions could not be timed alone", found):
            times = decision_times(scenario, tuned[0], timed)
        rows = self._rows(means, tuned, times, unmeasured)

        notes = [*notes, *(f"{name} is not reported: {why}." for name, why in unmeasured.items())]
        with _spared("the results could not be checked", found):
            more_notes, more_warnings = findings.of_a_run(scenario, tuned, outcomes, rows)
            notes += more_notes
            found += more_warnings
        for warning in dict.fromkeys(found):
            # The warning names the line that called `compare`.
            warnings.warn(warning, InputWarning, stacklevel=7)
            notes.append(f"Warning: {warning}")

        arrays = _arrays(outcomes) | layout_arrays(scenario.source, self._drops)
        for name, mean in means.items():
            arrays |= {f"{name}.{key}": values for key, values in mean.per_drop.items()}
        return Results(rows, arrays, self._lineup.left_out, notes)

    def _rows(
        self,
        outcomes: Mapping[str, Outcome],
        tuned: Sequence[Mapping[str, Entrant]],
        times: Mapping[str, Sequence[float]],
        unmeasured: Collection[str],
    ) -> list[Row]:
        """outcomes: of each row. times: of each entrant."""
        scenario, members = self._scenario, self._lineup.members
        objective, constraints = scenario.objective, scenario.constraints
        # A scoring's further numbers are metrics too, whether or not it declares them.
        names, declared = next(iter(outcomes.values())).per_drop, scenario.all_metrics
        metrics = [declared.get(name) or BlockMean(name) for name in names]
        shares = [metric.name for metric in metrics if metric.is_share_of_events]
        in_time = scenario.source.channels.drops_follow_in_time
        counted = slice(scenario.settling_slots, None)

        bounds = {n for n, keys in members.items() if tuned[0][keys[0]].scheduler.scored_alone}
        best = _best_of({n: each for n, each in outcomes.items() if n not in bounds}, scenario)
        leader = outcomes[best] if best is not None and len(outcomes) > 1 else None
        reference = outcomes.get(self._reference)
        setting = self._setting(outcomes) | descriptions(metrics) | self._about_the_csi

        rows = []
        for name, outcome in outcomes.items():
            keys = members[name]
            row: Row = {"scheduler": name}
            row |= summarise(
                outcome, reference, leader, objective, in_time, counted, shares, unmeasured
            )
            if seconds := [each for key in keys for each in times[key]]:
                median, slowest = 1e3 * np.percentile(seconds, [50, 99])
                row |= {"ms_alone": float(median), "ms_alone_p99": float(slowest)}
            row["reference"] = self._reference if reference else None
            row["best"] = best if leader else None
            row["objective"] = objective
            if constraints:
                row["constraints"] = dict(constraints)
            if constraints and name not in bounds:
                row["feasible"] = not outcome.excess(scenario)
            row["is_bound"] = name in bounds
            row["backend"] = tuned[0][keys[0]].backend()
            row["parameters"] = _parameters_used([fold[key] for key in keys for fold in tuned])
            row |= copy.deepcopy(setting)
            rows.append(_without_intervals(row) if self.is_one_drop else row)
        return rows

    def _setting(self, outcomes: Mapping[str, Outcome]) -> Row:
        """What every row says of the scenario."""
        scenario = self._scenario
        setting: Row = {"system": asdict(scenario.source.system)}
        if (cells := scenario.source.channels.cells_in_a_layout) > 1:
            setting["cells"] = cells
        if scenario.warm_up_slots:
            setting["warm_up_slots"] = scenario.warm_up_slots
        setting["scoring"] = scenario.scoring.name
        chooses_powers = any("power_db" in outcome.outputs for outcome in outcomes.values())
        if chooses_powers or scenario.transmit.changes_hearing:
            setting["sets_powers"] = True
        return setting


def _best_of(outcomes: Mapping[str, Outcome], scenario: Scenario) -> str | None:
    """The one that comes nearest to the constraints, and then has the best objective."""
    ranks = {}
    for name, outcome in outcomes.items():
        merit = scenario.objective_metric.merit(outcome.value(scenario.objective))
        if not np.isnan(merit):
            ranks[name] = (-outcome.excess(scenario), merit)
    return max(ranks, key=ranks.__getitem__, default=None)


def summarise(
    outcome: Outcome,
    reference: Outcome | None,
    best: Outcome | None,
    objective: str,
    in_time: bool = False,
    counted: slice = slice(None),
    shares_of_events: Collection[str] = (),
    unmeasured: Collection[str] = (),
) -> Row:
    """Means with intervals. The paired differences from the two others are in the `objective`.

    shares_of_events: the names of the metrics that are such shares.
    unmeasured: the names of those to leave out.
    """
    names = [name for name in outcome.per_drop if name not in unmeasured]
    figures = {name: _figure(name, outcome, None, in_time) for name in names}
    row: Row = {"drops": outcome.drops}
    if outcome.seeds:
        row["seeds"] = len(outcome.seeds)
    if pooled := [name for name in names if name in outcome.samples]:
        row["pooled"] = pooled
    for name, other in (("difference", reference), ("shortfall", best)):
        if other is not None:
            figures[name] = _figure(objective, outcome, other, in_time)
            row["difference_in"] = objective
    for name in names:
        if name.startswith("sum_rate_"):
            scoring, rate = name.removeprefix("sum_rate_"), outcome.by_seed("sum_rate")
            if rate.any():
                excess = percent_of(outcome.by_seed(name), rate) - 100
                figures[f"excess_{scoring}"] = seeds_interval([excess], in_time=in_time)
            if reference is not None and objective == "sum_rate":
                figures[f"difference_{scoring}"] = _figure(name, outcome, reference, in_time)
    for name, (mean, half_width) in figures.items():
        if not np.isnan(mean):
            row[f"mean_{name}"], row[interval_key(name)] = mean, half_width
        if name in shares_of_events and half_width is not None:
            row |= _interval_of_a_share(name, outcome, half_width)
    for name, other in (("difference", reference), ("shortfall", best)):
        if other is None or other is outcome or f"mean_{name}" not in row:
            continue
        if objective in shares_of_events and _are_rare(objective, outcome, other):
            row[interval_key(name)] = None
    row["ms_per_drop"] = 1e3 * outcome.seconds / (outcome.drops * outcome.slots)
    if "candidates" in outcome.per_slot:
        by_step = outcome.per_slot["candidates"][:, counted].mean((1, 2)).T
        steps = [mean_interval(step, in_time=in_time) for step in by_step]
        row["mean_candidates"], row["candidates_ci95"] = map(list, zip(*steps, strict=True))
    rates = outcome.per_slot["rates"][:, counted][outcome.per_slot["users"][:, counted] >= 0]
    if len(rates):
        row["user_rate_percentiles"] = np.percentile(rates, range(101)).round(4).tolist()
    if outcome.user_goodput is not None:
        percentiles = np.percentile(outcome.user_goodput, range(101))
        row["user_goodput_percentiles"] = percentiles.round(6).tolist()
    if in_time:
        # A drift that one figure shows may lie hidden under the noise of the others.
        witnesses = [each.per_drop[objective] for each in (outcome, reference, best) if each]
        if any(mean_interval(values, in_time=True)[1] is None for values in witnesses):
            return _without_intervals(row)
    return row


def _figure(
    name: str, outcome: Outcome, other: Outcome | None, in_time: bool
) -> tuple[float, float | None]:
    """A metric, or its paired difference from the `other`'s, and the half-width of its interval."""
    if other is outcome:
        return seeds_interval([np.zeros((1, outcome.drops))], in_time=in_time)
    signed = [(1, outcome)] if other is None else [(1, outcome), (-1, other)]
    parts = [sign * each.by_seed(name) for sign, each in signed]
    if (sample := outcome.samples.get(name)) is None:
        return seeds_interval(parts, in_time=in_time)
    # The terms' mean has rounding errors, and a delay may be exactly at its limit.
    value = sum(sign * each.value(name) for sign, each in signed)
    if sample.percentile is None:
        return value, seeds_interval(parts, in_time=in_time)[1]
    own_values = np.sum([sign * each.per_drop[name] for sign, each in signed], 0)
    widening, half_width = _widening(own_values, in_time), seeds_interval(parts)[1]
    if widening is None or half_width is None or sample.in_the_tail < _FEWEST_IN_THE_TAIL:
        return value, None
    return value, widening * half_width


def _widening(values: np.ndarray, in_time: bool) -> float | None:
    """How much wider an interval of these drops is than if they were independent, if they have one.

    Resampling takes them to be independent, which those of a trace are not.
    """
    half_width, if_independent = mean_interval(values, in_time=in_time)[1], mean_interval(values)[1]
    if half_width is None:
        return None
    return half_width / if_independent if if_independent else 1


def _interval_of_a_share(name: str, outcome: Outcome, half_width: float) -> Row:
    """What takes the place of Student's interval in a row, where that does not hold."""
    values, sample = outcome.per_drop[name], outcome.samples.get(name)
    sizes = np.ones(len(values)) if sample is None else sample.sizes
    counted = ~np.isnan(values) & (sizes > 0)
    values, sizes = values[counted], sizes[counted]
    mean = float(np.average(values, weights=sizes))
    if is_far_from_the_ends(mean, half_width) or values.min() < 0 or values.max() > 1:
        return {}
    # A drop's events weigh as much as its part of the pooled sample.
    nearer_end = round(mean)
    values = nearer_end + (values - nearer_end) * sizes / sizes.mean()
    if (ends := skewed_interval(values, half_width)) is None:
        return {interval_key(name): None}
    # A reader who knows only the half-width still gets an interval that holds.
    reach = max(mean - ends[0], ends[1] - mean)
    return {interval_key(name): reach, **dict(zip(end_keys(name), ends, strict=True))}


def _are_rare(name: str, *outcomes: Outcome) -> bool:
    """Whether too few drops have an event, under any of these schedulers, to compare them."""
    events = np.any([drops_with_events(each.per_drop[name]) for each in outcomes], 0)
    differ = np.nan_to_num(np.ptp([each.per_drop[name] for each in outcomes], 0)) > 0
    return (events | differ).sum() < FEWEST_DROPS_WITH_EVENTS


def _without_intervals(row: Row) -> Row:
    """For drops so alike that their spread says nothing about any other."""
    row = {key: value for key, value in row.items() if not key.endswith(end_keys(""))}
    return row | {
        key: [None] * len(value) if isinstance(value, list) else None
        for key, value in row.items()
        if key.endswith("ci95")
    }


def _parameters_used(per_fold: Sequence[Entrant]) -> Row:
    """A scheduler's plain public attributes. One that differs between folds or seeds is a list."""
    folds = [entrant.settings() for entrant in per_fold]
    used = {name: [fold.get(name) for fold in folds] for name in folds[0]}
    return {
        name: each[0] if each.count(each[0]) == len(each) else each for name, each in used.items()
    }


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


@contextmanager
def _spared(what: str, found: list[str]) -> Iterator[None]:
    """A fault in a user's part, once the slots are played, is a warning and costs no result."""
    try:
        yield
    except Exception as error:
        found.append(f"{what}: {error!r}")
