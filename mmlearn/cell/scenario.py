"""All that the schedulers of a comparison share."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch

from mmlearn.cell.arrivals import budget_slots, require_room
from mmlearn.cell.energy import PowerModel
from mmlearn.cell.fairness import ProportionalFair, SumRate
from mmlearn.cell.link import Link, ShannonLink
from mmlearn.cell.metrics.base import Metric, check_metrics
from mmlearn.cell.metrics.rates import Goodput, RescoredSumRate, Scheduled, ScoredSumRate, Served
from mmlearn.cell.metrics.shares import SHARES, FairnessFigure
from mmlearn.cell.parts import SlotPart
from mmlearn.cell.scoring import AQNMScoring, Scoring
from mmlearn.cell.traffic import FullBuffer, Traffic
from mmlearn.core.drops import FOLLOW, Drops
from mmlearn.core.errors import InputError, require_choice, require_integer
from mmlearn.data.csi import CSI, PerfectCSI, TrackingCSI
from mmlearn.data.knowledge import Knowledge, shared_knowledge, states_its_error
from mmlearn.data.source import DropSource

_BASES = {"source": DropSource, "csi": CSI, "scoring": Scoring, "link": Link, "traffic": Traffic}


class _Slots(int):
    """A scenario's number of slots. Released programs call it, as the method `draw_slots`."""

    scenario: "Scenario"
    given: bool

    def __call__(self, numbers: Sequence[int], split: str) -> Iterator[tuple[Drops, Any]]:
        return self.scenario.draw_slots(numbers, split)


class _Usual(str):
    """The name of an objective that was not given. It is an object of its own, unlike a literal."""


