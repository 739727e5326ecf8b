"""Moving users. A channel is a sum of tones, so any slot can be made without those before it."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmlearn.drops import Deferred
from mmlearn.errors import InputError, require_number
from mmlearn.system import System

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
    """h_k(t) = exp(j 2 pi frequencies_k t) @ mixing_k @ responses_k, for each row and user k.

    frequencies: float64 [rows, K, tones], in cycles a slot.
    mixing: [rows, K, tones, paths], or None where each tone is a path.
    responses: [rows, K, paths, beams].
    """

    frequencies: Tensor
    mixing: Tensor | None
    responses: Tensor

    def channel(self, slot: int) -> Deferred:
        """[rows, K, beams], made only for the users who are asked for."""
        return Deferred(partial(self._at, slot), partial(self._of_users, slot))

    def _of_users(self, slot: int, users: Tensor) -> Tensor | None:
        if 2 * users.shape[1] > self.frequencies.shape[1]:
            return None
        rows, count = self.frequencies.shape[:2]
        users = users.cpu()
        at = (users.clamp_min(0) + torch.arange(0, rows * count, count)[:, None]).flatten()

        def taken(values: Tensor) -> Tensor:
            return values.flatten(0, 1).index_select(0, at).unflatten(0, users.shape)

        mixing = None if self.mixing is None else taken(self.mixing)
        channel = Tones(taken(self.frequencies), mixing, taken(self.responses))._at(slot)
        return channel.masked_fill_((users < 0)[..., None], 0)

    def _at(self, slot: int) -> Tensor:
        # Whole turns go in double precision, so that a late slot is as exact as an early one.
        phases = (self.frequencies * slot).frac_().to(self.responses.dtype.to_real()) * math.tau
        gains = torch.complex(phases.cos(), phases.sin())[:, :, None]
        gains = gains if self.mixing is None else gains @ self.mixing
        return (gains @ self.responses)[:, :, 0]
