"""What the schedulers with a kernel share, and the pieces of those that select, then filter."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mmlearn import Choices, Decision, Drops, Scheduler, System
from mmlearn.core.backend import kernels
from mmlearn.core.errors import require_integer, require_number
from mmlearn.core.parts import is_built_in
from mmlearn.phy.combiner import chains_to_beams
from mmlearn.phy.tensors import power, take_users, unit_rows

# A kernel works drop by drop, so a large batch costs no memory, and gives threads enough to share.
_ROWS_ON_A_KERNEL = 256


class KernelScheduler(Scheduler):
    def _rows_at_once(self, drops: Drops, system: System) -> int:
        if is_built_in(self.batch_size) and self.backend_for(drops, system) == "compiled":
            return _ROWS_ON_A_KERNEL
        return super()._rows_at_once(drops, system)


def kernel_weights(drops: Drops) -> Tensor | np.ndarray:
    """float32 [drops, K], or [drops, 0] where users have no weights."""
    weights = drops.get("weights")
    return np.empty((len(drops), 0), np.float32) if weights is None else weights.float()


# A tighter epsilon leaves fewer candidates, and no limit on overlap needs no dominant beams.
EPSILONS = Choices(
    (0.02, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.6, 0.7, 0.85, 1.0),
    limits=(0, 1),
)
OVERLAPS = Choices((math.inf, 3, 2, 1, 0), limits=(0, math.inf))


class Selection:
    """The scheduled users and the candidate set, for a batch of drops.

    The schedulers leave a user whose channel is all zeros out of the first candidates.
    """

    def __init__(self, candidates: Tensor) -> None:
        """candidates: bool [drops, K]."""
        self.candidates = candidates
        self._users: list[Tensor] = []
        self._sizes: list[Tensor] = []

    def take_best(self, scores: Tensor) -> Tensor:
        """Schedule the candidate with the highest of scores [drops, K].

        Returns it as [drops, 1], with -1 where no candidate is left. Ties go to the lowest index.
        """
        size = self.candidates.sum(1, keepdim=True)
        best = scores.where(self.candidates, -math.inf).argmax(1, keepdim=True)
        self.candidates = self.candidates.scatter(1, best, False)
        self._users.append(best.where(size > 0, -1))
        self._sizes.append(size)
        return self._users[-1]

    def keep(self, passes: Tensor) -> None:
        """Remove the candidates that fail a filter, bool [drops, K]."""
        self.candidates = self.candidates & passes

    def decision(self) -> Decision:
        return Decision(torch.cat(self._users, 1), candidates=torch.cat(self._sizes, 1))


class OrthogonalComponents:
    """Gram-Schmidt over the scheduled users: the paper's f."""

    def __init__(self, channel: Tensor) -> None:
        self._channel = channel
        self._basis = channel[:, :0]

    def add(self, chosen: Tensor) -> Tensor:
        """|f^H h_k|^2 / |f|^2 [drops, K], where f is what is new in user chosen [drops, 1]."""
        vector = take_users(self._channel, chosen)
        component = unit_rows(vector - vector @ self._basis.mH @ self._basis)[0]
        self._basis = torch.cat([self._basis, component], 1)
        return power(component.conj() @ self._channel.mT)[:, 0]


class BeamOverlap:
    """The filter on shared dominant beams. A beam with no power is never dominant."""

    def __init__(self, gains: Tensor, max_overlap: float, counts: Tensor | None) -> None:
        """gains: |h|^2 [drops, K, N]. counts: from `dominant_counts`."""
        self._max_overlap = max_overlap
        self._dominant = None
        if counts is not None:
            strongest, beams = gains.topk(min(int(counts.max()), gains.shape[-1]))
            within = torch.arange(beams.shape[-1], device=gains.device) < counts[..., None]
            marks = (within & (strongest > 0)).to(gains.dtype)
            self._dominant = torch.zeros_like(gains).scatter_(-1, beams, marks)

    def filter(self, selection: Selection, chosen: Tensor) -> None:
        """Keep the candidates that share at most `max_overlap` beams with the chosen user."""
        if self._dominant is not None:
            shared = take_users(self._dominant, chosen) @ self._dominant.mT
            selection.keep(shared[:, 0] <= self._max_overlap)


def dominant_counts(
    drops: Drops, system: System, max_overlap: float, dominant_beams: int | None
) -> Tensor | None:
    """N_b [drops, K], or None with no limit on overlap. A path lights a beam a polarisation."""
    if max_overlap == math.inf:
        return None
    if dominant_beams is None:
        return drops.paths.long() * system.polarisations
    return torch.full((len(drops), system.users), dominant_beams, device=drops.device)


def select_by_kernel(
    rule: str,
    channel: Tensor,
    drops: Drops,
    system: System,
    epsilon: float = 1,
    max_overlap: float = math.inf,
    counts: Tensor | None = None,
) -> Decision:
    """The compiled twin of the scheduler that `rule` names: CSS, SUS or MBAS."""
    module, shape = kernels("selection"), (len(drops), system.scheduled)
    users, sizes = np.empty(shape, np.int64), np.empty(shape, np.int64)
    model = (kernel_weights(drops), system.snr, system.distortion, getattr(module, rule))
    filters = (epsilon, max_overlap, users[:, :0] if counts is None else counts)
    module.select_and_filter(channel, *model, *filters, users, sizes)
    return Decision(torch.from_numpy(users), None, torch.from_numpy(sizes))


def priority(sinr: Tensor, drops: Drops) -> Tensor:
    """What to rank by: the SINR, or the weighted rate w log(1 + SINR) if there are weights."""
    return drops.weights * torch.log1p(sinr) if "weights" in drops else sinr


def received_channel(channel: Tensor, system: System) -> tuple[Tensor, Tensor, Tensor]:
    """g = sqrt(rho) h [drops, K, N], |g_n|^2 of the same shape, and |g|^2 [drops, K]."""
    received = channel * system.snr**0.5
    gains = power(received)
    return received, gains, gains.sum(-1)


def beam_channel(drops: Drops, system: System) -> Tensor:
    """The channel on the beams, before any second stage has spread it over the chains."""
    if system.combiner == "one_stage":
        return drops.channel
    channel = chains_to_beams(drops.channel, system.combiner)
    gains = power(channel)
    # What the two transforms leave of an empty beam is rounding error.
    return channel.where(gains > 1e-10 * gains.amax(-1, keepdim=True), 0)


def check_epsilon(epsilon: float | None) -> None:
    if epsilon is not None:
        require_number("scheduler.epsilon", epsilon, 0, 1)


def check_overlap(max_overlap: float | None, dominant_beams: int | None) -> None:
    if max_overlap not in (None, math.inf):
        require_integer("scheduler.max_overlap (inf for no limit)", max_overlap, 0)
    if dominant_beams is not None:
        require_integer("scheduler.dominant_beams", dominant_beams)


def overlap_grid(
    drops: Drops, max_overlap: float | None, dominant_beams: int | None
) -> dict[str, Sequence[float]]:
    """The overlap limit if it is open, and N_b too where the path counts are unknown."""
    grid: dict[str, Sequence[float]] = {"max_overlap": OVERLAPS} if max_overlap is None else {}
    if dominant_beams is None and "paths" not in drops and max_overlap != math.inf:
        grid["dominant_beams"] = Choices((1, 2, 3, 5), limits=(1, drops.channel.shape[-1]))
    return grid
