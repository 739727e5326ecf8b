"""Crowds of users in line of sight."""

import math
from dataclasses import dataclass

import numpy as np

from mmlearn.channels.paths import Geometry, OneCellPaths, spatial_angles
from mmlearn.core.errors import require_integer, require_number
from mmlearn.core.system import System


@dataclass(frozen=True, kw_only=True)
class ClusteredChannels(OneCellPaths):
    """Users stand in `clusters` crowds of unequal size, each with a line of sight and some echoes.

    sector_deg, elevation_spread_deg: the crowds and the echoes lie uniformly over these ranges of
        azimuth and elevation about broadside. One row ignores elevation.
    cluster_spread_deg: the standard deviation of a user's two angles about its crowd's.
    mean_paths: a user has max(Poisson(this), 1) echoes.
    k_factor_db: the line of sight's power over the echoes' together.
    snr_spread_db: the range of long-term SNRs. Half of it lies between the crowds, and half within.
    """

    _skipped_methods = (("generate", "draw"), ("mean_powers", "geometry"))

    clusters: int = 4
    cluster_spread_deg: float = 3
    sector_deg: float = 120
    elevation_spread_deg: float = 30
    mean_paths: float = 2
    k_factor_db: float = 10
    snr_spread_db: float = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("channel.clusters", self.clusters)
        require_number("channel.clusters", self.clusters, 1, 10_000)
        for name in ("cluster_spread_deg", "sector_deg", "elevation_spread_deg"):
            require_number(f"channel.{name}", getattr(self, name), 0, 180)
        require_number("channel.mean_paths", self.mean_paths, 0, 100)
        require_number("channel.k_factor_db", self.k_factor_db, -100, 100)

    def paths_per_user(self) -> float:
        return 1 + max(self.mean_paths, 1)

    def geometry(self, system: System, rng: np.random.Generator) -> Geometry:
        ranges = np.radians([self.sector_deg, self.elevation_spread_deg])
        centres = ranges * rng.uniform(-0.5, 0.5, (self.clusters, 2))
        crowd = rng.choice(self.clusters, system.users, p=rng.dirichlet([2] * self.clusters))
        level = rng.uniform(-1, 1, self.clusters)[crowd] + rng.uniform(-1, 1, system.users)
        echoes = np.maximum(rng.poisson(self.mean_paths, system.users), 1)
        counts = 1 + echoes
        direct = np.zeros(counts.sum(), bool)
        direct[counts.cumsum() - counts] = True
        angles = ranges * rng.uniform(-0.5, 0.5, (len(direct), 2))
        angles[direct] = rng.normal(centres[crowd], math.radians(self.cluster_spread_deg))
        scattered = 1 / (1 + 10 ** (self.k_factor_db / 10))
        shares = np.where(direct, 1 - scattered, np.repeat(scattered / echoes, counts))
        directions = spatial_angles(angles[:, 0], angles[:, 1] * (system.rows > 1))
        return Geometry(counts, 10 ** (self.snr_spread_db * level / 40), directions, shares, direct)
