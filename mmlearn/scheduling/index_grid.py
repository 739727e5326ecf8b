"""Which constants of the index matter in a scenario, and where their tuning starts."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from mmlearn.cell.arrivals import budget_slots
from mmlearn.cell.fairness import ProportionalFair
from mmlearn.cell.metrics.rates import Goodput, ScoredSumRate
from mmlearn.cell.scenario import Scenario
from mmlearn.core.choices import Choices, Turn
from mmlearn.scheduling.forecast import is_tracked

_ANY, _POSITIVE = (-99, 99), (0, 99)
_tried_once = partial(Choices, optional=True, rounds=1)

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


class _Conditions:
    """What the groups of constants below ask about the scenario, and about the user's index."""

    def __init__(self, scenario: Scenario, given: Mapping[str, float], own_priority: bool) -> None:
        self.scenario, self.given, self.own_priority = scenario, given, own_priority
        known = scenario.probe()
        self.stale, self.tracked = "age" in known, is_tracked(known)
        self.tracks_for_a_link = self.tracked and scenario.link.adapts
        hears_other_cells = scenario.source.channels.hears_other_cells
        self.meets_neighbours = hears_other_cells and scenario.link.adapts

        # With full buffers, any objective but the two plain sums may gain by some fairness.
        is_sum = scenario.usual_objective in (ScoredSumRate.name, Goodput.name)
        self.shares_the_cell = not (scenario.has_queues or is_sum)
        # A longer turn pays where the link learns from it: the channel, or the interference.
        link_learns = self.meets_neighbours or self.tracks_for_a_link
        self.longer_turns = self.shares_the_cell and link_learns and self.may_add("full buffers")

        judged_by = [scenario.objective_metric, *(c.metric for c in scenario.constrained_metrics)]
        self.is_constrained = bool(scenario.constraints)
        if "power_price" in given:
            self.prices_power = given["power_price"] > 0
        else:
            may_gain = any(metric.may_reward_lower_power for metric in judged_by)
            self.prices_power = may_gain and not given.get("power_db")

    def may_add(self, traffic: str) -> bool:
        """Whether tuning may add terms to the priority, for a key of `_WHOLE_PRIORITY`."""
        return self.own_priority and not _WHOLE_PRIORITY[traffic] <= set(self.given)

    def has_deadlines(self) -> bool:
        return bool(budget_slots(self.scenario.traffic, self.scenario.source.system).any())

    def special_values(self) -> Mapping[str, Sequence[float]]:
        """The values that neighbours call for, in place of the usual ones."""
        return _AMONG_NEIGHBOURS if self.longer_turns and self.meets_neighbours else {}


def index_grid(
    scenario: Scenario, given: Mapping[str, float], own_priority: bool = True
) -> dict[str, Choices]:
    """The constants to tune, in their order.

    given: those that are fixed. own_priority: False where a wrapper gives one.
    """
    conditions = _Conditions(scenario, given, own_priority)
    grid = {
        **_priority_of_queues(conditions),
        **_length_of_turns(conditions),
        **_powers(conditions),
        **_fairness(conditions),
        **_backoff(conditions),
        **_doubt_of_estimates(conditions),
        **_margins(conditions),
        **_shape_of_the_price(conditions),
    }
    return {key: values for key, values in grid.items() if key not in given}


def _priority_of_queues(conditions: _Conditions) -> dict[str, Choices]:
    """Who goes first among the users with data. These constants are searched together."""
    scenario = conditions.scenario
    if not scenario.has_queues:
        return {}
    if conditions.has_deadlines():
        traffic = "deadlines"
        constants = _WITH_DEADLINES_AND_A_LINK if scenario.link.adapts else _WITH_DEADLINES
    else:
        traffic, constants = "files", _WITH_FILES
    if not conditions.may_add(traffic):
        return {}
    is_a_mix = len(scenario.traffic.classes_among(scenario.source.system.users)) > 1
    if is_a_mix:
        constants = constants | {"background": (2, 1)}
    grid = {}
    for key, (start, spread) in constants.items():
        limits = (1e-3, math.inf) if key in ("hope", "patience") else _ANY
        grid[key] = _tried_once([start], turn=Turn.INDEX_PRIORITY, limits=limits, spread=spread)
    if is_a_mix and scenario.names_objective:
        # It comes first, since it changes the best gap between the background and the rest.
        grid["background_fairness"] = _tried_once((1, 0, 0.5), turn=Turn.PRIORITY, limits=_POSITIVE)
    return grid


