"""Generated channels that are sums of paths: the geometric and clustered kinds, and their base."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmlearn.channels.base import DropKey, Stream
from mmlearn.channels.generated import Fields, GeneratedChannels
from mmlearn.channels.motion import TONES, Tones, dopplers, fading_tones, tone_amplitudes
from mmlearn.core.backend import choose_backend, kernels
from mmlearn.core.errors import require_boolean, require_integer, require_number
from mmlearn.core.system import System
from mmlearn.phy.array import (
    PathsOnBeams,
    along_the_grid,
    beam_angles,
    nearest_beam,
    subcarrier_gains,
)

# Paths x beams that are worked on at once.
_GROUP_ELEMENTS = 2**20


class Geometry(NamedTuple):
    """What one drop keeps from slot to slot. A user's paths are consecutive.

    counts, mean_power: [users]. directions: [paths, 2]. shares: [paths], of the user's power.
    direct: bool [paths], true for a line of sight, which has no delay and does not fade.
    """

    counts: np.ndarray
    mean_power: np.ndarray
    directions: np.ndarray
    shares: np.ndarray
    direct: np.ndarray


def spatial_angles(azimuth: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """Horizontal and vertical spatial angles [paths, 2], from radians off broadside."""
    return np.stack([np.sin(azimuth) * np.cos(elevation), np.sin(elevation)], -1)


@dataclass(frozen=True, kw_only=True)
class PathChannels(GeneratedChannels):
    """h = sqrt(M) sum_l sqrt(share_l) g_l a(direction_l), with a gain for each polarisation."""

    @abstractmethod
    def _placed(self, system: System, keys: Sequence[DropKey]) -> list[Geometry]:
        """The users of each key."""

    def known(self, system: System, placed: Geometry, dtype: torch.dtype) -> dict[str, Tensor]:
        """The fields of `Drops` that describe the joined geometry of some drops, a row each."""
        counts = placed.counts.reshape(-1, system.users)
        places = np.flatnonzero(np.arange(counts.max()) < counts[..., None])

        def padded(values: np.ndarray, padding: float) -> Tensor:
            result = torch.full(
                (counts.size * counts.max(), *values.shape[1:]), padding, dtype=dtype
            )
            result.numpy()[places] = values
            return result.unflatten(0, (*counts.shape, -1))

        fields = {
            "mean_power": torch.from_numpy(placed.mean_power).view(counts.shape).to(dtype),
            "path_shares": padded(placed.shares, 0),
        }
        if system.is_line:
            return fields | {"angles": padded(placed.directions[:, 0], math.nan)}
        return fields | {"directions": padded(placed.directions, math.nan)}

    def _on_beams(
        self,
        system: System,
        keys: Sequence[DropKey],
        slots: Sequence[int],
        beams: Tensor,
        dtype: torch.dtype,
    ) -> Iterator[Fields]:
        placed = self._placed(system, keys)
        known = {
            name: values.repeat_interleave(system.subcarriers, 0)
            for name, values in self.known(system, _joined(placed), dtype).items()
        }
        if self.speed_kmh is not None:
            generators = [key.generator(Stream.MOTION) for key in keys]
            doppler = np.stack([dopplers(self.speed_kmh, system, rng) for rng in generators])
            motion = doppler, generators, self.max_delay
            tones = moving_paths(system, keys, placed, beams, dtype, *motion)
            by_drop = torch.from_numpy(doppler).to(dtype)
            known["doppler"] = by_drop.repeat_interleave(system.subcarriers, 0)
            for slot in slots:
                yield {"channel": tones.channel(slot), **known}
            return
        size = max(1, _GROUP_ELEMENTS // (len(placed[0].shares) * beams.shape[1]))
        parts = [slice(start, start + size) for start in range(0, len(keys), size)]
        groups = (
            _Group(system, keys[part], placed[part], beams[part], self.max_delay, dtype)
            for part in parts
        )
        # Only a run of several slots keeps every group's responses.
        kept = list(groups) if len(slots) > 1 else groups
        shape = (len(keys), system.subcarriers, system.users, beams.shape[1])
        for slot in slots:
            channel = torch.empty(shape, dtype=dtype.to_complex())
            for part, group in zip(parts, kept, strict=True):
                group.fill(channel[part], slot)
            yield {"channel": channel.flatten(0, 1), **known}


@dataclass(frozen=True, kw_only=True)
class OneCellPaths(PathChannels):
    """Paths to a lone cell, whose drops are each placed by themselves."""

    @abstractmethod
    def geometry(self, system: System, rng: np.random.Generator) -> Geometry:
        """Place the users of one drop."""

    def _placed(self, system: System, keys: Sequence[DropKey]) -> list[Geometry]:
        return [self.geometry(system, key.generator(Stream.GEOMETRY)) for key in keys]


def moving_paths(
    system: System,
    keys: Sequence[DropKey],
    placed: Sequence[Geometry],
    beams: Tensor,
    dtype: torch.dtype,
    doppler: np.ndarray,
    generators: Sequence[np.random.Generator],
    max_delay: int = 0,
) -> Tones:
    """The moving channel on beams [keys, N]. The last tone is the line of sight's.

    doppler: [keys, users], in cycles a slot. generators: one for each key, for the tones.
    """
    shape = (len(keys), system.users, max(own.counts.max() for own in placed))
    band, poles = system.subcarriers, system.polarisations
    frequencies = np.empty((*shape[:2], TONES + 1))
    mixing = torch.zeros(*shape, poles, TONES + 1, dtype=dtype.to_complex())
    responses = mixing.new_zeros(len(keys), band, *shape[1:], poles, beams.shape[1])
    for drop, (key, own, rng) in enumerate(zip(keys, placed, generators, strict=True)):
        frequencies[drop, :, :-1] = fading_tones(doppler[drop], rng)
        frequencies[drop, :, -1] = doppler[drop] * np.cos(np.pi * rng.random(system.users))
        gains = tone_amplitudes((len(own.direct), poles, TONES + 1), rng)
        direct = torch.from_numpy(own.direct)
        gains[~direct, :, -1] = gains[direct, :, :-1] = 0
        gains[direct] *= TONES**0.5
        present = torch.from_numpy(np.arange(shape[2]) < own.counts[:, None])
        mixing[drop, present] = gains.to(mixing)
        group = _Group(system, [key], [own], beams[drop, None], max_delay, dtype)
        responses[drop, :, present] = group.responses()

    def by_row(by_drop: Tensor) -> Tensor:
        return by_drop if band == 1 else by_drop.repeat_interleave(band, 0)

    return Tones(
        by_row(torch.from_numpy(frequencies)),
        by_row(mixing.flatten(2, 3)),
        by_row(torch.from_numpy(np.stack([own.counts * poles for own in placed]))),
        responses.flatten(3, 4).flatten(0, 1),
    )


class _Group:
    """A few drops' paths on their beams, ready for the fading of any slot."""

    def __init__(
        self,
        system: System,
        keys: Sequence[DropKey],
        placed: Sequence[Geometry],
        beams: Tensor,
        max_delay: int,
        dtype: torch.dtype,
    ) -> None:
        self._system = system
        self._drops = [(key, len(own.shares)) for key, own in zip(keys, placed, strict=True)]
        counts, mean_power, directions, shares, self._direct = _joined(placed)
        self._directions, self._beams, self._dtype = torch.from_numpy(directions), beams, dtype
        self._counts = torch.from_numpy(counts).view(len(keys), -1)
        elements = system.rows * system.columns
        self._amplitudes = np.sqrt(np.repeat(mean_power, counts) * shares * (elements / 2))
        if system.subcarriers > 1:
            delays = [
                key.generator(Stream.DELAYS).integers(0, max_delay + 1, count)
                for key, count in self._drops
            ]
            self._delays = torch.from_numpy(np.concatenate(delays) * ~self._direct)

    @cached_property
    def _paths(self) -> PathsOnBeams:
        drop = torch.repeat_interleave(self._counts.sum(1))
        return PathsOnBeams(self._directions, drop, self._beams, self._system.panel, self._dtype)

    @cached_property
    def _for_the_kernel(self) -> tuple[Tensor, ...]:
        """The first four arguments of `summed_paths`."""
        nearest, offset = along_the_grid(self._directions[:, 0], self._system.antennas)
        step = math.pi / self._system.antennas
        path, beyond = (nearest + offset) * step, math.pi * offset
        beam = self._beams.double() * step
        of_paths = torch.stack([path.sin(), path.cos(), beyond.sin(), beyond.cos()])
        ends = self._counts.flatten().cumsum(0).view_as(self._counts)
        return ends, ends - self._counts, torch.stack([beam.sin(), beam.cos()], 1), of_paths

    def responses(self) -> Tensor:
        """[subcarriers, paths, polarisations, N]: what each path gives at a gain of 1."""
        gains = torch.from_numpy(self._amplitudes * 2**0.5 + 0j)[None]
        if self._system.subcarriers > 1:
            gains = subcarrier_gains(gains, self._delays[None], self._system.subcarriers)[0]
        each = self._paths.each()
        return each * gains[..., None, None].to(each)

    def fill(self, channel: Tensor, slot: int) -> None:
        """Write this slot's channel [drops, subcarriers, users, N]."""
        system = self._system
        normal = np.concatenate(
            [
                key.generator(Stream.FADING, slot).standard_normal(
                    (count, 2 * system.polarisations)
                )
                for key, count in self._drops
            ]
        )
        if self._direct.any():
            # A line of sight keeps its power: only its phase and polarisation are drawn.
            normal[self._direct] /= np.sqrt((normal[self._direct] ** 2).mean(1, keepdims=True))
        gains = torch.from_numpy((normal * self._amplitudes[:, None]).view(np.complex128)).T[None]
        if system.subcarriers > 1:
            gains = subcarrier_gains(gains, self._delays[None, None], system.subcarriers)[0]
        if system.is_line and choose_backend("auto", channel) == "compiled":
            paths = *self._for_the_kernel, gains[:, 0]
            kernels("paths").summed_paths(*paths, system.antennas, channel)
        else:
            channel.copy_(self._paths.summed(gains, self._counts).transpose(0, 1))


def _joined(placed: Sequence[Geometry]) -> Geometry:
    return Geometry(*(np.concatenate(part) for part in zip(*placed, strict=True)))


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
