"""All that the schedulers of a comparison share."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any, Self

import torch

from mmlearn.cell.air.base import Air, through_the_air
from mmlearn.cell.air.neighbours import Neighbours
from mmlearn.cell.air.power import FullPower
from mmlearn.cell.arrivals import budget_slots, require_room
from mmlearn.cell.constraints import Constraint, checked_limits
from mmlearn.cell.energy import PowerModel
from mmlearn.cell.fairness import ProportionalFair, SumRate, share_metrics
from mmlearn.cell.link.base import Link, ShannonLink
from mmlearn.cell.metrics.base import Metric, check_metrics, declared_by
from mmlearn.cell.metrics.rates import (
    Goodput,
    RescoredSumRate,
    Scheduled,
    ScoredSumRate,
    Served,
)
from mmlearn.cell.parts import SlotPart, checked_warm_up
from mmlearn.cell.scoring import AQNMScoring, Scoring
from mmlearn.cell.traffic.base import FullBuffer, Traffic
from mmlearn.channels.source import DropSource
from mmlearn.core.drops import FOLLOW, Drops
from mmlearn.core.errors import InputError, require_choice, require_integer
from mmlearn.core.parts import refuse_hidden_settings
from mmlearn.csi.base import CSI, PerfectCSI, TrackingCSI
from mmlearn.csi.knowledge import Knowledge, shared_knowledge, states_its_error

# The default of an argument for which None has a meaning.
_LEFT_OUT: Any = object()


@dataclass(frozen=True)
class _Settings:
    """The fields of a `Scenario`, in the order of its arguments."""

    source: DropSource = field(default_factory=DropSource)
    csi: CSI = field(default_factory=PerfectCSI)
    fairness: SumRate | ProportionalFair = field(default_factory=SumRate)
    scoring: Scoring = field(default_factory=AQNMScoring)
    power: PowerModel = field(default_factory=PowerModel)
    also_score: Sequence[Scoring] = ()
    link: Link = field(default_factory=ShannonLink, kw_only=True)
    traffic: Traffic = field(default_factory=FullBuffer, kw_only=True)
    transmit: FullPower = field(default_factory=FullPower, kw_only=True)
    air: Sequence[Air] = field(default=(), kw_only=True)
    given_slots: int | None = field(default=None, kw_only=True)
    settling_slots: int | None = field(default=None, kw_only=True)
    least_warm_up: int = field(default=0, kw_only=True)
    metrics: Sequence[Metric] = field(default=(), kw_only=True)
    given_objective: str | None = field(default=None, kw_only=True)
    constraints: Mapping[str, float] = field(default_factory=dict, kw_only=True, hash=False)


@dataclass(frozen=True, init=False)
class Scenario(_Settings):
    """One operating point: all that the schedulers in a comparison share.

    Each argument has a default, and the first six may be given by position:

    source, csi: the true drops, and what the base station knows of them.
    fairness: the users' weights, if they have any.
    scoring: gives the rates, and is what parameters are tuned for.
    power: what the receiver draws, for the energy efficiency.
    also_score: more models, under which the very same schedules are scored as well.
    link, traffic: how much of a rate gets through, and what the users have to send.
    transmit: the power that the users send with. air: more parts of the `Air`, such as blockage.
    slots: the length of a drop, by default `fairness.slots`.
    settling_slots: how many of the first of those slots no metric counts. Left out, they all count,
        and come after the longest warm-up that any part or scheduler asks for.
    least_warm_up: the shortest that this warm-up may be. `warmed_for` sets it for the schedulers.
    metrics: more `Metric`s to report, beside those that the parts declare.
    objective: the name of the metric that ranks schedulers, tunes them and rewards training.
        By default it follows from the traffic, the fairness and the link.
    constraints: the worst mean that a metric may have, by its name. The objective then ranks only
        among those who meet them all.

    The fields `given_slots` and `given_objective` keep those two arguments as they were given. So
    after `dataclasses.replace`, one that was left out follows from the new parts.

    A drop plays `warm_up_slots + slots` slots, and each metric gives one number for it.

    ```python
    import dataclasses
    import mmlearn

    system = mmlearn.System(antennas=16, rf_chains=8, users=10, scheduled=2)
    ideal = mmlearn.Scenario(mmlearn.DropSource(system), slots=20)
    lossy = dataclasses.replace(ideal, link=mmlearn.MCSLink())
    assert (ideal.objective, lossy.objective, lossy.slots) == ("sum_rate", "goodput", 20)
    ```
    """

    def __init__(
        self,
        *parts: Any,
        slots: int | None = _LEFT_OUT,
        objective: str | None = _LEFT_OUT,
        **settings: Any,
    ) -> None:
        # `replace` hands on the old `given_slots` beside a new `slots`, which must win.
        if slots is not _LEFT_OUT:
            settings["given_slots"] = slots
        if objective is not _LEFT_OUT:
            settings["given_objective"] = objective
        super().__init__(*parts, **settings)

        _check_settings(self)
        self._settle("air", tuple(self.air))
        self._settle("metrics", tuple(self.metrics))
        if self.given_slots is not None:
            self._settle("given_slots", int(self.given_slots))
        self._cut_a_trace()
        _check_combination(self)
        if self.given_objective is not None:
            self._settle("given_objective", str(self.given_objective))
        self._settle("constraints", checked_limits(self.constraints, self.all_metrics))

    def _settle(self, name: str, value: Any) -> None:
        """Give a field its plain form. That is the only change that a scenario ever has."""
        object.__setattr__(self, name, value)

    def _cut_a_trace(self) -> None:
        played, warm_up = self.played_slots, self.warm_up_slots
        try:
            channels = self.source.channels.in_drops_of(played)
        except InputError as error:
            if not warm_up:
                raise
            raise InputError(
                f"{error} Those are slots={self.slots} after a warm-up of {warm_up}. To make do "
                "with fewer, set settling_slots, which then takes the warm-up out of slots."
            ) from None
        if channels is not self.source.channels:
            self._settle("source", replace(self.source, channels=channels))

    # The length of a drop

    @property
    def slots(self) -> int:
        return self.fairness.slots if self.given_slots is None else self.given_slots

    @property
    def sets_slots(self) -> bool:
        """Whether the number of slots is the user's own, and not that of the fairness."""
        return self.given_slots is not None

    @cached_property
    def warm_up_slots(self) -> int:
        """How many slots a drop plays before its `slots`. No metric and no result holds them."""
        if self.settling_slots is not None or not self.source.channels.has_slots:
            return 0
        return max(self.least_warm_up, self.warm_up_of_the_parts)

    @property
    def warm_up_of_the_parts(self) -> int:
        """The longest warm-up that a part asks for."""
        system, of_a_slot = self.source.system, self.slot_parts
        # Anything in `metrics` that is no metric is refused later.
        metrics = [m for m in (*declared_by(of_a_slot), *self.metrics) if isinstance(m, Metric)]
        parts: list[Any] = [self.csi, self.fairness, *of_a_slot, *metrics]
        return max(checked_warm_up(part, part.warm_up_slots(system)) for part in parts)

    @property
    def played_slots(self) -> int:
        """The whole length of a drop. A cell numbers these slots from 0."""
        return self.warm_up_slots + self.slots

    @property
    def counted_slots(self) -> range:
        """Those of the played slots that the metrics count."""
        return range(self.warm_up_slots + (self.settling_slots or 0), self.played_slots)

    def warmed_for(self, schedulers: Iterable[Any]) -> Self:
        """With a warm-up that is long enough for these adapted schedulers too."""
        if self.settling_slots is not None:
            return self
        asked = [checked_warm_up(each, each.warm_up_slots(self)) for each in schedulers]
        longest = max(asked, default=0)
        return replace(self, least_warm_up=longest) if longest > self.warm_up_slots else self

    # The parts, and what they do together

    @property
    def slot_parts(self) -> list[SlotPart]:
        """The scoring, the link, the parts of the air, and the traffic of each class of users."""
        return [self.scoring, self.link, *self.parts_of_the_air, *self._traffic_of_each_class()]

    @property
    def parts_of_the_air(self) -> tuple[Air, ...]:
        """In the order in which they act on a sending: the power, `air`, and any neighbours."""
        if not self.source.channels.hears_other_cells:
            return self.transmit, *self.air
        return self.transmit, *self.air, Neighbours(max(self.csi.delay_slots, 1))

    def _traffic_of_each_class(self) -> list[Traffic]:
        return [own for own, _ in self.traffic.classes_among(self.source.system.users).values()]

    @property
    def has_full_buffers(self) -> bool:
        """Whether any class of users always has data."""
        return not all(traffic.has_queues for traffic in self._traffic_of_each_class())

    @property
    def has_queues(self) -> bool:
        return self.traffic.has_queues

    @property
    def changes_sendings(self) -> bool:
        """Whether the air changes what was decided, beyond giving the powers that were asked."""
        return any(part.changes_sendings for part in self.parts_of_the_air)

    @property
    def loses_data(self) -> bool:
        """Whether less than the scoring's rate may arrive, because of pilots or of the link."""
        return self.data_share < 1 or self.link.loses_data

    @property
    def data_share(self) -> float:
        """The share of all symbols that the pilots leave for data."""
        return 1 - self.csi.pilot_share(self.source)

    @property
    def knows_all(self) -> bool:
        """Whether a decision's worth can be worked out exactly: one slot, on the true channel."""
        plain = self.played_slots == 1 and self._sends_as_decided and not self.link.adapts
        return plain and self.csi.hands_over_the_truth

    @property
    def needs_cell(self) -> bool:
        """Whether a decision is worth anything else than its users' rates in one slot."""
        over_time = self.slots > 1 or self.has_queues
        other_aim = self.names_objective or bool(self.constraints)
        return over_time or other_aim or self.loses_data or not self._sends_as_decided

    @property
    def _sends_as_decided(self) -> bool:
        """Whether the senders reach the ADCs over the very channels that the drops hold."""
        return self.source.beams != FOLLOW and not self.changes_sendings

    # The objective and the other metrics

    @cached_property
    def objective(self) -> str:
        return self.usual_objective if self.given_objective is None else self.given_objective

    @property
    def usual_objective(self) -> str:
        """The name of the metric that is the objective unless another is named."""
        if of_traffic := self.traffic.objective_under(self.fairness.objective):
            return of_traffic
        if self.fairness.objective == "sum_rate" and self.loses_data:
            return "goodput"
        return self.fairness.objective

    @property
    def names_objective(self) -> bool:
        """Whether the objective is another than the usual one."""
        return self.objective != self.usual_objective

    @property
    def objective_metric(self) -> Metric:
        return self.all_metrics[self.objective]

    @property
    def constrained_metrics(self) -> list[Constraint]:
        """Each of the `constraints`, with its metric."""
        metrics = self.all_metrics
        return [Constraint(metrics[name], limit) for name, limit in self.constraints.items()]

    @cached_property
    def all_metrics(self) -> Mapping[str, Metric]:
        """Every metric of a result row by name: those that the parts declare, and `metrics`."""
        source = self.source
        ours: list[Metric] = [ScoredSumRate(), Scheduled(), Served()]
        ours += self._rescored()
        # In one slot with no link, the goodput is the sum rate.
        ours += [Goodput()] if self.slots > 1 or self.usual_objective != "sum_rate" else []
        ours += share_metrics(self.fairness, source.system.users, self.slots)
        ours += self.power.efficiency_metrics(source.system, source.beams)
        air = self.parts_of_the_air[1:]
        parts = [self.scoring, self.link, self.traffic, *air, *self.metrics, self.transmit]
        declared = declared_by(parts)
        check_metrics([*declared, *self.metrics], taken=[metric.name for metric in ours])
        return {metric.name: metric for metric in (*ours, *declared, *self.metrics)}

    def merit(self, figures: Any) -> Any:
        """The objective among a cell's figures, with the sign that makes more better."""
        return self.objective_metric.merit(figures[self.objective])

    def simplified(self) -> "Scenario":
        """For tuning and training: in closed form and with one scoring, unless the objective
        or a constraint is a metric that only the full scenario has."""
        closed_form = self.scoring.closed_form()
        lost = [*self.scoring.declared_metrics(), *self._rescored()]
        kept = closed_form.declared_metrics()
        only_full = {metric.name for metric in lost} - {metric.name for metric in kept}
        if only_full & {self.objective, *self.constraints}:
            return self
        return replace(self, scoring=closed_form, also_score=())

    def _rescored(self) -> list[Metric]:
        return [RescoredSumRate(scoring.name) for scoring in self.also_score]

    def require_slot_rewards(self, remedy: str) -> None:
        """Refuse an objective that cannot reward single slots."""
        if not self.objective_metric.gives_slot_rewards:
            raise InputError(
                f"objective={self.objective} is known only at the end of a drop, so it cannot give "
                f"a reward in each slot: {remedy}"
            )

    # Drawing the drops

    def probe(self) -> Drops:
        """What is known of one drop's channel outside the test split."""
        return self.first_slot([0], "tuning")[1]

    def draw_slots(
        self, numbers: Sequence[int], split: str, start: int | None = None
    ) -> Iterator[tuple[Drops, Drops | None]]:
        """In each slot the true drops, and what all schedulers know of them unless the CSI tracks.

        start: the first slot. By default that is slot 0, or an earlier one if the CSI tracks.
        """
        first = -self.csi.lookback_slots if isinstance(self.csi, TrackingCSI) else 0
        start = first if start is None else start
        # The air has a memory, so it must live through the earlier slots.
        remembers = self.air or self.transmit.changes_hearing
        begin = min(first, start) if remembers else start
        slots = self.source.draw_slots(numbers, split, range(begin, self.played_slots))
        for truth in islice(self._through_the_air(slots, numbers, split), start - begin, None):
            yield truth, shared_knowledge(self.csi, truth)

    def _through_the_air(
        self, slots: Iterable[Drops], numbers: Sequence[int], split: str
    ) -> Iterator[Drops]:
        """The power comes last, so that it answers to the long-term power that the others leave."""
        return through_the_air((*self.air, self.transmit), slots, self.source, numbers, split)

    def first_slot(self, numbers: Sequence[int], split: str) -> tuple[Drops, Drops]:
        """The true drops of slot 0, and what is known of them with no earlier slot to go by."""
        source = self.source
        truth = next(self._through_the_air([source.draw(numbers, split)], numbers, split))
        knowledge = Knowledge(self.csi, source, copies=1)
        knowledge.observe(truth, shared_knowledge(self.csi, truth))
        known = knowledge.by_copy[0].with_memory(None)
        zeros = torch.zeros(
            len(known), source.system.users, dtype=source.dtype, device=known.device
        )
        return truth, known.replace(weights=self.fairness.weights(zeros))


