"""Rich scattering."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mmlearn.data.channels import DropKey, GeneratedChannels, Stream
from mmlearn.data.motion import TONES, Tones, dopplers, fading_tones, tone_amplitudes
from mmlearn.drops import Deferred, Drops
from mmlearn.system import System


@dataclass(frozen=True, kw_only=True)
class RayleighChannels(GeneratedChannels):
    """Independent CN(0, 1) elements, and so independent beams, on any array.

    Over a band there is a tap of equal power at each delay from 0 to `max_delay`.
    """

    def draw(self, system: System, keys: Sequence[DropKey], slot: int, dtype: torch.dtype) -> Drops:
        if self.speed_kmh is not None:
            every_beam = torch.arange(system.antennas).expand(len(keys), -1)
            (drops,) = self.draw_on_beams(system, keys, [slot], every_beam, dtype)
            return drops.replace(beamspace=drops.channel, channel=None)
        subcarriers, shares = system.subcarriers, self._tap_shares(system)
        mean_power = self._powers(system, keys)
        shape = (len(keys), subcarriers, system.users, system.antennas)
        beamspace = torch.empty(shape, dtype=dtype.to_complex())
        for drop, key, power in zip(beamspace.numpy(), keys, mean_power, strict=True):
            rng = key.generator(Stream.FADING, slot)
            normal = rng.standard_normal((len(shares), *shape[2:], 2))
            impulse = (
                normal.view(np.complex128)[..., 0] * np.sqrt(np.outer(shares, power) / 2)[..., None]
            )
            drop[:] = np.fft.fft(impulse, subcarriers, axis=0) if subcarriers > 1 else impulse
        return Drops(beamspace=beamspace.flatten(0, 1), mean_power=_rows(mean_power, system, dtype))

    def draw_on_beams(
        self,
        system: System,
        keys: Sequence[DropKey],
        slots: Sequence[int],
        beams: Tensor,
        dtype: torch.dtype,
    ) -> Iterator[Drops]:
        if self.speed_kmh is None:
            yield from super().draw_on_beams(system, keys, slots, beams, dtype)
            return
        shares, mean_power = self._tap_shares(system), self._powers(system, keys)
        doppler, frequencies, responses = [], [], []
        for key, power, own in zip(keys, mean_power, beams, strict=True):
            rng = key.generator(Stream.MOTION)
            doppler.append(dopplers(self.speed_kmh, system, rng))
            frequencies.append(fading_tones(doppler[-1], rng))
            taps = tone_amplitudes((len(shares), system.users, TONES, system.antennas), rng)
            taps = (
                taps[..., own] * torch.from_numpy(np.outer(shares, power)).sqrt()[..., None, None]
            )
            responses.append(torch.fft.fft(taps, system.subcarriers, 0).to(dtype.to_complex()))
        tones = Tones.of_paths(_rows(frequencies, system, torch.float64), torch.cat(responses))
        known = Drops(mean_power=_rows(mean_power, system, dtype))
        known = known.replace(doppler=_rows(doppler, system, dtype))
        for slot in slots:
            whole = Deferred(lambda slot=slot: self.draw(system, keys, slot, dtype).beamspace)  # type: ignore[misc]
            yield known.replace(channel=tones.channel(slot), beamspace=whole)

    def _tap_shares(self, system: System) -> np.ndarray:
        """Delays that differ by F samples fall on one tap."""
        delays, subcarriers = self.max_delay + 1, system.subcarriers
        taps = np.arange(min(delays, subcarriers))
        return (delays // subcarriers + (taps < delays % subcarriers)) / delays

    def _powers(self, system: System, keys: Sequence[DropKey]) -> list[np.ndarray]:
        return [self.mean_powers(system, key.generator(Stream.GEOMETRY)) for key in keys]


def _rows(of_each_drop: list[np.ndarray], system: System, dtype: torch.dtype) -> Tensor:
    values = torch.from_numpy(np.stack(of_each_drop)).to(dtype)
    return values.repeat_interleave(system.subcarriers, 0)
