"""Chordal distance-based scheduling: Algorithm 3 of Choi, Lee and Evans (2019)."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from baselines._selection import KernelScheduler, Selection
from mmlearn import Choices, Decision, Drops, System
from mmlearn.core.backend import has_kernel, kernels
from mmlearn.core.errors import require_choice, require_number, require_tuned
from mmlearn.phy.array import nearest_beam, steering_correlation
from mmlearn.phy.tensors import take_users, user_mask

THRESHOLDS = Choices(
    (0.3, 0.5, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.999), limits=(0, 1)
)


@dataclass
class Chordal(KernelScheduler):
    """From angles alone: the most visible paths first, then the farthest from the last user.

    d = sqrt(L_min - |Q_j^H Q_k|_F^2), where Q spans a user's visible steering vectors. Candidates
    stay while d / sqrt(L_min) > `threshold`. `count_paths` says what L_min counts: the `visible`
    paths, or `all` as printed, which can put two users in one subspace far apart.

    On a planar array it uses both angles of each path that a beam of either polarisation can see.

    For example:

        users = Chordal(threshold=0.9)(drops, system)  # from directions [drops, K, paths, 2]
    """

    threshold: float | None = None
    count_paths: str = "visible"
    needs = ("directions", "chosen_beams")

    def __post_init__(self) -> None:
        if self.threshold is not None:
            require_number("scheduler.threshold", self.threshold, 0, 1)
        require_choice("scheduler.count_paths", self.count_paths, ("visible", "all"))

    def tuning_grid(self, drops: Drops, system: System) -> dict[str, Sequence[float]]:
        return {"threshold": THRESHOLDS} if self.threshold is None else {}

    def batch_size(self, system: System) -> int:
        return max(1, 2**12 // system.users)

    @has_kernel
    def schedule(self, drops: Drops, system: System) -> Decision:
        threshold = require_tuned("threshold", self.threshold)
        draws = drops.uniform(system.users)
        if self.backend_for(drops, system) == "compiled":
            users, sizes = torch.empty(2, len(drops), system.scheduled, dtype=torch.int64)
            known = (drops.directions, drops.chosen_beams, draws, system.columns, system.rows)
            kernels("chordal").chordal(*known, threshold, self.count_paths == "all", users, sizes)
            return Decision(users, candidates=sizes)
        subspaces = _Subspaces(drops, system)
        visible = subspaces.visible
        counted = visible if self.count_paths == "visible" else subspaces.paths
        # No distance reaches this, so the number of visible paths decides first.
        rank = visible * (drops.directions.shape[2] + 1.0)
        selection = Selection(visible > 0)
        chosen = selection.take_best(rank + draws.to(subspaces.dtype))
        for _ in range(system.scheduled - 1):
            fewest = torch.minimum(counted, take_users(counted, chosen))
            # Rounding makes equal distances tie exactly, as they do on the beam grid.
            squared = (fewest - subspaces.overlap(chosen, selection.candidates)).round(decimals=9)
            selection.keep(squared > threshold**2 * fewest.to(squared.dtype))
            chosen = selection.take_best(rank + squared)
        return selection.decision()


class _Subspaces:
    """The span of each user's visible steering vectors, held as angles and a whitening matrix."""

    def __init__(self, drops: Drops, system: System) -> None:
        # Close paths need double precision, which only Apple's GPUs lack.
        self.dtype = torch.float32 if drops.device.type == "mps" else torch.float64
        self._columns, self._rows = columns, rows = system.columns, system.rows
        exists = ~drops.directions[..., 0].isnan()
        angles = drops.directions.to(self.dtype).nan_to_num()
        nearest = nearest_beam(angles[..., 1], rows) * columns + nearest_beam(
            angles[..., 0], columns
        )
        # A path is visible through a chosen beam of either polarisation.
        lit = user_mask(drops.chosen_beams % (rows * columns), rows * columns)
        seen = exists & lit.gather(1, nearest.flatten(1)).view_as(nearest)
        self.paths, self.visible = exists.sum(-1), seen.sum(-1)
        order = seen.to(torch.uint8).argsort(dim=-1, descending=True, stable=True)
        order = order[..., : max(1, int(self.visible.max()))]
        self._angles = angles.gather(2, order[..., None].expand(-1, -1, -1, 2))
        self._whitening = self._orthonormalise(seen.gather(-1, order))

    def overlap(self, chosen: Tensor, wanted: Tensor) -> Tensor:
        """|Q_j^H Q_k|_F^2 [drops, K] for j = chosen [drops, 1], where `wanted` [drops, K]."""
        drop, user = wanted.nonzero(as_tuple=True)
        last = chosen[drop, 0]
        cross = self._correlation(self._angles[drop, last], self._angles[drop, user])
        between = self._whitening[drop, last] @ cross @ self._whitening[drop, user].mT
        overlap = self._angles.new_zeros(wanted.shape)
        return overlap.index_put_((drop, user), between.square().sum((1, 2)))

    def _correlation(self, first: Tensor, second: Tensor) -> Tensor:
        across, up = (first[..., None, :] - second[..., None, :, :]).unbind(-1)
        return steering_correlation(across, self._columns) * steering_correlation(up, self._rows)

    def _orthonormalise(self, seen: Tensor) -> Tensor:
        """T with Q = A T^T, by Gram-Schmidt. A hidden or repeated path gets a zero row."""
        gram = self._correlation(self._angles, self._angles)
        rows = torch.diag_embed(seen.to(self.dtype))
        for path in range(seen.shape[-1]):
            row = rows[..., path, :]
            products = (gram * row[..., None, :]).sum(-1)
            energy = (row * products).sum(-1, keepdim=True)
            scale = torch.where(energy > 1e3 * torch.finfo(self.dtype).eps, energy.rsqrt(), 0)
            row *= scale
            later = rows[..., path + 1 :, :]
            later -= (later * (products * scale)[..., None, :]).sum(-1, True) * row[..., None, :]
        return rows
