"""What a reader should be told of a run, beside its numbers."""

from collections.abc import Mapping

import numpy as np

from mmlearn.cell.scenario import Scenario
from mmlearn.evaluation.entrant import Entrant
from mmlearn.evaluation.runner import Outcome
from mmlearn.evaluation.state import snapshot
from mmlearn.evaluation.statistics import mean_interval

# The queues have grown if surely more than this share of the bits offered has stayed in them.
_GROWTH = 0.02
# A settled run is taken for a drifting one at most this often, and a smaller drift than this share
# of the objective is never reported.
_FALSE_ALARMS, _LEAST_DRIFT = 0.01, 0.02
# A link has missed its target if surely more than this many times as many blocks have failed.
_MISSED = 1.5


def drift_warnings(scenario: Scenario, outcomes: Mapping[str, Outcome]) -> list[str]:
    """Whether the objective differs between the halves of the counted slots, beyond noise."""
    metric, drifting = scenario.objective_metric, []
    for name, outcome in outcomes.items():
        drifts = outcome.drift[np.isfinite(outcome.drift)]
        if len(drifts) < 2:
            continue
        # The chance of a false alarm is shared out among the schedulers.
        mean, interval = mean_interval(drifts, 1 - _FALSE_ALARMS / len(outcomes))
        value = outcome.per_drop[metric.name].mean()
        least = metric.change_for(_LEAST_DRIFT, value, scenario.source.system.users)
        if abs(mean) > max(interval or 0, least):
            drifting.append(f"{name} ({mean:+.3g} on a mean of {value:.3g})")
    warning = (
        f"the run has not settled: {metric.name} changes from the first half of the counted slots "
        f"to the second, under {', '.join(drifting)}. Raise settling_slots, which is "
        f"{scenario.settling_slots}, and slots with it."
    )
    return [warning] if drifting else []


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
        target, errors = getattr(link, "target", None), outcome.per_drop.get("block_error_rate")
        if errors is None or not isinstance(target, float):
            continue
        mean, interval = mean_interval(errors)
        why = link.why_target_is_missed(entrant.link_settings, outcome.gave_margins)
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


def growth_warnings(outcomes: Mapping[str, Outcome]) -> list[str]:
    growing = []
    for name, outcome in outcomes.items():
        mean, interval = mean_interval(outcome.per_drop.get("queue_growth", np.zeros(1)))
        growing += [str(name)] if mean - (interval or 0) > _GROWTH else []
    warning = (
        f"under {', '.join(growing)} the queues were still growing in the second half of the run, "
        "so the delays and the perceived throughput depend on its length. Lower the traffic, or "
        "raise slots and settling_slots."
    )
    return [warning] if growing else []