def _length_of_turns(conditions: _Conditions) -> dict[str, Choices]:
    """For how long a user stays a sender."""
    grid = {}
    if conditions.longer_turns:
        # In a lone cell it gains little, so it comes last, where it cannot lead the rest astray.
        last = Turn.INDEX_LISTED + len(_LISTED)
        turn = Turn.INDEX_PRIORITY if conditions.meets_neighbours else last
        for key, usual in _LONGER_TURNS.items():
            values = conditions.special_values().get(key, usual)
            grid[key] = _tried_once(values, turn=turn, limits=_POSITIVE)
    return grid


def _powers(conditions: _Conditions) -> dict[str, Choices]:
    """A price on power, or one lower power for all. Only a clear gain turns either on."""
    if not conditions.prices_power or "power_price" in conditions.given:
        return {}
    cautious = partial(Choices, optional=True, risky=True)
    # The second round fits the price to the constants that follow it.
    price = cautious(_POWER_PRICES, turn=Turn.INDEX_POWER, rounds=2, limits=(0, 1e3))
    # A price goes by the known channel, so under unforeseen interference one power does better.
    fixed = cautious(_FIXED_POWERS_DB, turn=Turn.INDEX_FIXED_POWER, rounds=1, limits=(-99, 0))
    return {"power_price": price, "power_db": fixed}


def _fairness(conditions: _Conditions) -> dict[str, Choices]:
    """The exponent of the mean throughput. It is near 1 where the aim is the sum of logarithms."""
    scenario = conditions.scenario
    may_gain = conditions.shares_the_cell or scenario.names_objective or conditions.is_constrained
    if not (conditions.own_priority and may_gain):
        return {}
    # A user's fairness class may give our objective's name to a figure of its own.
    has_our_figures = type(scenario.fairness).figures is ProportionalFair.figures
    sums_logs = has_our_figures and scenario.usual_objective == ProportionalFair.objective
    is_near_1 = sums_logs and conditions.shares_the_cell and not conditions.is_constrained
    return _listed(["fairness"], {} if is_near_1 else {"fairness": _ANY_FAIRNESS})


def _backoff(conditions: _Conditions) -> dict[str, Choices]:
    """How much lower an SNR the selection is told."""
    special = {}
    if conditions.scenario.has_queues:
        special["backoff_db"] = (0, 4, 9) if conditions.has_deadlines() else (4, 0, 9)
    return _listed(["backoff_db"], special)


def _doubt_of_estimates(conditions: _Conditions) -> dict[str, Choices]:
    """What a user loses for an estimate that is stale, or that its blocks fall short of."""
    has_queues = conditions.scenario.has_queues
    matters = {
        "distrust": conditions.stale,
        "wariness": conditions.tracks_for_a_link or conditions.meets_neighbours,
        "realism": conditions.tracks_for_a_link and not has_queues,
        # A tracker's mean has shrunk already.
        "shrink": conditions.stale and not conditions.tracked,
    }
    special = {"wariness": (0, 0.1, 0.25)} if has_queues else conditions.special_values()
    return _listed([key for key in matters if matters[key]], special)


def _margins(conditions: _Conditions) -> dict[str, Choices]:
    """The link's margins, where the index sets them."""
    link = conditions.scenario.link
    if conditions.tracked or not (link.adapts and link.heeds_margins):
        return {}
    for_staleness = ["stale_margin_db"] if conditions.stale else []
    return _listed([*for_staleness, "margin_db", "outer_loop"], {})


def _shape_of_the_price(conditions: _Conditions) -> dict[str, Choices]:
    """How the price on power falls with the load, and whose rates are worth paying it for."""
    if not conditions.prices_power:
        return {}
    for_queues = ["power_ease"] if conditions.scenario.has_queues else []
    return _listed([*for_queues, "power_focus"], {})


def _listed(keys: Iterable[str], special: Mapping[str, Sequence[float]]) -> dict[str, Choices]:
    """These keys of `_LISTED`, each in its own turn. special: values in place of the usual ones."""
    grid = {}
    for key in keys:
        limits, usual = _LISTED[key]
        turn = Turn.INDEX_LISTED + list(_LISTED).index(key)
        grid[key] = _tried_once(special.get(key, usual), turn=turn, limits=limits)
    return grid
