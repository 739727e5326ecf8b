"""What a reader should be told of a run, beside its numbers."""

from collections.abc import Mapping, Sequence

import numpy as np

from mmlearn.cell.constraints import Constraint
from mmlearn.cell.metrics.rates import BlockErrorRate
from mmlearn.cell.scenario import Scenario
from mmlearn.evaluation.entrant import Entrant, snapshot
from mmlearn.evaluation.runner import Outcome
from mmlearn.evaluation.statistics import (
    FEWEST_DROPS_WITH_EVENTS,
    Row,
    interval_ends,
    interval_key,
    mean_interval,
)

# A settled run is taken for a drifting one at most this often, and a smaller drift than this share
# of the objective is never reported.
_FALSE_ALARMS, _LEAST_DRIFT = 0.01, 0.02
# A link has missed its target if surely more than this many times as many blocks have failed.
_MISSED = 1.5


def of_a_run(
    scenario: Scenario,
    tuned: Sequence[Mapping[str, Entrant]],
    outcomes: Mapping[str, Outcome],
    rows: Sequence[Row],
) -> tuple[list[str], list[str]]:
    """The notes and the warnings of a finished comparison. tuned: the entrants of each fold."""
    notes, warnings = missing_values(scenario, outcomes)
    notes += missed_targets(tuned[0], outcomes)
    notes += dict.fromkeys(note for fold in tuned for note in edge_notes(fold))
    notes += share_notes(scenario, rows) + feasibility_notes(scenario, rows)
    notes += unread_outputs(outcomes)
    warnings += drift_warnings(scenario, outcomes) + metric_warnings(scenario, outcomes)
    return notes, warnings


def drift_warnings(scenario: Scenario, outcomes: Mapping[str, Outcome]) -> list[str]:
    """Whether the objective differs between the halves of the counted slots, beyond noise."""
    metric, drifting = scenario.objective_metric, []
    for name, outcome in outcomes.items():
        drifts = outcome.drift[np.isfinite(outcome.drift)]
        if len(drifts) < 2:
            continue
        # The chance of a false alarm is shared out among the schedulers.
        mean, interval = mean_interval(drifts, 1 - _FALSE_ALARMS / len(outcomes))
        value = outcome.value(metric.name)
        least = metric.change_for(_LEAST_DRIFT, value, scenario.source.system.users)
        if abs(mean) > max(interval or 0, least):
            drifting.append(f"{name} ({mean:+.3g} on a mean of {value:.3g})")
    warning = (
        f"the run has not settled: {metric.name} changes from the first half of the counted slots "
        f"to the second, under {', '.join(drifting)}. Set settling_slots above the "
        f"{scenario.counted_slots.start} uncounted slots of this run, and raise slots with it."
    )
    return [warning] if drifting else []


def percentiles_of_too_few(scenario: Scenario, outcomes: Mapping[str, Outcome]) -> dict[str, str]:
    """The percentiles with not one value beyond them, each with the reason to leave it out.

    The objective and a metric with a limit must be shown, and so only go without an interval.
    """
    return {
        name: f"these drops have only {sample.counts.sum():.0f} values for it. Raise drops"
        for outcome in outcomes.values()
        for name, sample in outcome.samples.items()
        if sample.in_the_tail < 1 and name not in (scenario.objective, *scenario.constraints)
    }


def unread_outputs(outcomes: Mapping[str, Outcome]) -> list[str]:
    return [
        f"{name}: no part of this scenario read its output {output}, so that had no effect."
        for name, outcome in outcomes.items()
        for output in sorted(outcome.unread_outputs)
    ]


def edge_notes(entrants: Mapping[str, Entrant]) -> list[str]:
    return [
        f"{name}: the best {key}, {entrant.settings().get(key)}, is the last that tuning could "
        "try, so a better one may lie beyond it."
        for name, entrant in entrants.items()
        for key in entrant.at_edge
    ]


def missed_targets(entrants: Mapping[str, Entrant], outcomes: Mapping[str, Outcome]) -> list[str]:
    """A note on each entrant whose blocks failed far more often than the link's `target`."""
    notes = []
    for name, entrant in entrants.items():
        link, outcome = entrant.scenario.link, outcomes[name]
        errors = [m.name for m in link.declared_metrics() if isinstance(m, BlockErrorRate)]
        target = getattr(link, "target", None)
        if not (errors and isinstance(target, float)):
            continue
        mean, interval = mean_interval(outcome.terms(errors[0]))
        why = link.why_target_is_missed(entrant.link_settings, "margins_db" in outcome.outputs)
        if why and mean - (interval or 0) > _MISSED * target:
            notes.append(f"{name} missed link.target={target:g}, with {mean:.1%} failed: {why}.")
    return notes


