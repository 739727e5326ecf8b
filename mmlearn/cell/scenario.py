"""All that the schedulers of a comparison share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from mmlearn.cell.energy import PowerModel
from mmlearn.cell.fairness import ProportionalFair, SumRate
from mmlearn.cell.link import Link, ShannonLink
from mmlearn.cell.queues import budget_slots
from mmlearn.cell.scoring import AQNMScoring, Scoring
from mmlearn.cell.traffic import FullBuffer, Traffic
from mmlearn.core.drops import FOLLOW, Drops
from mmlearn.core.errors import InputError, require_integer
from mmlearn.data.csi import CSI, PerfectCSI, TrackingCSI
from mmlearn.data.knowledge import known_through, shared_knowledge
from mmlearn.data.source import DropSource

_BASES = {"source": DropSource, "csi": CSI, "scoring": Scoring, "link": Link, "traffic": Traffic}


class _Slots(int):
    """A scenario's number of slots. Released programs call it, as the method `draw_slots`."""

    scenario: "Scenario"
    given: bool

    def __call__(self, numbers: Sequence[int], split: str) -> Iterator[tuple[Drops, Any]]:
        return self.scenario.draw_slots(numbers, split)


@dataclass(frozen=True)
class Scenario:
    """One operating point: all that the schedulers in a comparison share.

    scoring: gives the rates, and is what parameters are tuned for.
    also_score: more models, under which the very same schedules are scored as well.
    power: what the receiver draws, for the energy efficiency.
    link, traffic: how much of a rate gets through, and what the users have to send.
    slots: the length of a drop, by default `fairness.slots`.
    settling_slots: how many of the first slots no figure counts.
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

    def __post_init__(self) -> None:
        for key, base in _BASES.items():
            if not isinstance(part := getattr(self, key), base):
                raise InputError(f"{key} must be an instance of mmlearn.{base.__name__}: {part!r}")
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

    def _settle_slots(self) -> None:
        # `replace` hands on a number that came from the fairness, which may have changed.
        given = self.slots is not None and getattr(self.slots, "given", True)
        if given:
            require_integer("slots", self.slots)
        slots = vars(self)["slots"] = _Slots(self.slots if given else self.fairness.slots)
        slots.scenario, slots.given = self, given
        require_integer("settling_slots", self.settling_slots, 0)
        if self.settling_slots >= slots:
            raise InputError(f"settling_slots={self.settling_slots} leaves none of slots={slots}")

    def _check_combination(self) -> None:
        if self.slots > 1 and not self.source.channels.has_slots:
            cause = f"slots={self.slots}" if self.slots.given else "fairness=proportional"
            raise InputError(
                f"{cause} needs fresh fading in each slot, or a time axis, which this channel=file "
                "lacks"
            )
        budget = budget_slots(self.traffic, self.source.system) or 2
        if self.has_queues and self.slots - self.settling_slots < budget:
            raise InputError(
                f"traffic={type(self.traffic).__name__} needs at least {budget} slots after "
                f"settling_slots={self.settling_slots}, but slots={self.slots}"
            )
        if (self.link.adapts or self.source.beams == FOLLOW) and "channel" not in self.probe():
            cause = "link=mcs" if self.link.adapts else "beams=follow"
            raise InputError(
                f"{cause} needs an estimate of the channel, which csi={self.csi.name} lacks"
            )

    @property
    def has_queues(self) -> bool:
        return not isinstance(self.traffic, FullBuffer)

    @property
    def knows_all(self) -> bool:
        """Whether a decision's worth can be worked out exactly: one slot, on the true channel."""
        fixed_beams = self.source.beams != FOLLOW
        plain = self.slots == 1 and fixed_beams and not self.link.adapts
        return plain and isinstance(self.csi, PerfectCSI)

    @property
    def objective(self) -> str:
        """The figure that schedulers are ranked and tuned by. Only `late_share` should be low."""
        if self.has_queues:
            return "perceived_mbps" if self.traffic.budget_ms is None else "late_share"
        if self.fairness.objective == "sum_rate" and not isinstance(self.link, ShannonLink):
            return "goodput"
        return self.fairness.objective

    def merit(self, figures: Any) -> Any:
        """The objective among a cell's figures, with the sign that makes more better."""
        return figures[self.objective] * (-1 if self.objective == "late_share" else 1)

    def probe(self) -> Drops:
        """What is known of one drop's channel outside the test split."""
        return self.first_slot([0], "tuning")[1]

    def draw_slots(
        self, numbers: Sequence[int], split: str
    ) -> Iterator[tuple[Drops, Drops | None]]:
        """In each slot the true drops, and what all schedulers know of them unless the CSI tracks.

        A CSI that tracks begins before slot 0.
        """
        slots = range(
            -self.csi.lookback_slots if isinstance(self.csi, TrackingCSI) else 0, self.slots
        )
        for truth in self.source.draw_slots(numbers, split, slots):
            yield truth, shared_knowledge(self.csi, truth)

    def first_slot(self, numbers: Sequence[int], split: str) -> tuple[Drops, Drops]:
        """The true drops of slot 0, and what is known of them with no earlier slot to go by."""
        source, truth = self.source, self.source.draw(numbers, split)
        known = known_through(self.csi, truth.replace()._remembering({}))._remembering(None)
        zeros = torch.zeros(
            len(known), source.system.users, dtype=source.dtype, device=known.device
        )
        return truth, known.replace(weights=self.fairness.weights(zeros))
