"""What every source of channels offers, and the keys that make a drop repeatable."""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError
from mmlearn.core.parts import refuse_hidden_settings, refuse_skipped_methods
from mmlearn.core.system import System
from mmlearn.phy.array import to_beamspace
from mmlearn.phy.tensors import take_beams

SPLITS = ("test", "tuning", "validation", "train")


class Stream(IntEnum):
    """Independent random numbers for each use. Changing a value would change every drop."""

    GEOMETRY = 0
    FADING = 1
    DELAYS = 2
    BEAMS = 3
    ROWS = 4
    SETTINGS = 5
    MOTION = 6
    LINK = 7
    TRAFFIC = 8
    AIR = 9
    LAYOUT = 10
    CROSS_LINKS = 11


class DropKey(NamedTuple):
    """All that a drop depends on."""

    seed: int
    split: str
    number: int

    def generator(self, stream: Stream, slot: int = 0) -> np.random.Generator:
        return np.random.Generator(self._bits(stream, slot))

    def row_seeds(self, slot: int, rows: int) -> np.ndarray:
        """int64 [rows], uniform below 2^63."""
        return (self._bits(Stream.ROWS, slot).random_raw(rows) >> 1).view(np.int64)

    def _bits(self, stream: Stream, slot: int) -> np.random.PCG64:
        # Sounding looks back to negative slots.
        spawn_key = (SPLITS.index(self.split), self.number, int(stream), slot % 2**32)
        if not 0 <= min(self.seed, *spawn_key) <= max(self.seed, *spawn_key) < 2**32:
            return np.random.PCG64(np.random.SeedSequence(self.seed, spawn_key=spawn_key))
        # The words that SeedSequence would assemble, slowly, from the same seed and key.
        return np.random.PCG64(np.array([self.seed, 0, 0, 0, *spawn_key], np.uint32))


class Layout(NamedTuple):
    """The users of one drop with several cells. The first K belong to cell 0, and so on.

    positions: [users], as x + jy in metres.
    snr_db: [users, cells], the long-term SNR at an antenna at full power.
    line_of_sight: bool [users, cells].
    azimuths: [users, cells, paths], in radians off the broadside. The direct path comes first.
    elevation: [users, cells], of all the paths.
    """

    positions: np.ndarray
    snr_db: np.ndarray
    line_of_sight: np.ndarray
    azimuths: np.ndarray
    elevation: np.ndarray