def state_warnings(
    entrants: Mapping[str, Entrant], before: Mapping[str, Mapping[str, int]]
) -> list[str]:
    changed = {
        name: [key for key, now in snapshot(each.scheduler).items() if before[name].get(key) != now]
        for name, each in entrants.items()
    }
    return [
        f"{name} changed its own {', '.join(keys)} while it ran. Such state passes from one drop "
        "or tuning trial to the next, so its result may depend on what ran before. Keep it in "
        "drops.memory."
        for name, keys in changed.items()
        if keys
    ]


def metric_warnings(scenario: Scenario, outcomes: Mapping[str, Outcome]) -> list[str]:
    """What the metrics themselves find wrong with their values, such as queues that grow."""
    about: dict[str, list[str]] = {}
    for metric in scenario.all_metrics.values():
        for name, outcome in outcomes.items():
            value = outcome.value(metric.name)
            # An interval may be dear, and is needed only if the value itself would be too high.
            if np.isnan(value) or not metric.warning_if_surely_above(value):
                continue
            mean, interval = mean_interval(outcome.terms(metric.name))
            if warning := metric.warning_if_surely_above(mean - (interval or 0)):
                about.setdefault(warning, []).append(str(name))
    return [f"under {', '.join(names)} {warning}" for warning, names in about.items()]


def missing_values(
    scenario: Scenario, outcomes: Mapping[str, Outcome]
) -> tuple[list[str], list[str]]:
    """Notes on the drops with no packet to count, and warnings about any other NaN."""
    empty: dict[int, list[str]] = {}
    warnings = []
    for key, metric in scenario.all_metrics.items():
        counts = {name: int(np.isnan(each.per_drop[key]).sum()) for name, each in outcomes.items()}
        if not any(counts.values()):
            continue
        if metric.lacks_a_value_without_packets and len(set(counts.values())) == 1:
            empty.setdefault(max(counts.values()), []).append(key)
            continue
        where = ", ".join(f"{count} under {name}" for name, count in counts.items() if count)
        warnings.append(
            f"the metric {key} is NaN or infinite in some drops ({where}), which its means leave "
            "out. That flatters a scheduler if those are its bad drops. Does it divide 0 by 0?"
        )
    drops = next(iter(outcomes.values())).drops
    notes = [
        f"{count} of {drops} drops had no packet to count, so for every scheduler they are left "
        f"out of {', '.join(keys)}."
        for count, keys in empty.items()
    ]
    return notes, warnings


def share_notes(scenario: Scenario, rows: Sequence[Row]) -> list[str]:
    """Why a share has no interval in a row whose other metrics have one."""
    shares_of_events = [name for name, m in scenario.all_metrics.items() if m.is_share_of_events]
    about: dict[str, list[str]] = {}
    for row in rows:
        lacking = [
            name
            for name in shares_of_events
            if f"mean_{name}" in row and row[interval_key(name)] is None
        ]
        if lacking and row["ci95"] is not None:
            about.setdefault(" or ".join(lacking), []).append(str(row["scheduler"]))
    return [
        f"{', '.join(names)}: no interval is given for {metrics}, because fewer than "
        f"{FEWEST_DROPS_WITH_EVENTS} drops show how it varies. The true share may be far from "
        "the one shown, so raise drops or slots."
        for metrics, names in about.items()
    ]


def feasibility_notes(scenario: Scenario, rows: Sequence[Row]) -> list[str]:
    """Say if nobody meets the constraints, and whose verdict other drops could overturn."""
    constraints, notes = scenario.constrained_metrics, []
    judged = [row for row in rows if "feasible" in row]
    if judged and not any(row["feasible"] for row in judged):
        nearest = " The best row is the one that comes nearest." if judged[0]["best"] else ""
        notes.append(f"No scheduler has {' and '.join(map(str, constraints))}.{nearest}")
    for constraint in constraints:
        if unsure := [str(row["scheduler"]) for row in judged if _is_unsure(row, constraint)]:
            notes.append(
                f"{', '.join(unsure)}: these drops do not settle whether it has {constraint}, "
                "because the interval straddles the limit or is missing. Raise drops to find out."
            )
    return notes


def _is_unsure(row: Row, constraint: Constraint) -> bool:
    name = constraint.metric.name
    if row.get(interval_key(name)) is None:
        return True
    low, high = interval_ends(row, name)
    return low < constraint.limit < high