# What a scenario checks when it is made, so that a fault shows before any long work.

_BASES = {
    "source": DropSource,
    "csi": CSI,
    "scoring": Scoring,
    "link": Link,
    "traffic": Traffic,
    "transmit": FullPower,
}


def _check_settings(scenario: Scenario) -> None:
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


def _check_combination(scenario: Scenario) -> None:
    """Refuse settings that are each sound, and cannot work together."""
    _check_length(scenario)
    _check_estimate(scenario)
    if isinstance(scenario.objective, Metric):
        raise InputError("objective takes a metric's name, and `metrics` takes the metric")
    require_choice("objective", scenario.objective, scenario.all_metrics)


def _check_slots(scenario: Scenario) -> None:
    slots, settling = scenario.slots, scenario.settling_slots
    require_integer("slots", slots)
    scenario.link.check_slots(slots)
    require_integer("least_warm_up", scenario.least_warm_up, 0)
    if settling is not None:
        require_integer("settling_slots", settling, 0)
        if settling >= slots:
            raise InputError(f"settling_slots={settling} leaves none of slots={slots}")


def _check_air(scenario: Scenario) -> None:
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


def _check_scorings(scenario: Scenario) -> None:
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


def _check_length(scenario: Scenario) -> None:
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


def _check_estimate(scenario: Scenario) -> None:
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
