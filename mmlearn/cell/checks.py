"""What a `Scenario` checks when it is made, so that a fault shows before any long work."""

from typing import TYPE_CHECKING

from mmlearn.cell.air.base import Air
from mmlearn.cell.air.power import FullPower
from mmlearn.cell.arrivals import budget_slots, require_room
from mmlearn.cell.link.base import Link
from mmlearn.cell.metrics.base import Metric
from mmlearn.cell.scoring import Scoring
from mmlearn.cell.traffic.base import Traffic
from mmlearn.channels.source import DropSource
from mmlearn.core.drops import FOLLOW
from mmlearn.core.errors import InputError, require_choice, require_integer
from mmlearn.core.parts import refuse_hidden_settings
from mmlearn.csi.base import CSI, PerfectCSI
from mmlearn.csi.knowledge import states_its_error

if TYPE_CHECKING:
    from mmlearn.cell.scenario import Scenario

_BASES = {
    "source": DropSource,
    "csi": CSI,
    "scoring": Scoring,
    "link": Link,
    "traffic": Traffic,
    "transmit": FullPower,
}


def check_settings(scenario: "Scenario") -> None:
    """Refuse a setting of the wrong kind, and a part that does not fit the source."""
    for key, base in _BASES.items():
        if not isinstance(part := getattr(scenario, key), base):
            raise InputError(f"{key} must be an instance of mmlearn.{base.__name__}: {part!r}")
    if not isinstance(scenario.metrics, list | tuple):
        raise InputError(f"metrics must be a list of mmlearn.Metric, not {scenario.metrics!r}")
    _check_slots(scenario)
    scenario.csi.check(scenario.source)
    _check_air(scenario)
    _check_scorings(scenario)
    for part in (scenario, scenario.csi, scenario.fairness, scenario.power, *scenario.slot_parts):
        refuse_hidden_settings(part)


def check_combination(scenario: "Scenario") -> None:
    """Refuse settings that are each sound, and cannot work together."""
    _check_length(scenario)
    _check_estimate(scenario)
    if isinstance(scenario.objective, Metric):
        raise InputError("objective takes a metric's name, and `metrics` takes the metric")
    require_choice("objective", scenario.objective, scenario.all_metrics)


def _check_slots(scenario: "Scenario") -> None:
    slots, settling = scenario.slots, scenario.settling_slots
    require_integer("slots", slots)
    scenario.link.check_slots(slots)
    require_integer("least_warm_up", scenario.least_warm_up, 0)
    if settling is not None:
        require_integer("settling_slots", settling, 0)
        if settling >= slots:
            raise InputError(f"settling_slots={settling} leaves none of slots={slots}")


def _check_air(scenario: "Scenario") -> None:
    if not _is_list_of(Air, scenario.air):
        raise InputError(f"air must be a list of instances of mmlearn.Air, not {scenario.air!r}")
    for part in scenario.air:
        name = type(part).__name__
        if isinstance(part, FullPower):
            raise InputError(f"{name} sets the users' power, so give it as transmit, not in air")
        if not (part.changes_hearing or part.changes_sendings or part.changes_expectations):
            raise InputError(f"{name} must define before_hearing, sent or expected")
    for part in scenario.parts_of_the_air:
        part.check(scenario.source)


def _check_scorings(scenario: "Scenario") -> None:
    source, others = scenario.source, scenario.also_score
    if not _is_list_of(Scoring, others):
        raise InputError("also_score must be a list of scorings")
    if len({scoring.name for scoring in others}) < len(others):
        raise InputError("also_score holds a scoring twice")
    for scoring in (scenario.scoring, *others):
        scoring.check(source.system)
        if source.channels.hears_other_cells and not scoring.takes_interferers:
            raise InputError(
                f"scoring={scoring.name} would ignore the neighbours' interference: use "
                "scoring=aqnm or bussgang, or write score_sending"
            )


def _check_length(scenario: "Scenario") -> None:
    slots, traffic, system = scenario.slots, scenario.traffic, scenario.source.system
    if slots > 1 and not scenario.source.channels.has_slots:
        cause = f"slots={slots}" if scenario.sets_slots else "fairness=proportional"
        raise InputError(
            f"{cause} needs fresh fading in each slot, or a time axis, which this channel=file "
            "lacks"
        )
    if not scenario.has_queues:
        return
    budget = budget_slots(traffic, system).max() or 2
    require_room(traffic, system, scenario.played_slots)
    if len(scenario.counted_slots) < budget:
        settling = scenario.settling_slots
        after = f" after settling_slots={settling}" if settling else ""
        raise InputError(
            f"traffic={type(traffic).__name__} needs at least {budget} slots{after}, "
            f"but slots={slots}"
        )


def _check_estimate(scenario: "Scenario") -> None:
    """A link that adapts, and beams that follow, need an estimate. One drop shows what is known."""
    csi, link = scenario.csi, scenario.link
    if csi.suits_every_link or not (link.adapts or scenario.source.beams == FOLLOW):
        return
    truth, known = scenario.first_slot([0], "tuning")
    if "channel" not in known:
        kind = "robust" if link.channel_draws else "mcs"
        cause = f"link={kind}" if link.adapts else "beams=follow"
        raise InputError(f"{cause} needs an estimate of the channel, which csi={csi.name} lacks")
    # A subclass of the perfect CSI may add a field, and leave the channel as it is.
    exact = isinstance(csi, PerfectCSI) and known.channel.equal(truth.channel)
    if link.channel_draws and not (exact or states_its_error(known)):
        raise InputError(
            f"link=robust needs a CSI that states its error, which csi={csi.name} does "
            "not do here: use csi=pilots, or link=mcs"
        )


def _is_list_of(kind: type, parts: object) -> bool:
    return isinstance(parts, list | tuple) and all(isinstance(part, kind) for part in parts)
