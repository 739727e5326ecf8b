"""Seeded drops of the paper's geometric channel."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mmlearn.channels.paths import Geometry, OneCellPaths
from mmlearn.core.errors import require_boolean, require_number
from mmlearn.core.system import System
from mmlearn.phy.array import beam_angles, nearest_beam


@dataclass(frozen=True, kw_only=True)
class GeometricChannels(OneCellPaths):
    """max(Poisson(`mean_paths`), 1) paths a user, with CN(0, 1) gains and uniform spatial angles.

    aligned: move each angle to the nearest DFT beam, so that nothing leaks.
    elevation_spread_deg: with several rows, elevations are uniform over this range about
        broadside. The sine of the azimuth is uniform, as on a line.
    """

    mean_paths: float = 3
    aligned: bool = False
    elevation_spread_deg: float = 60

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("channel.mean_paths", self.mean_paths, 0, 100)
        require_number("channel.elevation_spread_deg", self.elevation_spread_deg, 0, 180)
        require_boolean("channel.aligned", self.aligned)

    def paths_per_user(self) -> float:
        return max(self.mean_paths, 1)

    def geometry(self, system: System, rng: np.random.Generator) -> Geometry:
        counts = np.maximum(rng.poisson(self.mean_paths, system.users), 1)
        shares = np.repeat(1 / counts, counts)
        directions = np.zeros((len(shares), 2))
        directions[:, 0] = rng.uniform(-1, 1, len(shares))
        mean_power = self.mean_powers(system, rng)
        if system.rows > 1:
            elevation = math.radians(self.elevation_spread_deg) * (rng.random(len(shares)) - 0.5)
            directions = np.stack([directions[:, 0] * np.cos(elevation), np.sin(elevation)], -1)
        if self.aligned:
            for angles, size in zip(
                torch.from_numpy(directions).T, (system.columns, system.rows), strict=True
            ):
                angles.copy_(beam_angles(nearest_beam(angles, size), size))
        return Geometry(counts, mean_power, directions, shares, np.zeros(len(shares), bool))

    def known(self, system: System, placed: Geometry, dtype: torch.dtype) -> dict[str, Tensor]:
        paths = torch.from_numpy(placed.counts).view(-1, system.users)
        return super().known(system, placed, dtype) | {"paths": paths}