class Channels:
    """The users' channels at the antennas. A model of your own writes `generate`.

    That gives one drop's complex channel h [K, M], and the antennas receive
    y = sqrt(rho) sum_k h_k s_k + CN(0, I). The source applies the beams. In this model each user
    has one ray, h_m = g exp(-j pi m t), whose spatial angle t lasts while its gain g fades:

    ```python
    import numpy as np
    import mmlearn

    class OneRay(mmlearn.Channels):
        def generate(self, system, lasting, fading, slot):
            angles = lasting.uniform(-1, 1, (system.users, 1))
            gains = fading.normal(size=(system.users, 1, 2)) @ [1, 1j] / np.sqrt(2)
            return gains * np.exp(-1j * np.pi * angles * np.arange(system.antennas))

    drops = mmlearn.DropSource(channels=OneRay()).draw(range(3))
    assert drops.channel.shape == (3, 200, 40)  # [drops, K, N]
    ```
    """

    # Methods that a built-in model works without, each with the one to override in its place.
    _skipped_methods: ClassVar[tuple[tuple[str, str], ...]] = ()

    def refuse_what_is_ignored(self) -> None:
        """Refuse a method or a class attribute of a subclass that would have no effect."""
        refuse_hidden_settings(self)
        for name, instead in self._skipped_methods:
            refuse_skipped_methods(self, [name], instead)
        if self.combined:
            refuse_skipped_methods(self, ["draw_on_beams"], instead="draw")

    def generate(
        self, system: System, lasting: np.random.Generator, fading: np.random.Generator, slot: int
    ) -> np.ndarray | Tensor:
        """One drop in one slot: complex [K, M], or [F, K, M] over F subcarriers.

        A mean power of 1 for each element makes `system.snr_db` the SNR at an antenna.
        lasting: gives the same numbers in every slot of a drop, as for the users' places.
        fading: gives new numbers in each slot.
        """
        raise InputError(f"{type(self).__name__} must define generate")

    @property
    def drop_count(self) -> int | None:
        """How many drops exist, or None if there is no end to them.

        Where they are finite, drop `number` is item `number % drop_count` in every split.
        """
        return None

    @property
    def combined(self) -> bool:
        """Whether the analog combiner has been applied already, so that N takes the place of M."""
        return False

    @property
    def has_slots(self) -> bool:
        """Whether a drop has a channel for each of several slots."""
        return self.drop_count is None

    @property
    def fades_afresh(self) -> bool:
        """Whether the fading of one slot is known to say nothing of the next."""
        return False

    @property
    def drops_follow_in_time(self) -> bool:
        """Whether the drops are consecutive pieces of one trace, and so not independent."""
        return False

    @property
    def cells_in_a_layout(self) -> int:
        """How many cells a drop has. Each gets a `DropKey` of its own, and rows of its own."""
        return 1

    @property
    def hears_other_cells(self) -> bool:
        """Whether the senders of each of those cells reach the others."""
        return False

    def layouts_of(self, system: System, keys: Sequence[DropKey]) -> list[Layout]:
        """Where the users are in each drop, if they have places. keys: those of all its cells."""
        return []

    def bytes_between_cells(self, system: System) -> int:
        """What a drop holds for the links from its users to the cells that do not serve them."""
        return 0

    def in_drops_of(self, slots: int) -> Self:
        """These channels for a cell whose drops last this many slots. A trace is cut to fit."""
        return self

    def sizes(self) -> dict[str, int]:
        """The fields of `System` that these channels dictate or suggest."""
        return {}

    def check(self, system: System) -> None:
        """Refuse a system that these channels do not fit."""

    def fingerprint(self) -> dict[str, Any] | None:
        """Which part of which data this is, if a test on it could meet training data."""
        return None

    def hold_out(self, share: float) -> tuple[Self, Self]:
        """Disjoint channels for training and validation, the second being `share` of the data."""
        return self, self

    def notes(self, system: System | None = None) -> list[str]:
        """Facts about the data that the user should see, a line each."""
        return []

    def warnings(self, system: System) -> list[str]:
        """Reasons to doubt results on this system, a line each, with what to set."""
        return []

    def warnings_about_phases(self) -> list[str]:
        """Further reasons for doubt, where the CSI compares phases from one slot to another."""
        return []

    def why_users_are_equally_strong(self) -> str | None:
        """If a setting removed the users' differences in level, a sentence on how to keep them."""
        return None

    def repeats_one_drop(self, system: System) -> bool:
        """Whether every drop holds the same channels, so that an interval would mean nothing."""
        return False

    def draw(self, system: System, keys: Sequence[DropKey], slot: int, dtype: torch.dtype) -> Drops:
        """CPU drops of real precision `dtype`, with `system.subcarriers` consecutive rows a key.

        They hold `beamspace` (or `channel` if `combined`), and whatever is known of the paths
        and `mean_power`.
        """
        elements = "rf_chains" if self.combined else "antennas"
        shape = (system.subcarriers, system.users, getattr(system, elements))
        drops = []
        for key in keys:
            generators = key.generator(Stream.GEOMETRY), key.generator(Stream.FADING, slot)
            drop = torch.as_tensor(self.generate(system, *generators, slot))
            if (1,) * (3 - drop.ndim) + drop.shape != shape or not drop.isfinite().all():
                found = list(drop.shape) if drop.isfinite().all() else "NaN or infinity"
                raise InputError(
                    f"{type(self).__name__}.generate must return finite [subcarriers, users, "
                    f"{elements}], here {list(shape)}, not {found}"
                )
            drops.append(drop.detach().cpu().to(dtype.to_complex()).reshape(shape))
        if self.combined:
            return Drops(channel=torch.cat(drops))
        return Drops(beamspace=to_beamspace(torch.cat(drops), system.rows, system.polarisations))

    def draw_on_beams(
        self,
        system: System,
        keys: Sequence[DropKey],
        slots: Sequence[int],
        beams: Tensor,
        dtype: torch.dtype,
    ) -> Iterator[Drops]:
        """`draw` in each slot, with `channel` on beams [keys, N]. A subclass may do less work."""
        for slot in slots:
            drops = self.draw(system, keys, slot, dtype)
            by_row = beams.repeat_interleave(system.subcarriers, 0)
            yield drops.replace(channel=take_beams(drops.beamspace, by_row))

    def paths_per_user(self) -> float:
        """How many vectors of M elements a user takes while it is drawn, for the memory check."""
        return 1
