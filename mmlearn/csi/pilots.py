"""What a hybrid array can really know: pilots, heard on N beams at a time through ADCs."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from mmlearn.channels.source import DropSource
from mmlearn.core.drops import FOLLOW, Drops
from mmlearn.core.errors import InputError, require_choice, require_integer
from mmlearn.core.fields import Deferred
from mmlearn.core.parts import overrides
from mmlearn.core.sending import Sending
from mmlearn.core.system import System
from mmlearn.csi.sounding import TakingTurns
from mmlearn.csi.trackers import TRACKERS, Hearing, Tracker
from mmlearn.phy.combiner import beams_to_chains, chains_to_beams
from mmlearn.phy.tensors import power, take_beams, take_users

_SYMBOLS_A_SLOT = 14
_NOISE_STREAM, _INTERFERENCE_STREAM = 3, 4


@dataclass(frozen=True, kw_only=True)
class PilotCSI(TakingTurns):
    """Each user is swept over all its beams once in `period` slots, which costs symbols.

    A user who sends is heard too, but only on the N beams in use. What is heard in slot t can
    first be used in slot t + `delay`.

    pilot_length: the pilot samples in one hearing, which set its noise. See `pilot_noise`.
    shared_by: how many users are swept in the same symbols, on orthogonal pilots.
    tracker: `kalman` predicts each beam's gain, and `last` keeps its last hearing.
    error_db: further noise of CN(0, 10^(error_db / 10)) in each hearing. None adds nothing.

    The tracker's mean fades to zero as it ages, though the user is no weaker. So `channel` has the
    mean's phase and the expected power, |mean|^2 + variance. The mean and the variance themselves
    are the fields `channel_mean` and `channel_variance`.
    """

    name: ClassVar[str] = "pilots"
    pilot_length: int = 64
    shared_by: int = 8
    tracker: str = "kalman"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("csi.pilot_length", self.pilot_length)
        require_integer("csi.shared_by", self.shared_by)
        require_choice("csi.tracker", self.tracker, TRACKERS)
        if self.shared_by > self.pilot_length:
            raise InputError(
                f"csi.pilot_length={self.pilot_length} has too few orthogonal pilots for "
                f"csi.shared_by={self.shared_by} users"
            )

    @property
    def lookback_slots(self) -> int:
        """Long enough for three sweeps of each user, from which its beams' powers are known."""
        return 2 * self.period + self.delay

    @property
    def suits_every_link(self) -> bool:
        return not overrides(self, "observe")

    def pilot_share(self, source: DropSource) -> float:
        """K ceil(M / N) / (14 x shared_by x period). Fixed beams take one symbol, and not M / N."""
        system = source.system
        symbols = math.ceil(source.seen_system.rf_chains / system.rf_chains)
        return system.users * symbols / (_SYMBOLS_A_SLOT * self.shared_by * self.period)

    def check(self, source: DropSource) -> None:
        super().check(source)
        if (share := self.pilot_share(source)) >= 1:
            raise InputError(
                f"with csi.period={self.period} and csi.shared_by={self.shared_by}, the sweeps "
                f"would take {share:.0%} of all symbols: raise either"
            )

    def compares_phases_over_time(self, source: DropSource) -> bool:
        """Even `last` does where the beams follow, since it joins beams from different slots."""
        return self.tracker != "last" or source.beams == FOLLOW

    def first_memory(self, source: DropSource) -> dict[Any, Any]:
        return {"system": source.system}

    def observe(self, drops: Drops) -> Drops:
        if "system" not in drops.memory:
            raise InputError(
                "PilotCSI works within a Scenario, which tells it the hardware. A subclass's "
                "first_memory must keep what super().first_memory(source) gives"
            )
        if "listener" not in drops.memory:
            drops.memory["listener"] = _Listener(self, drops.memory["system"], drops)
        listener = drops.memory["listener"]
        listener.sweep(drops, self.turn_in(drops.slot, listener.system.users))
        listener.take_in(drops.slot - self.delay)
        # Before slot 0, nobody asks what is known.
        return listener.known(drops) if drops.slot >= 0 else drops.only(())

    def hear(self, drops: Drops, users: Tensor) -> None:
        drops.memory["listener"].hear_data(drops, users, drops.memory.get("sending"))


