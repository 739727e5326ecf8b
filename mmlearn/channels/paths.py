"""Generated channels that are sums of paths: the geometric and clustered kinds, and sites."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmlearn.channels.base import DropKey, Stream
from mmlearn.channels.generated import Fields, GeneratedChannels
from mmlearn.channels.motion import TONES, Tones, dopplers, fading_tones, tone_amplitudes
from mmlearn.core.system import System
from mmlearn.phy.channel import PathsOnBeams, subcarrier_gains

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
        size = max(1, _GROUP_ELEMENTS // (len(placed[0].shares) * beams.shape[1]))
        parts = [slice(start, start + size) for start in range(0, len(keys), size)]
        groups = (
            _Group(system, keys[part], placed[part], beams[part], self.max_delay, dtype)
            for part in parts
        )
        # Only a run of several slots keeps every group's responses.
        kept = list(groups) if len(slots) > 1 and self.speed_kmh is None else groups
        for slot in slots:
            channel = (
                torch.cat([group.channel(slot) for group in kept])
                if self.speed_kmh is None
                else tones.channel(slot)
            )
            yield {"channel": channel, **known}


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
        drop = torch.from_numpy(np.repeat(np.arange(len(keys)), [n for _, n in self._drops]))
        self._paths = PathsOnBeams(torch.from_numpy(directions), drop, beams, system.panel, dtype)
        self._counts = torch.from_numpy(counts).view(len(keys), -1)
        elements = system.rows * system.columns
        self._amplitudes = np.sqrt(np.repeat(mean_power, counts) * shares * (elements / 2))
        if system.subcarriers > 1:
            delays = [
                key.generator(Stream.DELAYS).integers(0, max_delay + 1, count)
                for key, count in self._drops
            ]
            self._delays = torch.from_numpy(np.concatenate(delays) * ~self._direct)

    def responses(self) -> Tensor:
        """[subcarriers, paths, polarisations, N]: what each path gives at a gain of 1."""
        gains = torch.from_numpy(self._amplitudes * 2**0.5 + 0j)[None]
        if self._system.subcarriers > 1:
            gains = subcarrier_gains(gains, self._delays[None], self._system.subcarriers)[0]
        each = self._paths.each()
        return each * gains[..., None, None].to(each)

    def channel(self, slot: int) -> Tensor:
        """[drops x subcarriers, users, N]."""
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
        return self._paths.summed(gains, self._counts).transpose(0, 1).flatten(0, 1)


def _joined(placed: Sequence[Geometry]) -> Geometry:
    return Geometry(*(np.concatenate(part) for part in zip(*placed, strict=True)))
