"""Beam aggregation-based scheduling, in the uplink form that Choi, Lee and Evans describe."""

from collections.abc import Sequence
from dataclasses import dataclass

from baselines._selection import (
    BeamOverlap,
    KernelScheduler,
    Selection,
    beam_channel,
    check_overlap,
    dominant_counts,
    overlap_grid,
    priority,
    received_channel,
    select_by_kernel,
)
from mmlearn import Decision, Drops, System
from mmlearn.core.backend import has_kernel
from mmlearn.core.errors import require_tuned


@dataclass
class MBAS(KernelScheduler):
    """Take the largest beamspace gain, then filter by shared dominant beams.

    Of the channels h [drops, K, N], each step takes the candidate j with the largest |h_j|^2.
    A user k then stays a candidate while B_j and B_k have at most `max_overlap` beams in common.
    B_k holds its `dominant_beams` strongest beams: by default, one for each path and polarisation.

    For example:

        users = MBAS(max_overlap=1)(drops, system)  # int64 [drops, S]
    """

    max_overlap: float | None = None
    dominant_beams: int | None = None
    uses = ("paths", "weights")

    def __post_init__(self) -> None:
        check_overlap(self.max_overlap, self.dominant_beams)

    def tuning_grid(self, drops: Drops, system: System) -> dict[str, Sequence[float]]:
        return overlap_grid(drops, self.max_overlap, self.dominant_beams)

    @has_kernel
    def schedule(self, drops: Drops, system: System) -> Decision:
        max_overlap = require_tuned("max_overlap", self.max_overlap)
        counts = dominant_counts(drops, system, max_overlap, self.dominant_beams)
        channel = beam_channel(drops, system)
        if self.backend_for(drops, system) == "compiled":
            return select_by_kernel("MBAS", channel, drops, system, 1, max_overlap, counts)
        _, gains, energy = received_channel(channel, system)
        overlap = BeamOverlap(gains, max_overlap, counts)
        selection = Selection(energy > 0)
        scores = priority(energy, drops)
        for _ in range(system.scheduled):
            overlap.filter(selection, selection.take_best(scores))
        return selection.decision()
