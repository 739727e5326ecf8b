"""Moving users. A channel is a sum of tones, so any slot can be made without those before it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmlearn.core.backend import choose_backend, kernels
from mmlearn.core.errors import InputError, require_number
from mmlearn.core.fields import Deferred
from mmlearn.core.system import System
from mmlearn.phy.tensors import take_users

# The sinusoids of one fading gain.
TONES = 32
_LIGHT_KMH = 299_792_458 * 3.6

Speeds = float | Sequence[float]


def checked_speeds(speed_kmh: Speeds | None) -> Speeds | None:
    listed = isinstance(speed_kmh, list | tuple)
    if listed and not speed_kmh:
        raise InputError("channel.speed_kmh must be a speed, or a list of at least one")
    for speed in np.atleast_1d(np.array(speed_kmh, object)) if speed_kmh is not None else ():
        require_number("channel.speed_kmh", speed, 0, 1e4)
    return tuple(speed_kmh) if listed else speed_kmh  # type: ignore[arg-type]


def dopplers(speed_kmh: Speeds, system: System, rng: np.random.Generator) -> np.ndarray:
    """[users]: f = speed x carrier / c, in cycles a slot."""
    speeds = np.atleast_1d(speed_kmh)
    drawn = speeds[(rng.random(system.users) * len(speeds)).astype(int)]
    return drawn * system.carrier_hz / _LIGHT_KMH * system.slot_us / 1e6


def fading_tones(doppler: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """[users, TONES]: f cos(angle), for angles evenly spread over a half circle.

    With independent phases, their sum has the autocorrelation J0(2 pi f t).
    """
    angles = np.pi * (np.arange(TONES) + rng.random((len(doppler), 1))) / TONES
    return doppler[:, None] * np.cos(angles)


def tone_amplitudes(shape: Sequence[int], rng: np.random.Generator) -> Tensor:
    """complex128 of this shape, with random phases. `TONES` of them add up to a power of 1."""
    phases = torch.from_numpy(2 * np.pi * rng.random(shape))
    return torch.polar(torch.full_like(phases, TONES**-0.5), phases)


class Tones(NamedTuple):
    """h_k(t) = (mixing_k exp(j 2 pi frequencies_k t)) @ responses_k, for each row and user k.

    frequencies: float64 [rows, K, tones], in cycles a slot.
    mixing: [rows, K, paths, tones]. It has no paths where each tone is one.
    counts: [rows, K], the paths that are not padding.
    responses: [rows, K, paths, beams].
    """

    frequencies: Tensor
    mixing: Tensor
    counts: Tensor
    responses: Tensor

    @classmethod
    def of_paths(cls, frequencies: Tensor, responses: Tensor) -> "Tones":
        """Each path turns at one frequency."""
        rows, users, paths = frequencies.shape
        mixing = responses.new_empty(rows, users, 0, paths)
        return cls(frequencies, mixing, torch.full((rows, users), paths), responses.contiguous())

    def channel(self, slot: int) -> Deferred:
        """[rows, K, beams], made only for the users who are asked for."""
        rows, count = self.counts.shape

        def pick(users: Tensor) -> Tensor | None:
            return self._at(int(slot), users.cpu()) if users.shape[1] < count else None

        return Deferred(lambda: self._at(int(slot), torch.arange(count).expand(rows, -1)), pick)

    def _at(self, slot: int, users: Tensor) -> Tensor:
        if choose_backend("auto", self.responses) == "compiled":
            channel = self.responses.new_empty(*users.shape, self.responses.shape[-1])
            kernels("motion").moving_channel(users, slot, *self, channel)
            return channel
        # Whole turns go in double precision, so that a late slot is as exact as an early one.
        phases = (take_users(self.frequencies, users) * slot).frac() * math.tau
        gains = torch.polar(torch.ones_like(phases), phases).to(self.responses)[..., None]
        gains = take_users(self.mixing, users) @ gains if self.mixing.numel() else gains
        return (gains.mT @ take_users(self.responses, users))[:, :, 0]
