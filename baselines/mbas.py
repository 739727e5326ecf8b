"""Beam aggregation-based scheduling, in the uplink form that Choi, Lee and Evans describe."""

from collections.abc import Sequence
from dataclasses import dataclass

from baselines._selection import (
    BeamOverlap,
    Selection,
    check_overlap,
    overlap_grid,
    priority,
    received_channel,
)
from mmlearn import Decision, Drops, Scheduler, System
from mmlearn.errors import require_tuned


@dataclass
class MBAS(Scheduler):
    """Take the largest beamspace gain, then filter by shared dominant beams."""

    max_overlap: float | None = None
    dominant_beams: int | None = None
    uses = ("paths", "weights")

    def __post_init__(self) -> None:
        check_overlap(self.max_overlap, self.dominant_beams)

    def tuning_grid(self, drops: Drops, system: System) -> dict[str, Sequence[float]]:
        return overlap_grid(drops, self.max_overlap, self.dominant_beams)

    def schedule(self, drops: Drops, system: System) -> Decision:
        max_overlap = require_tuned("max_overlap", self.max_overlap)
        _, gains, energy = received_channel(drops, system)
        overlap = BeamOverlap(drops, gains, max_overlap, self.dominant_beams)
        selection = Selection(energy > 0)
        scores = priority(energy, drops)
        for _ in range(system.scheduled):
            overlap.filter(selection, selection.take_best(scores))
        return selection.decision()
