"""Channel structure-based scheduling: Algorithm 1 of Choi, Lee and Evans (2019)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from baselines._selection import (
    EPSILONS,
    BeamOverlap,
    KernelScheduler,
    OrthogonalComponents,
    Selection,
    check_epsilon,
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
from mmlearn.phy.tensors import take_users


@dataclass
class CSS(KernelScheduler):
    """Take the best approximate SINR, then filter by correlation and by shared beams.

    Of the channels h [drops, K, N], each step takes the candidate with the highest
      SINR_k = alpha rho |h_k|^4 / sum_n d_n |h_nk|^2,
    with d_n = 1 + rho beta sum_j |h_nj|^2 over the scheduled users and k. The filters are those of
    `SUS` and of `MBAS`. Over several subcarriers an open `max_overlap` means no limit.

    For example:

        users = CSS(epsilon=0.4, max_overlap=1)(drops, system)  # int64 [drops, S]
    """

    epsilon: float | None = None
    max_overlap: float | None = None
    dominant_beams: int | None = None
    uses = ("paths", "weights")

    def __post_init__(self) -> None:
        check_epsilon(self.epsilon)
        check_overlap(self.max_overlap, self.dominant_beams)

    def tuning_grid(self, drops: Drops, system: System) -> dict[str, Sequence[float]]:
        grid = overlap_grid(drops, self.max_overlap, self.dominant_beams)
        if system.subcarriers > 1 and self.max_overlap is None:
            grid = {"max_overlap": (math.inf,)}
        return ({"epsilon": EPSILONS} if self.epsilon is None else {}) | grid

    def batch_size(self, system: System) -> int:
        return max(1, 2**19 // (system.users * system.rf_chains))

    @has_kernel
    def schedule(self, drops: Drops, system: System) -> Decision:
        epsilon = require_tuned("epsilon", self.epsilon)
        max_overlap = require_tuned("max_overlap", self.max_overlap)
        counts = dominant_counts(drops, system, max_overlap, self.dominant_beams)
        if self.backend_for(drops, system) == "compiled":
            return select_by_kernel(
                "CSS", drops.channel, drops, system, epsilon, max_overlap, counts
            )
        received, gains, energy = received_channel(drops.channel, system)
        components = OrthogonalComponents(received)
        overlap = BeamOverlap(gains, max_overlap, counts)
        selection = Selection(energy > 0)
        beta = system.distortion
        noise = 1 + beta * gains.square().sum(-1) / energy
        for _ in range(system.scheduled):
            chosen = selection.take_best(priority((1 - beta) * energy / noise, drops))
            selection.keep(components.add(chosen) < epsilon**2 * energy)
            overlap.filter(selection, chosen)
            noise += beta * (take_users(gains, chosen) @ gains.mT)[:, 0] / energy
        return selection.decision()