@dataclass(frozen=True)
class Scenario:
    """One operating point: all that the schedulers in a comparison share.

    scoring: gives the rates, and is what parameters are tuned for.
    also_score: more models, under which the very same schedules are scored as well.
    power: what the receiver draws, for the energy efficiency.
    link, traffic: how much of a rate gets through, and what the users have to send.
    slots: the length of a drop, by default `fairness.slots`.
    settling_slots: how many of the first slots no metric counts.
    metrics: more `Metric`s to report, beside those that the parts declare.
    objective: the name of the metric that ranks schedulers, tunes them and rewards training.
        By default it follows from the traffic, the fairness and the link.
    """

    source: DropSource = field(default_factory=DropSource)
    csi: CSI = field(default_factory=PerfectCSI)
    fairness: SumRate | ProportionalFair = field(default_factory=SumRate)
    scoring: Scoring = field(default_factory=AQNMScoring)
    power: PowerModel = field(default_factory=PowerModel)
    also_score: Sequence[Scoring] = ()
    link: Link = field(default_factory=ShannonLink, kw_only=True)
    traffic: Traffic = field(default_factory=FullBuffer, kw_only=True)
    slots: Any = field(default=None, kw_only=True)
    settling_slots: int = field(default=0, kw_only=True)
    metrics: Sequence[Metric] = field(default=(), kw_only=True)
    objective: Any = field(default=None, kw_only=True)
    # The very objects that stand for `slots` and `objective` if those were not given. `replace`
    # hands all three on, so that a changed scenario knows to work them out again.
    _implied: tuple[Any, ...] = field(default=(), kw_only=True, repr=False, compare=False)

    def __post_init__(self) -> None:
        for key, base in _BASES.items():
            if not isinstance(part := getattr(self, key), base):
                raise InputError(f"{key} must be an instance of mmlearn.{base.__name__}: {part!r}")
        for key in ("slots", "objective"):
            if any(getattr(self, key) is value for value in self._implied):
                vars(self)[key] = None
        vars(self)["_implied"] = ()
        self._settle_slots()
        channels = self.source.channels.in_drops_of(int(self.slots))
        if channels is not self.source.channels:
            vars(self)["source"] = replace(self.source, channels=channels)
        self.csi.check(self.source)
        others = self.also_score
        if not isinstance(others, list | tuple) or not all(isinstance(s, Scoring) for s in others):
            raise InputError("also_score must be a list of scorings")
        if len({scoring.name for scoring in others}) < len(others):
            raise InputError("also_score holds a scoring twice")
        for scoring in (self.scoring, *others):
            scoring.check(self.source.system)
        self._check_combination()
        self._settle_objective()

    def _settle_slots(self) -> None:
        given = self.slots is not None
        if isinstance(self.slots, _Slots) and self.slots == self.fairness.slots:
            given = self.slots.given
        if given:
            require_integer("slots", self.slots)
        slots = vars(self)["slots"] = _Slots(self.slots if given else self.fairness.slots)
        slots.scenario, slots.given = self, given
        vars(self)["_implied"] += () if given else (slots,)
        require_integer("settling_slots", self.settling_slots, 0)
        if self.settling_slots >= slots:
            raise InputError(f"settling_slots={self.settling_slots} leaves none of slots={slots}")

    def _settle_objective(self) -> None:
        if not isinstance(self.metrics, list | tuple):
            raise InputError(f"metrics must be a list of mmlearn.Metric, not {self.metrics!r}")
        vars(self)["metrics"] = tuple(self.metrics)
        if self.objective is None:
            vars(self)["objective"] = _Usual(self.usual_objective)
            vars(self)["_implied"] += (self.objective,)
        elif isinstance(self.objective, Metric):
            raise InputError("objective takes a metric's name, and `metrics` takes the metric")
        else:
            vars(self)["objective"] = str(self.objective)
        require_choice("objective", self.objective, self.all_metrics)

    def _check_combination(self) -> None:
        if self.slots > 1 and not self.source.channels.has_slots:
            cause = f"slots={self.slots}" if self.slots.given else "fairness=proportional"
            raise InputError(
                f"{cause} needs fresh fading in each slot, or a time axis, which this channel=file "
                "lacks"
            )
        budget = budget_slots(self.traffic, self.source.system).max() or 2
        if self.has_queues:
            require_room(self.traffic, self.source.system, self.slots)
        if self.has_queues and self.slots - self.settling_slots < budget:
            raise InputError(
                f"traffic={type(self.traffic).__name__} needs at least {budget} slots after "
                f"settling_slots={self.settling_slots}, but slots={self.slots}"
            )
        if not (self.link.adapts or self.source.beams == FOLLOW):
            return
        known, exact = self.probe(), isinstance(self.csi, PerfectCSI)
        if "channel" not in known:
            cause = (
                f"link={'robust' if self.link.channel_draws else 'mcs'}"
                if self.link.adapts
                else "beams=follow"
            )
            raise InputError(
                f"{cause} needs an estimate of the channel, which csi={self.csi.name} lacks"
            )
        if self.link.channel_draws and not (exact or states_its_error(known)):
            raise InputError(
                f"link=robust needs a CSI that states its error, which csi={self.csi.name} does "
                "not do here: use csi=pilots, or link=mcs"
            )

    @property
    def has_queues(self) -> bool:
        return not isinstance(self.traffic, FullBuffer)

    @property
    def data_share(self) -> float:
        """The share of all symbols that the pilots leave for data."""
        return 1 - self.csi.pilot_share(self.source)

    @property
    def knows_all(self) -> bool:
        """Whether a decision's worth can be worked out exactly: one slot, on the true channel."""
        fixed_beams = self.source.beams != FOLLOW
        plain = self.slots == 1 and fixed_beams and not self.link.adapts
        return plain and isinstance(self.csi, PerfectCSI)

    @property
    def usual_objective(self) -> str:
        """The name of the metric that is the objective unless another is named."""
        if of_traffic := self.traffic.objective_under(self.fairness.objective):
            return of_traffic
        loses_data = self.data_share < 1 or not isinstance(self.link, ShannonLink)
        if self.fairness.objective == "sum_rate" and loses_data:
            return "goodput"
        return self.fairness.objective

    @property
    def names_objective(self) -> bool:
        """Whether the objective is another than the usual one."""
        return self.objective != self.usual_objective

    @property
    def objective_metric(self) -> Metric:
        return self.all_metrics[self.objective]

    @cached_property
    def all_metrics(self) -> Mapping[str, Metric]:
        """Every metric of a result row by name: those that the parts declare, and `metrics`."""
        source = self.source
        ours: list[Metric] = [ScoredSumRate(), Scheduled(), Served()]
        ours += [RescoredSumRate(scoring.name) for scoring in self.also_score]
        # In one slot with no link, the goodput is the sum rate.
        ours += [Goodput()] if self.slots > 1 or self.usual_objective != "sum_rate" else []
        ours += self._shares()
        ours += self.power.efficiency_metrics(source.system, source.beams)
        parts = (self.scoring, self.link, self.traffic, *self.metrics)
        declared = [
            m for part in parts if isinstance(part, SlotPart) for m in part.declared_metrics()
        ]
        check_metrics([*declared, *self.metrics], taken=[metric.name for metric in ours])
        return {metric.name: metric for metric in (*ours, *declared, *self.metrics)}

    def _shares(self) -> list[Metric]:
        """The metrics of the users' goodputs. A fairness class of a user's may have its own."""
        shares: dict[str, Metric] = {metric.name: metric for metric in SHARES}
        if type(self.fairness) is ProportionalFair:
            return list(shares.values())
        own = self.fairness.figures(torch.ones(1, self.source.system.users))
        shares = shares if self.slots > 1 else {}
        return list((shares | {name: FairnessFigure(name, self.fairness) for name in own}).values())

    def merit(self, figures: Any) -> Any:
        """The objective among a cell's figures, with the sign that makes more better."""
        return self.objective_metric.merit(figures[self.objective])

    def simplified(self) -> "Scenario":
        """For tuning and training: in closed form and with one scoring, unless the objective
        is a metric that only the full scenario has."""
        scoring = self.scoring.closed_form()
        plain = replace(self, scoring=scoring, also_score=(), objective=None)
        if not self.names_objective:
            return plain
        return (
            replace(plain, objective=self.objective)
            if self.objective in plain.all_metrics
            else self
        )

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
        if start is None:
            start = -self.csi.lookback_slots if isinstance(self.csi, TrackingCSI) else 0
        for truth in self.source.draw_slots(numbers, split, range(start, self.slots)):
            yield truth, shared_knowledge(self.csi, truth)

    def first_slot(self, numbers: Sequence[int], split: str) -> tuple[Drops, Drops]:
        """The true drops of slot 0, and what is known of them with no earlier slot to go by."""
        source, truth = self.source, self.source.draw(numbers, split)
        knowledge = Knowledge(self.csi, source, copies=1)
        knowledge.observe(truth, shared_knowledge(self.csi, truth))
        known = knowledge.by_copy[0].with_memory(None)
        zeros = torch.zeros(
            len(known), source.system.users, dtype=source.dtype, device=known.device
        )
        return truth, known.replace(weights=self.fairness.weights(zeros))
