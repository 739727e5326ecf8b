"""Semi-orthogonal user selection, after Yoo and Goldsmith (2006)."""

from collections.abc import Sequence
from dataclasses import dataclass

from baselines._selection import (
    EPSILONS,
    KernelScheduler,
    OrthogonalComponents,
    Selection,
    check_epsilon,
    priority,
    received_channel,
    select_by_kernel,
)
from mmlearn import Decision, Drops, System
from mmlearn.core.backend import has_kernel
from mmlearn.core.errors import require_tuned


@dataclass
class SUS(KernelScheduler):
    """Take the largest component orthogonal to the scheduled users, then filter by correlation.

    Of the channels h [drops, K, N], let f_k be the part of h_k outside the span of those scheduled.
    Each step takes the candidate j with the largest |f_j|^2, or with weights the largest
    w_j ln(1 + rho |f_j|^2). A user k then stays a candidate while
      |f_j^H h_k| < epsilon |f_j| |h_k|.
    If the candidates run out, it serves fewer than S users.

    For example:

        users = SUS(epsilon=0.4)(drops, system)  # int64 [drops, S]
    """

    epsilon: float | None = None
    uses = ("weights",)

    def __post_init__(self) -> None:
        check_epsilon(self.epsilon)

    def tuning_grid(self, drops: Drops, system: System) -> dict[str, Sequence[float]]:
        return {"epsilon": EPSILONS} if self.epsilon is None else {}

    @has_kernel
    def schedule(self, drops: Drops, system: System) -> Decision:
        epsilon = require_tuned("epsilon", self.epsilon)
        if self.backend_for(drops, system) == "compiled":
            return select_by_kernel("SUS", drops.channel, drops, system, epsilon)
        received, _, energy = received_channel(drops.channel, system)
        components = OrthogonalComponents(received)
        selection = Selection(energy > 0)
        orthogonal_energy = energy
        for _ in range(system.scheduled):
            along = components.add(selection.take_best(priority(orthogonal_energy, drops)))
            selection.keep(along < epsilon**2 * energy)
            orthogonal_energy = (orthogonal_energy - along).clamp_min(0)
        return selection.decision()
