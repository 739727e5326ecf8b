"""What the channels that are computed, and not stored, have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from mmlearn.channels.base import Channels, DropKey
from mmlearn.channels.motion import checked_speeds
from mmlearn.core.drops import Drops
from mmlearn.core.errors import require_integer, require_number
from mmlearn.core.parts import overrides
from mmlearn.core.system import System

# Fields of `Drops`, by name.
Fields = dict[str, Any]


class BeamwiseChannels(Channels, ABC):
    """Channels that are made on the chosen beams, and on all M only if those are read."""

    _skipped_methods: ClassVar[tuple[tuple[str, str], ...]] = (("generate", "draw"),)

    @abstractmethod
    def _on_beams(
        self,
        system: System,
        keys: Sequence[DropKey],
        slots: Sequence[int],
        beams: Tensor,
        dtype: torch.dtype,
    ) -> Iterator[Fields]:
        """In each slot, `channel` on beams [keys, N], and whatever else is known of the users."""

    def draw(self, system: System, keys: Sequence[DropKey], slot: int, dtype: torch.dtype) -> Drops:
        every_beam = torch.arange(system.antennas).expand(len(keys), -1)
        (fields,) = self._on_beams(system, keys, [slot], every_beam, dtype)
        drops = Drops(seeds=torch.arange(len(keys) * system.subcarriers), **fields)
        return drops.replace(beamspace=drops.channel, channel=None)

    def draw_on_beams(
        self,
        system: System,
        keys: Sequence[DropKey],
        slots: Sequence[int],
        beams: Tensor,
        dtype: torch.dtype,
    ) -> Iterator[Drops]:
        # The shortcut would pass by a subclass's own `draw`.
        if overrides(self, "draw"):
            yield from super().draw_on_beams(system, keys, slots, beams, dtype)
            return

        def on_all_beams(slot: int) -> Tensor:
            return self.draw(system, keys, slot, dtype).beamspace

        seeds = torch.arange(len(keys) * system.subcarriers)
        by_slot = self._on_beams(system, keys, slots, beams, dtype)
        for slot, fields in zip(slots, by_slot, strict=True):
            yield Drops(seeds=seeds, beamspace=partial(on_all_beams, slot), **fields)


@dataclass(frozen=True, kw_only=True)
class GeneratedChannels(BeamwiseChannels):
    """Channels drawn from a model.

    speed_kmh: how fast the users move, or a list from which each draws its speed. None gives
        fresh fading in each slot.
    snr_spread_db: users' long-term SNRs are uniform over this many dB, centred on the system's.
    max_delay: delays are whole samples, uniform from 0 to this. One subcarrier ignores them.
    """

    snr_spread_db: float = 0
    max_delay: int = 4
    speed_kmh: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        require_number("channel.snr_spread_db", self.snr_spread_db, 0, 100)
        require_integer("channel.max_delay", self.max_delay, 0)
        object.__setattr__(self, "speed_kmh", checked_speeds(self.speed_kmh))

    @property
    def fades_afresh(self) -> bool:
        return self.speed_kmh is None

    def mean_powers(self, system: System, rng: np.random.Generator) -> np.ndarray:
        """Each user's long-term power per antenna."""
        return 10 ** (self.snr_spread_db * rng.uniform(-0.5, 0.5, system.users) / 10)