def pilot_noise(
    load: Tensor, system: System, pilot_length: int, distortion: Tensor | None = None
) -> Tensor:
    """The variance d / (alpha rho L) of a gain that is estimated from L pilot samples.

    load: sum_j |h_nj|^2 on each RF chain n, over all who send. d = 1 + rho beta load is the
    thermal and quantisation noise there, as in the rates.
    distortion: each chain's beta, in place of the system's.
    """
    beta = system.distortion if distortion is None else distortion
    noise = 1 + system.snr * beta * load
    return noise / ((1 - beta) * system.snr * pilot_length)


class _Listener:
    """What the base station has heard of some drops. It tracks beams, before any second stage."""

    def __init__(self, csi: PilotCSI, system: System, drops: Drops) -> None:
        self.system, self._csi = system, csi
        self._waiting: deque[Hearing] = deque()
        # Copies of a drop have one seed, so all schedulers meet the same noise.
        seeds, seed_of_row = drops.seeds.unique(return_inverse=True)
        self._seed_of_row = seed_of_row.numpy(force=True)
        self._generators = list(Drops(seeds=seeds).generators(_NOISE_STREAM))
        self._interference_generators = list(Drops(seeds=seeds).generators(_INTERFERENCE_STREAM))
        self._first_line = system.users * torch.arange(len(drops), device=drops.device)[:, None]
        # One line more than there are users, into which the empty places are heard.
        self._spare_line = len(drops) * system.users
        like = drops.channel.real
        zeros = like.new_zeros(self._spare_line + 1, like.shape[-1])
        self._tracker: Tracker = TRACKERS[csi.tracker](zeros, drops.slot)
        self.sweep(drops, range(system.users))
        self.take_in(drops.slot)

    def sweep(self, drops: Drops, turn: range) -> None:
        """Hear these users on every beam, N at a time. Each meets its own load on the ADCs."""
        if not turn:
            return
        users = torch.arange(turn.start, turn.stop, device=drops.device).expand(len(drops), -1)
        true = chains_to_beams(drops.of_users("channel", users), drops.combiner)
        noise = self._noise(power(true)).expand(true.shape)
        values = true + self._normals(self._generators, true) * (noise / 2).sqrt()
        self._wait(drops.slot, users, values, noise, torch.ones_like(noise))

    def hear_data(self, drops: Drops, users: Tensor, altered: Sending | None) -> None:
        """Hear the senders on the beams in use. Each meets the load of them all.

        altered: the true sending, if the air has changed it.
        """
        follow = drops.combiner == FOLLOW
        if altered is None:
            true = chains_to_beams(drops.of_users("channel", users), drops.combiner)
            true = take_beams(true, drops.beams_in_use) if follow else true
            noise = self._noise(power(true).sum(1, keepdim=True))
        else:
            true, noise = self._as_it_was_sent(altered)
            self._disturb_the_sweep(drops, altered)
        noise = noise.expand(true.shape)
        values = true + self._normals(self._generators, true) * (noise / 2).sqrt()
        hearing = [values, noise, torch.ones_like(noise)]
        if follow:
            places = drops.beams_in_use[:, None].expand_as(values)
            shape = (*users.shape, self.system.antennas)
            hearing = [x.new_zeros(shape).scatter_(-1, places, x) for x in hearing]
        self._wait(drops.slot, users, *hearing)

    def _as_it_was_sent(self, sending: Sending) -> tuple[Tensor, Tensor]:
        """The senders' gains [rows, S, N] at the power of their sweeps, and the noise on those."""
        combiner, beta = self.system.combiner, sending.distortion
        received = chains_to_beams(sending.channel.detach().flatten(0, 1), combiner)
        load = power(received).sum(1, keepdim=True)
        interference: Tensor | float = 0.0
        if (on_chains := sending.interference()) is not None:
            on_beams = chains_to_beams(on_chains.detach().flatten(0, 1), combiner)
            interference = power(on_beams).sum(1, keepdim=True)
        if beta is not None:
            beta = beta.repeat_interleave(self.system.subcarriers, 0)[:, None]
            # Behind a second stage, every beam passes through all the ADCs.
            beta = beta.mean(-1, keepdim=True) if combiner == "two_stage" else beta
        noise = self._noise(load + interference, beta) + interference / self._csi.pilot_length
        if sending.gain is None:
            return received, noise
        gain = sending.gain.detach().flatten(0, 1)[..., None]
        return received / gain.sqrt(), noise / gain

    def _disturb_the_sweep(self, drops: Drops, sending: Sending) -> None:
        """Add the interferers' noise to this slot's sweep, which was heard before they were known.

        A power I on a beam adds I / (alpha L), of which the share beta comes from the ADCs.
        """
        has_swept = self._waiting and self._waiting[-1].slot == drops.slot
        if sending.interferers is None or not has_swept:
            return
        on_beams = sending.interferers.detach().flatten(0, 1)
        if drops.combiner != FOLLOW:
            on_beams = take_beams(on_beams, drops.beams_in_use)
        sweep, rows = self._waiting.pop(), len(drops)
        more = power(on_beams).sum(1) / ((1 - self.system.distortion) * self._csi.pilot_length)
        more = more.repeat_interleave(len(sweep.lines) // rows, 0)
        like = sweep.values.unflatten(0, (rows, -1))
        error = self._normals(self._interference_generators, like).flatten(0, 1) * (more / 2).sqrt()
        self._waiting.append(sweep._replace(values=sweep.values + error, noise=sweep.noise + more))

    def take_in(self, up_to_slot: int) -> None:
        while self._waiting and self._waiting[0].slot <= up_to_slot:
            self._tracker.take_in(self._waiting.popleft())

    def known(self, drops: Drops) -> Drops:
        """The fields that schedulers and the link get."""
        shape = (len(drops), self.system.users, -1)
        real, imag, variance, mean_power = (
            values[:-1].view(shape) for values in self._tracker.belief(drops.slot)
        )
        # The link reads the mean of the senders alone.
        mean = Deferred(
            lambda: torch.complex(real, imag),
            lambda users: torch.complex(take_users(real, users), take_users(imag, users)),
        )
        stretch = (variance / (real * real).addcmul_(imag, imag).add_(1e-30)).add_(1).sqrt_()
        channel = beams_to_chains(torch.complex(real * stretch, imag * stretch), drops.combiner)
        whole = drops.combiner == FOLLOW and self.system.subcarriers == 1
        return drops.only(("beams", "chosen_beams")).replace(
            channel=channel,
            beamspace=channel if whole else None,
            channel_mean=mean.mapped(lambda values: beams_to_chains(values, drops.combiner)),
            channel_variance=variance,
            staleness=lambda: (variance.sum(-1) / mean_power.sum(-1).add(1e-30)).clamp_max(1),
            age=drops.slot - self._tracker.heard_in[:-1].view(shape[:2]),
        )

    def _noise(self, load: Tensor, distortion: Tensor | None = None) -> Tensor:
        """The variance of the error in gains that are heard under a load [rows, n, beams]."""
        system, csi = self.system, self._csi
        if (band := system.subcarriers) > 1:
            # An ADC samples the whole band.
            load = load.unflatten(0, (-1, band)).mean(1).repeat_interleave(band, 0)
        if system.combiner == "two_stage":
            # The second stage spreads the load of the N beams that are heard together.
            groups = load.split(system.rf_chains, -1)
            spread = [(x.sum(-1, keepdim=True) / system.rf_chains).expand_as(x) for x in groups]
            load = torch.cat(spread, -1)
        noise = pilot_noise(load, system, csi.pilot_length, distortion)
        return noise if csi.error_db is None else noise + 10 ** (csi.error_db / 10)

    def _normals(self, generators: list[np.random.Generator], like: Tensor) -> Tensor:
        """CN(0, 2) numbers [rows, n, beams], which are the same in every copy of a drop."""
        shape = (*like.shape[1:], 2)
        normal = np.array([rng.standard_normal(shape, np.float32) for rng in generators])
        return torch.from_numpy(normal.view(np.complex64)[self._seed_of_row, ..., 0]).to(like)

    def _wait(self, slot: int, users: Tensor, values: Tensor, noise: Tensor, heard: Tensor) -> None:
        """Keep a hearing of users [rows, n] until it can be used."""
        lines = (self._first_line + users).where(users >= 0, self._spare_line).flatten()
        self._waiting.append(
            Hearing(slot, lines, *(x.flatten(0, 1) for x in (values, noise, heard)))
        )
