"""All that the schedulers of a comparison share."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any, Self

import torch

from mmlearn.cell.air.base import Air, through_the_air
from mmlearn.cell.air.neighbours import Neighbours
from mmlearn.cell.air.power import FullPower
from mmlearn.cell.arrivals import budget_slots, require_room
from mmlearn.cell.constraints import Constraint, checked_limits
from mmlearn.cell.energy import PowerModel
from mmlearn.cell.fairness import ProportionalFair, SumRate
from mmlearn.cell.link.base import Link, ShannonLink
from mmlearn.cell.metrics.base import Metric, check_metrics, declared_by
from mmlearn.cell.metrics.rates import (
    SHARES,
    FairnessFigure,
    Goodput,
    RescoredSumRate,
    Scheduled,
    ScoredSumRate,
    Served,
)
from mmlearn.cell.parts import checked_warm_up
from mmlearn.cell.scoring import AQNMScoring, Scoring
from mmlearn.cell.traffic.base import FullBuffer, Traffic
from mmlearn.channels.source import DropSource
from mmlearn.compat.cell import CallableSlots
from mmlearn.core.drops import FOLLOW, Drops
from mmlearn.core.errors import InputError, require_choice, require_integer
from mmlearn.core.given import KeepsWhatWasGiven, is_given
from mmlearn.core.parts import departs_from, refuse_hidden_settings
from mmlearn.csi.base import CSI, PerfectCSI, TrackingCSI
from mmlearn.csi.knowledge import Knowledge, shared_knowledge, states_its_error
from mmlearn.csi.sounding import TakingTurns

_BASES = {
    "source": DropSource,
    "csi": CSI,
    "scoring": Scoring,
    "link": Link,
    "traffic": Traffic,
    "transmit": FullPower,
}


@dataclass(frozen=True)
class Scenario(metaclass=KeepsWhatWasGiven):
    """One operating point: all that the schedulers in a comparison share.

    scoring: gives the rates, and is what parameters are tuned for.
    also_score: more models, under which the very same schedules are scored as well.
    power: what the receiver draws, for the energy efficiency.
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
    """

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

    if TYPE_CHECKING:

        def __init__(self, *parts: Any, **settings: Any) -> None: ...

    @property
    def slots(self) -> int:
        if self.given_slots is None:
            return CallableSlots(self.fairness.slots, self.draw_slots)
        return self.given_slots

    @property
    def objective(self) -> str:
        return self.usual_objective if self.given_objective is None else self.given_objective

    def __post_init__(self) -> None:
        for key, base in _BASES.items():
            if not isinstance(part := getattr(self, key), base):
                raise InputError(f"{key} must be an instance of mmlearn.{base.__name__}: {part!r}")
        classes = self.traffic.classes_among(self.source.system.users).values()
        for part in (self, self.fairness, self.scoring, self.power, self.link):
            refuse_hidden_settings(part)
        for traffic, _ in classes:
            refuse_hidden_settings(traffic)
        self._check_slots()
        self.csi.check(self.source)
        self._check_air()
        self._check_metrics()
        self._cut_a_trace()
        others = self.also_score
        if not isinstance(others, list | tuple) or not all(isinstance(s, Scoring) for s in others):
            raise InputError("also_score must be a list of scorings")
        if len({scoring.name for scoring in others}) < len(others):
            raise InputError("also_score holds a scoring twice")
        for scoring in (self.scoring, *others):
            scoring.check(self.source.system)
            takes_interferers = departs_from(scoring, Scoring, "score_sending")
            if self.source.channels.hears_other_cells and not takes_interferers:
                raise InputError(
                    f"scoring={scoring.name} would ignore the neighbours' interference: use "
                    "scoring=aqnm or bussgang, or write score_sending"
                )
        self._check_combination()
        self._check_objective()

    def _check_slots(self) -> None:
        if not isinstance(self.slots, int) and callable(self.slots):
            raise InputError(f"{type(self).__name__}.slots must be a number: override draw_slots")
        require_integer("slots", self.slots)
        self._keep_plain("slots", int)
        self.link.check_slots(self.slots)
        require_integer("least_warm_up", self.least_warm_up, 0)
        if self.settling_slots is None:
            return
        require_integer("settling_slots", self.settling_slots, 0)
        if self.settling_slots >= self.slots:
            raise InputError(
                f"settling_slots={self.settling_slots} leaves none of slots={self.slots}"
            )

    def _check_air(self) -> None:
        if not isinstance(self.air, list | tuple) or not all(isinstance(a, Air) for a in self.air):
            raise InputError(f"air must be a list of instances of mmlearn.Air, not {self.air!r}")
        vars(self)["air"] = tuple(self.air)
        for part in self.air:
            name = type(part).__name__
            if isinstance(part, FullPower):
                raise InputError(
                    f"{name} sets the users' power, so give it as transmit, not in air"
                )
            if not any(departs_from(part, Air, m) for m in ("before_hearing", "sent", "expected")):
                raise InputError(f"{name} must define before_hearing, sent or expected")
        for part in self.parts_of_the_air:
            refuse_hidden_settings(part)
            part.check(self.source)

    def _check_metrics(self) -> None:
        if not isinstance(self.metrics, list | tuple):
            raise InputError(f"metrics must be a list of mmlearn.Metric, not {self.metrics!r}")
        vars(self)["metrics"] = tuple(self.metrics)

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
            vars(self)["source"] = replace(self.source, channels=channels)

    def _check_objective(self) -> None:
        if isinstance(self.objective, Metric):
            raise InputError("objective takes a metric's name, and `metrics` takes the metric")
        self._keep_plain("objective", str)
        metrics = self.all_metrics
        require_choice("objective", self.objective, metrics)
        vars(self)["constraints"] = checked_limits(self.constraints, metrics)

    def _keep_plain(self, key: str, kind: type) -> None:
        """Store what was given as a plain value, and refuse it if a subclass would ignore it."""
        given = getattr(self, f"given_{key}")
        if given is None:
            return
        if given != (holds := getattr(self, key)):
            raise InputError(f"{key}={given} is given, but {type(self).__name__} sets {holds}")
        vars(self)[f"given_{key}"] = kind(given)

    def _check_combination(self) -> None:
        if self.slots > 1 and not self.source.channels.has_slots:
            cause = f"slots={self.slots}" if self.sets_slots else "fairness=proportional"
            raise InputError(
                f"{cause} needs fresh fading in each slot, or a time axis, which this channel=file "
                "lacks"
            )
        budget = budget_slots(self.traffic, self.source.system).max() or 2
        if self.has_queues:
            require_room(self.traffic, self.source.system, self.played_slots)
        if self.has_queues and len(self.counted_slots) < budget:
            settling = f" after settling_slots={self.settling_slots}" if self.settling_slots else ""
            raise InputError(
                f"traffic={type(self.traffic).__name__} needs at least {budget} slots{settling}, "
                f"but slots={self.slots}"
            )
        if not (self.link.adapts or self.source.beams == FOLLOW):
            return
        truth, known = self.first_slot([0], "tuning")
        if "channel" not in known:
            cause = (
                f"link={'robust' if self.link.channel_draws else 'mcs'}"
                if self.link.adapts
                else "beams=follow"
            )
            raise InputError(
                f"{cause} needs an estimate of the channel, which csi={self.csi.name} lacks"
            )
        # A subclass of the perfect CSI may add a field, and leave the channel as it is.
        exact = isinstance(self.csi, PerfectCSI) and known.channel.equal(truth.channel)
        if self.link.channel_draws and not (exact or states_its_error(known)):
            raise InputError(
                f"link=robust needs a CSI that states its error, which csi={self.csi.name} does "
                "not do here: use csi=pilots, or link=mcs"
            )

    @cached_property
    def warm_up_slots(self) -> int:
        """How many slots a drop plays before its `slots`. No metric and no result holds them."""
        if self.settling_slots is not None or not self.source.channels.has_slots:
            return 0
        return max(self.least_warm_up, self.warm_up_of_the_parts)

    @property
    def warm_up_of_the_parts(self) -> int:
        """The longest warm-up that a part asks for."""
        system = self.source.system
        traffic = [own for own, _ in self.traffic.classes_among(system.users).values()]
        of_a_slot = [self.scoring, self.link, *self.parts_of_the_air, *traffic]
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

    @property
    def has_full_buffers(self) -> bool:
        """Whether any class of users always has data."""
        classes = self.traffic.classes_among(self.source.system.users).values()
        return not all(departs_from(own, FullBuffer, "arrivals") for own, _ in classes)

    @property
    def has_queues(self) -> bool:
        return departs_from(self.traffic, FullBuffer, "arrivals")

    @property
    def changes_sendings(self) -> bool:
        """Whether the air changes what was decided, beyond giving the powers that were asked."""
        own_power = departs_from(self.transmit, FullPower, "sent")
        others = self.parts_of_the_air[1:]
        return own_power or any(departs_from(part, Air, "sent") for part in others)

    @property
    def parts_of_the_air(self) -> tuple[Air, ...]:
        """In the order in which they act on a sending: the power, `air`, and any neighbours."""
        if not self.source.channels.hears_other_cells:
            return self.transmit, *self.air
        delay = self.csi.delay if isinstance(self.csi, TakingTurns) else 0
        return self.transmit, *self.air, Neighbours(max(delay, 1))

    @property
    def sets_slots(self) -> bool:
        """Whether the number of slots is the user's own, and not that of the fairness."""
        return is_given(self, "slots")

    @property
    def loses_data(self) -> bool:
        """Whether less than the scoring's rate may arrive, because of pilots or of the link."""
        return self.data_share < 1 or departs_from(self.link, ShannonLink, "send")

    @property
    def data_share(self) -> float:
        """The share of all symbols that the pilots leave for data."""
        return 1 - self.csi.pilot_share(self.source)

    @property
    def knows_all(self) -> bool:
        """Whether a decision's worth can be worked out exactly: one slot, on the true channel."""
        fixed_beams = self.source.beams != FOLLOW
        plain = self.played_slots == 1 and fixed_beams and not self.link.adapts
        return plain and self.csi.hands_over_the_truth and not self.changes_sendings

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
        metrics = self.all_metrics if self.constraints else {}
        return [Constraint(metrics[name], limit) for name, limit in self.constraints.items()]

    @property
    def all_metrics(self) -> Mapping[str, Metric]:
        """Every metric of a result row by name: those that the parts declare, and `metrics`."""
        source = self.source
        ours: list[Metric] = [ScoredSumRate(), Scheduled(), Served()]
        ours += self._rescored()
        # In one slot with no link, the goodput is the sum rate.
        ours += [Goodput()] if self.slots > 1 or self.usual_objective != "sum_rate" else []
        ours += self._shares()
        ours += self.power.efficiency_metrics(source.system, source.beams)
        air = self.parts_of_the_air[1:]
        declared = declared_by([self.scoring, self.link, self.traffic, *air, *self.metrics])
        # Programs had a `user_energy` of their own before we did, and theirs stands.
        names = {getattr(metric, "name", None) for metric in (*ours, *declared, *self.metrics)}
        declared += [m for m in declared_by([self.transmit]) if m.name not in names]
        check_metrics([*declared, *self.metrics], taken=[metric.name for metric in ours])
        return {metric.name: metric for metric in (*ours, *declared, *self.metrics)}

    def _shares(self) -> list[Metric]:
        """The metrics of the users' goodputs. A fairness class of a user's may have its own."""
        shares: dict[str, Metric] = {metric.name: metric for metric in SHARES}
        if type(self.fairness) is ProportionalFair:
            return list(shares.values())
        goodputs = torch.arange(1.0, self.source.system.users + 1)[None, None]
        own = self.fairness.figures(goodputs.clone())
        # A percentile that it has only inherited stays ours, which is pooled over the drops.
        inherited = {
            metric.name: metric
            for metric in SHARES
            if metric.is_pooled
            and metric.name in own
            and own[metric.name].equal(metric.of(goodputs))
        }
        shares = shares if self.slots > 1 else {}
        shares |= {name: FairnessFigure(name, self.fairness) for name in own}
        return list((shares | inherited).values())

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
        remembers = self.air or departs_from(self.transmit, Air, "before_hearing")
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
