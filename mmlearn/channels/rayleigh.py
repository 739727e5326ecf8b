"""Rich scattering."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mmlearn.channels.base import DropKey, Stream
from mmlearn.channels.generated import Fields, GeneratedChannels
from mmlearn.channels.motion import TONES, Tones, dopplers, fading_tones, tone_amplitudes
from mmlearn.core.system import System


@dataclass(frozen=True, kw_only=True)
class RayleighChannels(GeneratedChannels):
    """Independent CN(0, 1) elements, and so independent beams, on any array.

    Over a band there is a tap of equal power at each delay from 0 to `max_delay`.
    """

    def _on_beams(
        self,
        system: System,
        keys: Sequence[DropKey],
        slots: Sequence[int],
        beams: Tensor,
        dtype: torch.dtype,
    ) -> Iterator[Fields]:
        mean_power = [self.mean_powers(system, key.generator(Stream.GEOMETRY)) for key in keys]
        known = {"mean_power": _rows(mean_power, system, dtype)}
        # Of each tap and user, in each drop.
        powers = [np.outer(self._tap_shares(system), power) for power in mean_power]
        drops = list(zip(keys, powers, beams, strict=True))
        if self.speed_kmh is None:
            for slot in slots:
                rows = [_fresh(system, *drop, slot).to(dtype.to_complex()) for drop in drops]
                yield {"channel": torch.cat(rows), **known}
            return
        doppler, frequencies, responses = [], [], []
        for key, power, own in drops:
            rng = key.generator(Stream.MOTION)
            doppler.append(dopplers(self.speed_kmh, system, rng))
            frequencies.append(fading_tones(doppler[-1], rng))
            taps = tone_amplitudes((*power.shape, TONES, system.antennas), rng)[..., own]
            taps = taps * torch.from_numpy(power).sqrt()[..., None, None]
            responses.append(torch.fft.fft(taps, system.subcarriers, 0).to(dtype.to_complex()))
        tones = Tones.of_paths(_rows(frequencies, system, torch.float64), torch.cat(responses))
        known["doppler"] = _rows(doppler, system, dtype)
        for slot in slots:
            yield {"channel": tones.channel(slot), **known}

    def _tap_shares(self, system: System) -> np.ndarray:
        """Delays that differ by F samples fall on one tap."""
        delays, subcarriers = self.max_delay + 1, system.subcarriers
        taps = np.arange(min(delays, subcarriers))
        return (delays // subcarriers + (taps < delays % subcarriers)) / delays


def _fresh(system: System, key: DropKey, power: np.ndarray, beams: Tensor, slot: int) -> Tensor:
    """[subcarriers, K, N], from the power [taps, K]."""
    normal = key.generator(Stream.FADING, slot).standard_normal((*power.shape, system.antennas, 2))
    taps = normal.view(np.complex128)[..., beams.numpy(), 0] * np.sqrt(power / 2)[..., None]
    band = system.subcarriers
    return torch.from_numpy(np.fft.fft(taps, band, axis=0) if band > 1 else taps)


def _rows(of_each_drop: list[np.ndarray], system: System, dtype: torch.dtype) -> Tensor:
    values = torch.from_numpy(np.stack(of_each_drop)).to(dtype)
    return values.repeat_interleave(system.subcarriers, 0)
