"""A channel model, a CSI model and a receiver of your own. examples/conf chooses each by name."""

from dataclasses import dataclass

import numpy as np
import torch

import mmlearn


@dataclass(frozen=True)
class Rician(mmlearn.Channels):
    """A line of sight from a direction that lasts for the drop, plus scattering that fades."""

    k_factor: float = 4

    def generate(
        self,
        system: mmlearn.System,
        lasting: np.random.Generator,
        fading: np.random.Generator,
        slot: int,
    ) -> np.ndarray:
        angles = lasting.uniform(-1, 1, (system.users, 1))
        direct = np.exp(-1j * np.pi * angles * np.arange(system.antennas))
        scattered = fading.normal(size=(*direct.shape, 2)) @ [1, 1j] / np.sqrt(2)
        return (np.sqrt(self.k_factor) * direct + scattered) / np.sqrt(self.k_factor + 1)


@dataclass(frozen=True)
class PhaseError(mmlearn.CSI):
    """Each element's phase is known to within `degrees`."""

    degrees: float = 30

    def observe(self, drops: mmlearn.Drops) -> mmlearn.Drops:
        error = np.radians(self.degrees) * (2 * drops.uniform(*drops.channel.shape[1:]) - 1)
        return drops.replace(channel=drops.channel * torch.exp(1j * error))


class MatchedFilter(mmlearn.Scoring):
    """Maximum-ratio combining under AQNM: the other users are left in as interference."""

    def score(
        self, channel: torch.Tensor, drops: mmlearn.Drops, system: mmlearn.System
    ) -> mmlearn.Score:
        gains = system.snr * channel.abs().square()
        heard = (system.snr * channel @ channel.mH).abs().square()
        signal = heard.diagonal(dim1=-2, dim2=-1)
        load = gains.sum(-2, keepdim=True).mean(1, keepdim=True)
        noise = (gains * (1 + system.distortion * load)).sum(-1) / (1 - system.distortion)
        # An empty place is a row of zeros, whose rate must be 0 and not 0 / 0.
        sinr = signal / (heard.sum(-1) - signal + noise).clamp_min(1e-20)
        return mmlearn.Score(torch.log2(1 + sinr))
