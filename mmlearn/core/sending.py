"""What reaches the ADCs in one slot."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from mmlearn.core.decisions import Outputs
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError
from mmlearn.core.system import System
from mmlearn.phy.array import to_beamspace
from mmlearn.phy.combiner import beams_to_chains
from mmlearn.phy.quantiser import distortion_factor
from mmlearn.phy.rejection import CovarianceSamples, samples_for
from mmlearn.phy.tensors import from_db, power

# A lower power than this is as good as none, and would divide a hearing's noise by zero.
_LEAST_POWER_DB = -100
_MOST_BITS = 16


@dataclass(frozen=True, kw_only=True)
class Sending:
    """The senders of one slot, and whatever else reaches the ADCs. Every method returns a new one.

    A slot has two. The *true* one gives the rates and the hearings. The *known* one is what the
    base station expects, and gives the link its expected rates. The copies of a cell follow one
    another on the axis of the drops.

    users: int64 [drops, subcarriers, S], with -1 for an empty place.
    channel: [drops, subcarriers, S, N], on the RF chains and at the power that each sends with.
    power: [drops, subcarriers, S], as a share of the user's maximum. An empty place has 0.
    beams: int64 [drops, subcarriers, N], the DFT beams in use. It is None with sub-arrays, and for
        a file that is on beams already.
    outputs: those of the decision. `outputs.get(name, default)` is [drops, subcarriers, ...].
    drops: the true or the known fields of the slot, with a row for each subcarrier.

    These are None until a method below sets them:
    gain: [drops, subcarriers, S], the factor by which `with_power_db` has changed each power.
    interferers: [drops, subcarriers, J, M], the channels of J other transmitters on all M beams.
    distortion: [drops, N], each RF chain's beta, in place of the system's.
    noise_rise_db: in a known one, [drops, subcarriers, S, n]. These are n equally likely values of
        how far interference will raise each sender's noise, behind the combiner.

    possible_channels: in a known one, [drops, subcarriers, draws, S, N], if the link asks for them.
    is_altered: whether any part of the air has changed it.
    """

    users: Tensor
    channel: Tensor
    power: Tensor
    beams: Tensor | None
    outputs: Outputs
    drops: Drops
    system: System
    gain: Tensor | None = None
    interferers: Tensor | None = None
    distortion: Tensor | None = None
    noise_rise_db: Tensor | None = None
    possible_channels: Tensor | None = None
    is_altered: bool = False

    @property
    def has_only_senders(self) -> bool:
        """Whether `channel` and `system` say all about it."""
        return self.interferers is None and self.distortion is None

    def of_senders(self, values: Tensor) -> Tensor:
        """values [drops, subcarriers, K] at the senders. An empty place gets those of user 0."""
        return values.gather(-1, self.users.clamp_min(0))

    def with_power_db(self, change_db: Tensor) -> Self:
        """With each sender's power changed by [drops, subcarriers, S] dB, up to its maximum."""
        before = self.power.where(self.users >= 0, 1)
        gain = from_db(change_db.to(before).clamp_min(_LEAST_POWER_DB)).clamp(max=1 / before)
        amplitude, possible = gain.sqrt()[..., None], self.possible_channels
        return replace(
            self,
            channel=self.channel * amplitude,
            possible_channels=None if possible is None else possible * amplitude[:, :, None],
            power=self.power * gain,
            gain=gain if self.gain is None else self.gain * gain,
        )

    def with_interferers(self, at_antennas: Tensor) -> Self:
        """With J more transmitters, whose channels are [drops, J, M] or [drops, subcarriers, J, M].

        As for a user, an element of power 1 arrives at `system.snr_db`.
        """
        system, drops = self.system, len(self.users)
        if self.beams is None:
            raise InputError(
                "interferers are given at the antennas, so they need DFT beams of the whole array, "
                "which sub-arrays and a file that is on beams already lack"
            )
        shape = tuple(at_antennas.shape)
        if shape[-1] != system.antennas or shape[:-2] not in ((drops,), self.users.shape[:2]):
            raise InputError(
                f"with_interferers takes [drops, J, antennas], here [{drops}, J, {system.antennas}]"
                f", with or without subcarriers after the drops, and not {list(shape)}"
            )
        by_row = at_antennas.to(self.channel).reshape(drops, -1, *shape[-2:])
        on_beams = to_beamspace(by_row, system.rows, system.polarisations)
        return self.with_interferers_on_beams(on_beams.expand(-1, system.subcarriers, -1, -1))

    def with_interferers_on_beams(self, on_beams: Tensor) -> Self:
        """`with_interferers`, for channels [drops, subcarriers, J, M] on the DFT beams."""
        earlier = [] if self.interferers is None else [self.interferers]
        return replace(self, interferers=torch.cat([*earlier, on_beams], 2))

    def with_noise_rise_db(self, rise_db: Tensor) -> Self:
        """For a known sending: with this `noise_rise_db`, which the link then allows for."""
        if rise_db.shape[:-1] != self.users.shape or self.noise_rise_db is not None:
            raise InputError(
                "with_noise_rise_db takes [drops, subcarriers, S, n], which here starts with "
                f"{list(self.users.shape)}, and only one part of the air may call it"
            )
        return replace(self, noise_rise_db=rise_db.to(self.power))

    def with_bits(self, bits: Tensor) -> Self:
        """With ADCs of these resolutions [drops, N], each a whole number from 1 to 16."""
        shape = (len(self.users), self.system.rf_chains)
        whole = bits.long()
        if (
            bits.shape != shape
            or not ((whole == bits) & (whole >= 1) & (whole <= _MOST_BITS)).all()
        ):
            raise InputError(f"with_bits takes {list(shape)} whole numbers from 1 to {_MOST_BITS}")
        betas = [distortion_factor(each + 1, self.system.quantiser) for each in range(_MOST_BITS)]
        return replace(self, distortion=self.power.new_tensor([math.nan, *betas])[whole])

    def interference(self) -> Tensor | None:
        """[drops, subcarriers, J, N]: the `interferers` on the RF chains."""
        if self.interferers is None or self.beams is None:
            return None
        beams = self.beams[:, :, None].expand(*self.interferers.shape[:3], -1)
        return beams_to_chains(self.interferers.gather(-1, beams), self.system.combiner)

    def samples(self) -> CovarianceSamples | None:
        """Those [drops, subcarriers, N, N] from which IRC estimates the interferers' covariance."""
        system = self.system
        if system.receiver != "irc" or self.interferers is None:
            return None
        seeds = self.drops.seeds.view(self.users.shape[:2])
        return samples_for(seeds, system.rf_chains, system.irc_samples)

    def interference_over_noise(self) -> Tensor | None:
        """[drops, subcarriers, N]: the `interferers`' power on each RF chain, where noise has 1."""
        on_chains = self.interference()
        return None if on_chains is None else self.system.snr * power(on_chains).sum(2)
