"""Channels plus an analog combiner: the drops that schedulers are compared on."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from mmlearn.channels.base import SPLITS, Channels, DropKey, Stream
from mmlearn.channels.paths import GeometricChannels
from mmlearn.core.drops import FOLLOW, Drops
from mmlearn.core.errors import InputError, require_choice, require_integer, require_memory
from mmlearn.core.parts import overrides, refuse_hidden_settings
from mmlearn.core.system import System
from mmlearn.phy.combiner import (
    beams_to_chains,
    best_beams,
    best_subarray_beams,
    contiguous_beams,
    subarray_beamspace,
)
from mmlearn.phy.tensors import power, take_beams

_BEAMS = ("random", "contiguous", "strongest", "subarray", "subarray_strongest", FOLLOW)
_PRECISIONS = {"single": torch.float32, "double": torch.float64}
# The most that one batch holds for the links between its cells.
_LINK_BYTES = 2**28


def check_device(device: str) -> None:
    if str(device).partition(":")[0] == "mps":
        raise InputError(
            f"device={device} cannot be used: rates are solved in double precision, which "
            "Apple's GPUs lack. Set device=cpu"
        )
    try:
        torch.zeros(1, device=device).tolist()
    except Exception as error:  # Each backend raises a type of its own.
        reason = str(error).partition("\n")[0]
        raise InputError(f"device={device} cannot be used: {reason}") from None


@lru_cache(maxsize=256)
def on_all_beams(system: System) -> System:
    """What a scheduler is told under `beams=follow`: each of the M beams has an RF chain."""
    return replace(system, rf_chains=system.antennas, combiner="one_stage")


@dataclass(frozen=True)
class DropSource:
    """Drops that depend only on the seed, the split and their number.

    beams: `random` N of the M; a `contiguous` sector at a random place; the `strongest` by power
    summed over the users; or one beam for each `subarray` of M/N antennas, at random or
    (`subarray_strongest`) by power. With `follow` the drops hold all M beams, and a `Cell` chooses
    N of them in each slot, for the users who are scheduled.
    """

    system: System = field(default_factory=System)
    channels: Channels = field(default_factory=GeometricChannels)
    beams: str = "random"
    seed: int = 0
    precision: str = "single"
    device: str = "cpu"

    def __post_init__(self) -> None:
        require_choice("beams", self.beams, _BEAMS)
        require_integer("seed", self.seed, 0)
        require_choice("precision", self.precision, _PRECISIONS)
        check_device(self.device)
        if not isinstance(self.channels, Channels):
            raise InputError(f"channel must be an instance of mmlearn.Channels: {self.channels!r}")
        refuse_hidden_settings(self)
        self.channels.refuse_what_is_ignored()
        self.channels.check(self.system)
        if self.channels.combined and self.beams != "random":
            raise InputError(f"beams={self.beams} needs antennas, but channel.axes names beams")
        if self.beams.startswith("subarray") and self.channels.hears_other_cells:
            raise InputError(
                f"beams={self.beams} cannot be used with neighbours, whose interference is worked "
                "out and measured on the beams of the whole array"
            )
        if self.beams.startswith("subarray") and self.system.antennas % self.system.rf_chains:
            raise InputError(
                f"beams={self.beams} needs system.rf_chains ({self.system.rf_chains}) to divide "
                f"system.antennas ({self.system.antennas})"
            )
        if self.beams.startswith("subarray") and self.system.rf_chains % self.system.polarisations:
            raise InputError(
                f"beams={self.beams} gives each sub-array one polarisation, so with two of them "
                f"system.rf_chains ({self.system.rf_chains}) must be even"
            )
        system = self.system
        # The work on one drop: about 24 bytes a path and beam, and 6 copies of the result.
        each = 24 * self.channels.paths_per_user() + 12 * self.dtype.itemsize * system.subcarriers
        require_memory(
            f"one drop of system.users={system.users} on system.antennas={system.antennas}",
            each * system.users * system.antennas,
        )

    @property
    def dtype(self) -> torch.dtype:
        return _PRECISIONS[self.precision]

    @property
    def beams_follow_gains(self) -> bool:
        """Whether choosing the beams takes the instantaneous channel."""
        return self.beams.endswith("strongest")

    @property
    def seen_system(self) -> System:
        """The system whose RF chains the drops' `channel` is on."""
        return on_all_beams(self.system) if self.beams == FOLLOW else self.system

    @property
    def batch_size(self) -> int:
        """How many drops to draw at once, for about 26 MB of channels."""
        system = self.system
        # A moving channel holds the response of every path.
        elements = 3_300_000 if getattr(self.channels, "speed_kmh", None) is None else 1_650_000
        drops = elements // (system.users * system.antennas * self.rows_in_a_drop)
        with_their_links = _LINK_BYTES // max(1, self.channels.bytes_between_cells(system))
        return max(1, min(256 // self.channels.cells_in_a_layout, drops, with_their_links))

    @property
    def rows_in_a_drop(self) -> int:
        """A drop has a row for each subcarrier of each of its cells."""
        return self.channels.cells_in_a_layout * self.system.subcarriers

    def drop_keys(self, numbers: Iterable[int], split: str) -> list[DropKey]:
        """A key for each cell of these drops. To every part, a cell is then like a drop."""
        cells = self.channels.cells_in_a_layout
        of_cells = (int(number) * cells + cell for number in numbers for cell in range(cells))
        return [DropKey(self.seed, split, number) for number in of_cells]

    def draw(self, numbers: Iterable[int], split: str = "test", slot: int = 0) -> Drops:
        """The true drops with these numbers, in `split`: test, tuning, validation or train."""
        # Ours would come back to a subclass's `draw`, which may be the caller.
        by_slot = self.draw_slots if overrides(self, "draw_slots") else self._drawn_together
        return next(iter(by_slot(numbers, split, [slot])))

    def draw_slots(
        self, numbers: Iterable[int], split: str, slots: Sequence[int]
    ) -> Iterator[Drops]:
        """`draw` in each of the slots. What the slots share is made once.

        A subclass overrides either this or `draw`, and the other follows it.
        """
        if not overrides(self, "draw"):
            return self._drawn_together(numbers, split, slots)
        if overrides(self, "draw_slots"):
            raise InputError(
                f"{type(self).__name__} overrides both draw and draw_slots, but each is made from "
                "the other. Override only one"
            )
        listed = list(numbers)
        return (self.draw(listed, split, slot) for slot in slots)

    def _drawn_together(
        self, numbers: Iterable[int], split: str, slots: Sequence[int]
    ) -> Iterator[Drops]:
        require_choice("split", split, SPLITS)
        keys = self.drop_keys(numbers, split)
        if not keys:
            raise InputError("draw needs at least one drop number")
        combiner = FOLLOW if self.beams == FOLLOW else self.system.combiner
        rows = self.system.subcarriers
        first_seeds = np.concatenate([key.row_seeds(0, rows) for key in keys])
        for slot, drops in zip(slots, self._first_stage(keys, slots), strict=True):
            # A generator for each drop would take a good part of a moving channel's slot.
            seeds = first_seeds ^ (slot % 2**32)
            if slot and self.channels.fades_afresh:
                seeds = np.concatenate([key.row_seeds(slot, rows) for key in keys])
            drops = drops.mapped("channel", partial(beams_to_chains, combiner=combiner))
            drops = drops.stamped(torch.from_numpy(seeds), slot, combiner)
            yield drops if self.device == "cpu" else drops.to(self.device)

    def _first_stage(self, keys: Sequence[DropKey], slots: Sequence[int]) -> Iterator[Drops]:
        """Drops with `channel` on the chosen beams. One choice serves all of a drop's band."""
        system, channels = self.system, self.channels
        if channels.combined:
            return (self._already_combined(keys, slot) for slot in slots)
        if self.beams in ("random", "contiguous"):
            beams = self._best(self._random_scores(keys))
            by_slot = channels.draw_on_beams(system, keys, slots, beams, self.dtype)
            return (self._with_beams(drops, beams) for drops in by_slot)
        beams = torch.arange(system.antennas).expand(len(keys), -1)
        by_slot = channels.draw_on_beams(system, keys, slots, beams, self.dtype)
        whole = (drops.taking(drops, beamspace="channel") for drops in by_slot)
        if self.beams == FOLLOW:
            return (self._with_beams(drops, beams) for drops in whole)
        return (self._combined(drops, keys) for drops in whole)

    def _already_combined(self, keys: Sequence[DropKey], slot: int) -> Drops:
        drops = self.channels.draw(self.system, keys, slot, self.dtype)
        if "channel" not in drops:
            raise InputError(
                f"{type(self.channels).__name__}.combined is true, so its draw must give `channel`"
            )
        return drops

    def _combined(self, drops: Drops, keys: Sequence[DropKey]) -> Drops:
        """The first stage for the choices of beams that need the channel on all M."""
        system, beamspace = self.system, drops.beamspace
        subarrays = self.beams.startswith("subarray")
        if subarrays:
            beamspace = subarray_beamspace(beamspace, system.rf_chains, system.panel)
        if self.beams_follow_gains:
            beams = self._best(power(beamspace).reshape(len(keys), -1, system.antennas).sum(1))
        else:
            beams = self._best(self._random_scores(keys))
        channel = take_beams(beamspace, beams.repeat_interleave(system.subcarriers, 0))
        if subarrays:
            return drops.replace(channel=channel, beamspace=None)
        return self._with_beams(drops.replace(channel=channel), beams)

    def _with_beams(self, drops: Drops, beams: Tensor) -> Drops:
        system = self.system
        # `beams` promises that chain n hears the angle of beam n on a line.
        one_stage = system.combiner == "one_stage" or self.beams == FOLLOW
        name = "beams" if system.is_line and one_stage else "chosen_beams"
        drops = drops.replace(**{name: beams.repeat_interleave(system.subcarriers, 0)})
        # A scheduler may choose beams only where each row can have any N of its own.
        return drops.replace(beamspace=None) if system.subcarriers > 1 else drops

    def _best(self, scores: Tensor) -> Tensor:
        system = self.system
        if self.beams.startswith("subarray"):
            return best_subarray_beams(scores, system.rf_chains)
        if self.beams == "contiguous":
            return contiguous_beams(scores.argmax(1), system.rf_chains, system.panel)
        return best_beams(scores, system.rf_chains)

    def _random_scores(self, keys: Sequence[DropKey]) -> Tensor:
        scores = [key.generator(Stream.BEAMS).random(self.system.antennas) for key in keys]
        return torch.from_numpy(np.stack(scores))
