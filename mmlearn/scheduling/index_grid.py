"""Which constants of the index matter in a scenario, and where their tuning starts."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from mmlearn.cell.arrivals import budget_slots
from mmlearn.cell.fairness import ProportionalFair
from mmlearn.cell.metrics.rates import Goodput, ScoredSumRate
from mmlearn.cell.scenario import Scenario
from mmlearn.core.choices import Choices, Turn
from mmlearn.scheduling.forecast import is_tracked
from mmlearn.scheduling.holding import holding_choices

_ANY, _POSITIVE = (-99, 99), (0, 99)

# Constants that act together are searched together. Each has a start and a spread.
_WITH_DEADLINES = {
    "opportunism": (-1.7, 0.3),
    "urgency": (1.4, 0.25),
    "brevity": (-0.4, 0.2),
    "pressure": (0.35, 0.25),
    "crowding": (0.025, 0.012),
    "hope": (1.1, 0.12),
}
# An estimate may mislead, so what a user's link has carried is the better guide to giving up.
_WITH_DEADLINES_AND_A_LINK = {
    "opportunism": (0, 0.3),
    "slowness": (0.7, 0.3),
    "urgency": (0.9, 0.25),
    "brevity": (0, 0.2),
    "patience": (1.3, 0.2),
}
_WITH_FILES = {"opportunism": (0, 0.3), "slowness": (-0.5, 0.3), "brevity": (0.35, 0.15)}

# The others are each tried alone. Each has its limits and its values, the start first.
_LISTED = {
    "fairness": (_ANY, (1, 0.8, 1.25)),
    "backoff_db": (_ANY, (1.5, 0, 5, 12)),
    "distrust": (_ANY, (0.55, 0.3, 0.8)),
    "wariness": (_ANY, (0.1, 0, 0.25)),
    "realism": (_ANY, (0.2, 0, 0.5)),
    "shrink": ((0, 10), (0.4, 0, 0.8)),
    "stale_margin_db": (_ANY, (2.2, 1.4, 3.2)),
    "margin_db": (_ANY, (0, 0.25, -0.5, 1.5)),
    "outer_loop": (_POSITIVE, (0, 0.1, 0.5)),
    "power_ease": (_ANY, (0.4, 0.2, 0.7)),
    "power_focus": (_POSITIVE, (1, 0.7, 1.3)),
}
# One keeps a sender and the other ends its turn, so they are tried in every combination.
_LONGER_TURNS = {"sender_bonus": (0, 0.1), "recent_fairness": (0, 0.3)}
# Neighbours call for long turns, and the bonus then does the work of distrust and realism.
_AMONG_NEIGHBOURS = {
    "sender_bonus": (0.2, 0),
    "recent_fairness": (0.3, 0),
    "distrust": (0, 0.55),
    "wariness": (0.2, 0.1, 0.35),
    "realism": (0, 0.2),
}
_FIXED_POWERS_DB = (*range(0, -12, -1), -12, -14, -16, -18, -21, -24)
_POWER_PRICES = (0, 0.02, 0.1, 0.3, 0.6, 1, 1.6, 3)
# For an objective of which the index knows nothing.
_ANY_FAIRNESS = (0, 0.5, 1, 2, 4)
# Whoever gives all of these has fixed the index's priority, and gets no further terms in it.
_WHOLE_PRIORITY = {
    "deadlines": {"slowness", "urgency", "patience"},
    "files": {"slowness", "brevity"},
    "full buffers": {"fairness", "distrust"},
}


def index_grid(
    scenario: Scenario, given: Mapping[str, float], own_priority: bool = True
) -> dict[str, Choices]:
    """The constants to tune, in their order.

    given: those that are fixed. own_priority: False where a wrapper gives one.
    """
    known, link = scenario.probe(), scenario.link
    stale, tracked = "age" in known, is_tracked(known)
    margins = link.adapts and link.heeds_margins and not tracked
    # With full buffers, any objective but the two plain sums may gain by some fairness.
    is_sum = scenario.usual_objective in (ScoredSumRate.name, Goodput.name)
    shares = not (scenario.has_queues or is_sum)
    fair = shares and not scenario.constraints and _ranks_by_our_sum_of_logs(scenario)
    judged_by = [scenario.objective_metric, *(c.metric for c in scenario.constrained_metrics)]
    may_gain = any(metric.may_reward_lower_power for metric in judged_by)
    may_gain = may_gain and not given.get("power_db")
    prices_power = given["power_price"] > 0 if "power_price" in given else may_gain
    meets_neighbours = scenario.source.channels.hears_other_cells and link.adapts
    matters = {
        "fairness": own_priority and (shares or scenario.names_objective or len(judged_by) > 1),
        "backoff_db": True,
        "distrust": stale,
        "wariness": (tracked and link.adapts) or meets_neighbours,
        "realism": tracked and link.adapts and not scenario.has_queues,
        # A tracker's mean has shrunk already.
        "shrink": stale and not tracked,
        "stale_margin_db": stale and margins,
        "margin_db": margins,
        "outer_loop": margins,
        "power_ease": prices_power and scenario.has_queues,
        "power_focus": prices_power,
    }
    special: dict[str, tuple[float, ...]] = {} if fair else {"fairness": _ANY_FAIRNESS}
    if scenario.has_queues:
        special["wariness"] = (0, 0.1, 0.25)
        special["backoff_db"] = (0, 4, 9) if _kind(scenario) == "deadlines" else (4, 0, 9)
    grid = _priority(scenario, given) if own_priority and scenario.has_queues else {}
    if "background" in grid and scenario.names_objective:
        # It comes first, since it changes the best gap between the background and the rest.
        flags: dict[str, Any] = {"optional": True, "rounds": 1, "limits": _POSITIVE}
        grid["background_fairness"] = Choices((1, 0, 0.5), turn=Turn.PRIORITY, **flags)
    may_add_terms = own_priority and not _WHOLE_PRIORITY["full buffers"] <= set(given)
    # A longer turn pays where the link learns from it: the channel, or the interference.
    if shares and may_add_terms and (meets_neighbours or (tracked and link.adapts)):
        special |= _AMONG_NEIGHBOURS if meets_neighbours else {}
        # In a lone cell it gains little, so it comes last, where it cannot lead the rest astray.
        turn: int = Turn.INDEX_PRIORITY if meets_neighbours else Turn.INDEX_LISTED + len(_LISTED)
        together: dict[str, Any] = {"turn": turn, "optional": True, "rounds": 1}
        for key, usual in _LONGER_TURNS.items():
            grid[key] = Choices(special.get(key, usual), limits=_POSITIVE, **together)
    if meets_neighbours:
        grid["hold_slots"] = holding_choices(start=1)
    if prices_power:
        # Only a clear gain turns it on. The second round fits it to the constants that follow it.
        search: dict[str, Any] = {"optional": True, "risky": True, "rounds": 2}
        grid["power_price"] = Choices(
            _POWER_PRICES, turn=Turn.INDEX_POWER, limits=(0, 1e3), **search
        )
    if prices_power and "power_price" not in given:
        # A price goes by the known channel, so under unforeseen interference one power does better.
        once = search | {"rounds": 1, "limits": (-99, 0)}
        grid["power_db"] = Choices(_FIXED_POWERS_DB, turn=Turn.INDEX_FIXED_POWER, **once)
    for turn, (key, (limits, values)) in enumerate(_LISTED.items(), Turn.INDEX_LISTED):
        if matters[key]:
            values = special.get(key, values)
            grid[key] = Choices(values, turn=turn, optional=True, rounds=1, limits=limits)
    return {key: values for key, values in grid.items() if key not in given}


def _ranks_by_our_sum_of_logs(scenario: Scenario) -> bool:
    """A user's fairness class may give that name to a figure of its own."""
    is_ours = type(scenario.fairness).figures is ProportionalFair.figures
    return is_ours and scenario.usual_objective == ProportionalFair.objective


def _kind(scenario: Scenario) -> str:
    return "deadlines" if budget_slots(scenario.traffic, scenario.source.system).any() else "files"


def _priority(scenario: Scenario, given: Collection[str]) -> dict[str, Choices]:
    kind = _kind(scenario)
    if _WHOLE_PRIORITY[kind] <= set(given):
        return {}
    constants = _WITH_DEADLINES_AND_A_LINK if scenario.link.adapts else _WITH_DEADLINES
    constants = _WITH_FILES if kind == "files" else constants
    if len(scenario.traffic.classes_among(scenario.source.system.users)) > 1:
        constants = constants | {"background": (2, 1)}
    flags: dict[str, Any] = {"turn": Turn.INDEX_PRIORITY, "optional": True, "rounds": 1}
    return {
        key: Choices(
            [start],
            spread=spread,
            limits=(1e-3, math.inf) if key in ("hope", "patience") else _ANY,
            **flags,
        )
        for key, (start, spread) in constants.items()
    }
