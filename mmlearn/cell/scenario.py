"""All that the schedulers of a comparison share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import torch

from mmlearn.cell.energy import PowerModel
from mmlearn.cell.fairness import ProportionalFair, SumRate
from mmlearn.cell.scoring import AQNMScoring, Scoring
from mmlearn.data.csi import CSI, PerfectCSI
from mmlearn.data.knowledge import known_through
from mmlearn.data.source import DropSource
from mmlearn.drops import Drops
from mmlearn.errors import InputError


@dataclass(frozen=True)
class Scenario:
    """One operating point: all that the schedulers in a comparison share.

    scoring: gives the rates, and is what parameters are tuned for.
    also_score: more models, under which the very same schedules are scored as well.
    power: what the receiver draws, for the energy efficiency.
    """

    source: DropSource = field(default_factory=DropSource)
    csi: CSI = field(default_factory=PerfectCSI)
    fairness: SumRate | ProportionalFair = field(default_factory=SumRate)
    scoring: Scoring = field(default_factory=AQNMScoring)
    power: PowerModel = field(default_factory=PowerModel)
    also_score: Sequence[Scoring] = ()

    def __post_init__(self) -> None:
        for key, base in (("source", DropSource), ("csi", CSI), ("scoring", Scoring)):
            if not isinstance(part := getattr(self, key), base):
                raise InputError(f"{key} must be an instance of mmlearn.{base.__name__}: {part!r}")
        channels = self.source.channels.in_drops_of(self.fairness.slots)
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
        if self.fairness.slots > 1 and not self.source.channels.has_slots:
            raise InputError(
                "fairness=proportional needs fresh fading in each slot, which channel=file lacks"
            )

    @property
    def knows_all(self) -> bool:
        """Whether a decision's worth can be worked out exactly: one slot, on the true channel."""
        return isinstance(self.csi, PerfectCSI) and self.fairness.slots == 1

    def probe(self) -> Drops:
        """What is known of one drop outside the test split: it shows which fields exist."""
        return self.first_slot([0], "tuning")[1]

    def slots(self, numbers: Sequence[int], split: str) -> Iterator[tuple[Drops, Drops]]:
        """In each slot the true drops, and what is known of them."""
        for truth in self.source.draw_slots(numbers, split, range(self.fairness.slots)):
            yield truth, known_through(self.csi, truth)

    def first_slot(self, numbers: Sequence[int], split: str) -> tuple[Drops, Drops]:
        """As in `slots`, and with what a cell starts from."""
        truth, known = next(self.slots(numbers, split))
        source = self.source
        zeros = torch.zeros(
            len(known), source.system.users, dtype=source.dtype, device=known.device
        )
        return truth, known.replace(weights=self.fairness.weights(zeros), delivered=zeros)
