"""Stale knowledge: the base station knows each user as it last heard it."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from mmlearn.channels.source import DropSource
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError, require_integer, require_number
from mmlearn.core.fields import CHANNELS, FIELDS
from mmlearn.core.sending import Sending
from mmlearn.core.system import System
from mmlearn.csi.base import PartialCSI, TrackingCSI
from mmlearn.phy.tensors import take_users

_ERROR_STREAM = 1


@dataclass(frozen=True, kw_only=True)
class TakingTurns(PartialCSI, TrackingCSI):
    """Knowledge of moving users who are heard in turn, each once in `period` slots."""

    name: ClassVar[str]
    period: int = 80
    delay: int = 4
    error_db: float | None = None

    def __post_init__(self) -> None:
        require_integer("csi.period", self.period)
        require_integer("csi.delay", self.delay, 0)
        require_number("csi.period + csi.delay", self.period + self.delay, 1, 1e5)
        if self.error_db is not None:
            require_number("csi.error_db", self.error_db, -100, 100)

    def check(self, source: DropSource) -> None:
        super().check(source)
        if source.channels.fades_afresh or not source.channels.has_slots:
            raise InputError(
                f"csi={self.name} needs a channel that changes gradually: set channel.speed_kmh, "
                "or use a file with a time axis"
            )

    @property
    def delay_slots(self) -> int:
        return self.delay

    def warm_up_slots(self, system: System) -> int:
        """Senders are heard too, and nobody has sent before slot 0. That shows for one period."""
        return self.period + self.delay

    def hear_sending(self, drops: Drops, sending: Sending) -> None:
        """It goes through `hear`, which a subclass may have changed, and leaves it the sending."""
        drops.memory["sending"] = sending if sending.is_altered else None
        super().hear_sending(drops, sending)
        del drops.memory["sending"]

    def turn_in(self, slot: int, users: int) -> range:
        """The users whose turn it is in this slot."""
        place = slot % self.period
        return range(
            math.ceil(place * users / self.period), math.ceil((place + 1) * users / self.period)
        )


@dataclass(frozen=True, kw_only=True)
class SoundedCSI(TakingTurns):
    """An ideal: each user is heard on all its beams at no cost, in turn and whenever it sends.

    No hybrid array can do that. `PilotCSI` is what one can do.
    What is heard in slot t can first be used in slot t + `delay`.
    error_db: each hearing adds CN(0, 10^(error_db / 10)) to each element. None adds nothing.
    """

    name: ClassVar[str] = "sounded"

    @property
    def lookback_slots(self) -> int:
        return self.period + self.delay - 1

    def compares_phases_over_time(self, source: DropSource) -> bool:
        """Each hearing replaces the whole of the last."""
        return False

    def observe(self, drops: Drops) -> Drops:
        memory = drops.memory
        if "estimate" not in memory:
            memory["estimate"] = drops.channel + self._error(drops, drops.channel)
            memory["heard_in"] = torch.full_like(drops.channel.real[..., 0], drops.slot)
            memory["waiting"] = []
        if turn := self.turn_in(drops.slot, memory["heard_in"].shape[1]):
            users = torch.arange(turn.start, turn.stop, device=drops.device)
            self.hear(drops, users.expand(len(drops), -1))
        self._take_in(drops.slot - self.delay, memory)
        return self._known(drops, memory["estimate"], drops.slot - memory["heard_in"])

    def hear(self, drops: Drops, users: Tensor) -> None:
        heard = drops.of_users("channel", users)
        if self.error_db is not None:
            error = take_users(self._error(drops, drops.memory["estimate"]), users)
            if (sending := drops.memory.get("sending")) and sending.gain is not None:
                error = error / sending.gain.detach().flatten(0, 1).sqrt()[..., None]
            heard = heard + error
        drops.memory["waiting"].append((drops.slot, users, heard))

    def _take_in(self, up_to_slot: int, memory: dict) -> None:
        """The estimate becomes a new tensor, since a scheduler may have kept the last one."""
        waiting = memory["waiting"]
        if not waiting or waiting[0][0] > up_to_slot:
            return
        estimate, heard_in = memory["estimate"].clone(), memory["heard_in"].clone()
        while waiting and waiting[0][0] <= up_to_slot:
            slot, users, heard = waiting.pop(0)
            row, place = (users >= 0).nonzero(as_tuple=True)
            at = row * heard_in.shape[1] + users[row, place]
            values = heard.flatten(0, 1).index_select(0, row * users.shape[1] + place)
            estimate.flatten(0, 1).index_copy_(0, at, values)
            heard_in.view(-1).index_fill_(0, at, slot)
        memory.update(estimate=estimate, heard_in=heard_in)

    def _known(self, drops: Drops, estimate: Tensor, age: Tensor) -> Drops:
        memory = drops.memory
        if "lasting" not in memory:
            memory["lasting"] = {
                name: drops.get(name)
                for name, field in drops.held_fields.items()
                if name in FIELDS
                and name not in CHANNELS
                # With the paths' directions, most of the noise could be projected out.
                and not (field.reveals_channel and self.error_db is not None)
            }
            if self.error_db is not None:
                variance = 10 ** (self.error_db / 10)
                memory["lasting"]["error_variance"] = age.new_full((len(age),), variance)
        known = drops.only(()).replace(channel=estimate, age=age, **memory["lasting"])
        if "doppler" not in known:
            return known
        return known.replace(staleness=lambda: staleness(known.doppler * age))

    def _error(self, drops: Drops, like: Tensor) -> Tensor:
        """For every user, so that all schedulers meet the same error whoever they have heard."""
        if self.error_db is None:
            return torch.zeros_like(like[:1])
        if drops.memory.get("error", (None,))[0] != drops.slot:
            seeds, rows = drops.seeds.unique(return_inverse=True)
            generators = Drops(seeds=seeds).generators(_ERROR_STREAM)
            shape = (*like.shape[1:], 2)
            normal = np.stack([rng.standard_normal(shape, np.float32) for rng in generators])
            error = torch.view_as_complex(torch.from_numpy(normal)).to(like)[rows]
            drops.memory["error"] = drops.slot, error * math.sqrt(10 ** (self.error_db / 10) / 2)
        return drops.memory["error"][1]


def staleness(cycles: Tensor) -> Tensor:
    """1 - J0(2 pi f t)^2: the share of a fading channel's power that is new after f t cycles."""
    return 1 - torch.special.bessel_j0(math.tau * cycles).square().clamp_max(1)
