"""Drops from a user's file."""

import copy
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from mmlearn.channels.base import Channels, DropKey
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError, require_boolean, require_choice
from mmlearn.core.system import System
from mmlearn.phy.array import to_beamspace
from mmlearn.readers import pools
from mmlearn.readers.files import doubts
from mmlearn.readers.files.axes import ElementOrder
from mmlearn.readers.files.catalogue import Catalogue
from mmlearn.readers.files.inspection import Inspection, readings
from mmlearn.readers.files.layout import ChannelArray, scaled_to_peak
from mmlearn.readers.files.outcome import about_the_outcome
from mmlearn.readers.files.survey import survey
from mmlearn.readers.files.trace import Trace, about_phase_jumps, common_phases


class FileChannels(Channels):
    """Channels in a file, a folder or a pattern of files, checked in full when opened.

    axes: the array's axes in order, from drop, user, antenna (or beam), subcarrier, a panel's row,
        column and polarisation, complex (real and imaginary parts), path (summed) and time (the
        slots of a trace). With no drop axis, a trace is cut into consecutive drops; with no time
        either, the users are one pool, from which each drop draws K.
    variable: the array's name, needed only if several could be meant. `A+B` is A + jB.
    select: an index for each other axis, and for subcarrier or time if one is to be used alone.
    normalize: the mean power per element is 1 for each `user`, for each `drop`, or as stored.
        In a trace that mean is over all the snapshots, so the fading stays.
    portion: the range of drops (a pool's users, one long trace's snapshots) to use, as shares.
    element_order: how the antenna axis runs over the system's panel, slowest first. None is
        polarisation, row, column.
    layouts: longer lists that hold `axes`, for an array with just that many. What they add is cut
        to index 0, unless `select` names it.
    user_beam: `best` combines the axis ue_ant or tx_ant with each user's best transmit beam.
        `first` and None leave that axis to `select`, and `first` adds hints to the notes.
    carrier_hz: gives each path the phase of its delay, from an array called tau or delay.
    skip_subcarriers: those to leave out, counting from 0.
    align_phases: turns each user's snapshot in a trace to the phase of the one before, on each
        subcarrier. It removes a measurement's jumps in phase, and with them the mean Doppler shift.
    """

    _skipped_methods = (("generate", "draw"),)

    def __init__(
        self,
        path: str | Path | None,
        axes: Sequence[str] | None,
        variable: str | None = None,
        select: Mapping[str, int | None] | None = None,
        normalize: str = "user",
        portion: Sequence[float] = (0, 1),
        element_order: Sequence[str] | None = None,
        layouts: Sequence[Sequence[str]] | None = None,
        user_beam: str = "first",
        carrier_hz: float | None = None,
        skip_subcarriers: Sequence[int] | None = None,
        align_phases: bool = False,
    ) -> None:
        require_boolean("channel.align_phases", align_phases)
        require_choice("channel.user_beam", user_beam, ("first", "best"))
        for key, value in (("layouts", layouts), ("skip_subcarriers", skip_subcarriers)):
            if not isinstance(value, list | tuple | range | None):
                raise InputError(f"channel.{key} must be a list, not {value!r}")
        pools.check_settings(normalize, portion)
        self._normalize = normalize
        # What a part that `hold_out` gave is kept for.
        self._purpose = ""
        self._array = array = ChannelArray(
            self._catalogue(path),
            axes,
            variable,
            select or {},
            layouts or (),
            user_beam == "best",
            carrier_hz,
            skip_subcarriers or (),
        )
        self._order = ElementOrder(array.element_axes, element_order)
        self._items = range(*(round(share * array.items) for share in portion))
        if not self._items:
            raise InputError(
                f"channel.portion={list(portion)} leaves none of the file's {array.items}"
            )
        # One long trace is scaled as a whole, so that a snapshot is the same in any portion.
        surveyed = range(array.items) if array.is_one_trace else self._items
        self._survey = survey(array, surveyed)
        # With `align_phases`, the items that were aligned, and their `common_phases`.
        self._aligned_phases: tuple[range, np.ndarray] | None = None
        if align_phases:
            if not array.is_trace:
                raise InputError("channel.align_phases needs a trace, which has a time axis")
            self._aligned_phases = surveyed, common_phases(array, surveyed)
        if normalize == "user":
            doubts.check_stations(array, self._items)
        self._trace = Trace(array, self._items, 1) if array.is_trace else None
        self._doubts = doubts.about_the_reading(array, self._survey)
        self._doubts += about_the_outcome(array, self._items, self._survey)
        self._hints = doubts.hints(array, self._survey)

    def settings_of_reading(self, system: System) -> list[str]:
        """What tells this reading of the data from another, for the record of a run."""
        return [self._normalize, *self.notes(system)]

    def _catalogue(self, path: str | Path | None) -> Catalogue:
        if path is None:
            raise InputError("channel.path is not set")
        return Catalogue(Path(path).expanduser())

    @property
    def drop_count(self) -> int | None:
        if self._trace:
            return len(self._trace.starts)
        return None if self._array.is_pool else len(self._items)

    @property
    def combined(self) -> bool:
        return self._array.combined

    @property
    def has_slots(self) -> bool:
        return self._array.is_trace

    @property
    def drops_follow_in_time(self) -> bool:
        return self._array.is_one_trace

    def in_drops_of(self, slots: int) -> Self:
        if not self._trace or slots == self._trace.slots:
            return self
        cut: Self = copy.copy(self)
        cut._trace = Trace(self._array, self._items, slots)
        return cut

    def sizes(self) -> dict[str, int]:
        sizes = {name: size for name, size in self._fixed_sizes().items() if name != "columns"}
        if not self._array.is_pool:
            return sizes
        return sizes | {"users": pools.default_users(len(self._items))}

    def origin_of_sizes(self) -> str:
        """What to add to an error about a system that took its sizes from here."""
        origin = f"Sizes that were not given came from the file. {self._what_was_read()}"
        if self._array.is_pool:
            origin += f" Unless it is set, system.users is {self.sizes()['users']} of them."
        return " ".join([origin, *self._doubts])

    def check(self, system: System) -> None:
        for name, size in self._fixed_sizes().items():
            if getattr(system, name) != size:
                raise InputError(
                    f"system.{name} is {getattr(system, name)}, but by channel.axes the file has "
                    f"{size}. {' '.join([self._what_was_read(), *self._doubts])}"
                )
        if self._array.is_pool:
            pools.check_users(system.users, len(self._items), self._array.path, self._purpose)
        if not self.combined:
            self._order.flat_axes(system.panel)

    def hold_out(self, share: float) -> tuple[Self, Self]:
        # Each part keeps at least one drop, which in one long trace is several items.
        least = self._trace.starts.step if self._trace else 1
        if len(self._items) < 2 * least:
            raise InputError("channel.path: training needs two drops, to hold one out")
        training, validation = pools.held_out(self._items, share, least)
        return self._part(training, "training"), self._part(validation, "validation")

    def fingerprint(self) -> dict[str, Any]:
        return self._array.identity | {"start": self._items.start, "stop": self._items.stop}

    def notes(self, system: System | None = None) -> list[str]:
        array, found = self._array, self._survey
        group = "pool" if array.is_pool else "snapshot" if array.is_trace else "drop"
        notes = [
            self._what_was_read(),
            *(self._trace.notes() if self._trace else []),
            f"Of {found.count} user channels, {found.blocked} are blocked (all zero) and "
            f"{found.repeated} are identical to an earlier one in their {group}.",
        ]
        notes += self._hints
        if self._aligned_phases:
            notes.append(
                "Each user's phase is aligned from one snapshot to the next. That also removes its "
                "mean Doppler shift, so it may be easier to track than it really is."
            )
        if system is not None and not self.combined:
            notes.append(self._how_antennas_were_read(system))
        return notes

    def warnings(self, system: System) -> list[str]:
        found = [*self._doubts, *doubts.about_the_snr(self._survey, self._normalize, system.snr_db)]
        pool = len(self._items)
        if self.repeats_one_drop(system):
            found.append(
                f"system.users is the whole pool of {pool}, so every drop holds the same users. "
                "Lower system.users."
            )
        elif self._array.is_pool:
            found += pools.overlap_warnings(system.users, pool)
        return found

    def warnings_about_phases(self) -> list[str]:
        if not self._trace or self._aligned_phases:
            return []
        return about_phase_jumps(self._array, self._items)

    def why_users_are_equally_strong(self) -> str | None:
        return pools.why_equally_strong(self._normalize)

    def repeats_one_drop(self, system: System) -> bool:
        return self._array.is_pool and system.users == len(self._items)

    def inspect(self, system: System) -> Inspection:
        """What `mmlearn-inspect` shows: users' powers, and their concentration on the beams."""
        found = readings(self._array, self._items, self._order, system.panel)
        return Inspection(self._survey.power_db, *found)

    def draw(self, system: System, keys: Sequence[DropKey], slot: int, dtype: torch.dtype) -> Drops:
        count = self.drop_count or len(self._items)
        amplitudes = None
        if self._trace:
            starts = [self._trace.starts[key.number % count] for key in keys]
            values = self._aligned(self._trace.read(starts, slot), starts, slot)
            traces = [0] * len(keys) if self._array.is_one_trace else starts
            amplitudes = np.stack([self._survey.amplitudes[trace] for trace in traces])
        elif self._array.is_pool:
            values = self._array.read(pools.draw_users(system.users, self._items, keys).ravel())
            values = values.reshape(len(keys), system.users, system.subcarriers, -1).swapaxes(1, 2)
        else:
            values = self._array.read(np.array([self._items[key.number % count] for key in keys]))
        if not self.combined:
            values = self._order.arranged(values, system.panel)
        mean_power = None
        if amplitudes is not None:
            # A user's mean power is that of one element with the user's amplitude.
            steady = amplitudes[:, None, :, None]
            scaled = self._normalised(steady, dtype)
            values = values * (scaled / np.where(steady > 0, steady, 1))
            mean_power = torch.from_numpy(scaled[:, 0, :, 0] ** 2).to(dtype)
            mean_power = mean_power.repeat_interleave(system.subcarriers, 0)
        else:
            values = self._normalised(values, dtype)
        channel = torch.from_numpy(values).flatten(0, 1).contiguous()
        if self.combined:
            return Drops(channel=channel.to(dtype.to_complex()), mean_power=mean_power)
        beamspace = to_beamspace(channel, system.rows, system.polarisations)
        return Drops(beamspace=beamspace.to(dtype.to_complex()), mean_power=mean_power)

    def _aligned(self, values: np.ndarray, starts: list[int], slot: int) -> np.ndarray:
        """A slot of the drops that begin at `starts`, without any phase that is to be removed."""
        if not self._aligned_phases:
            return values
        items, common = self._aligned_phases
        places, slot = np.array(starts) - items.start, max(slot, 0)
        angles = common[0, places + slot] if self._array.is_one_trace else common[places, slot]
        return values * np.exp(-1j * angles)[..., None]

    def _part(self, items: range, purpose: str) -> Self:
        part: Self = copy.copy(self)
        part._items, part._purpose = items, purpose
        part._trace = self._trace and Trace(self._array, items, self._trace.slots)
        return part

    def _what_was_read(self) -> str:
        array = self._array
        what = f"{len(self._items)} drops of {array.users} users"
        if array.is_pool:
            what = f"a pool of {len(self._items)} users"
        elif array.is_one_trace:
            what = f"one trace of {len(self._items)} snapshots of {array.users} users"
        what += f" over {array.snapshots} snapshots" * (array.snapshots > 1)
        what += f" on {array.elements} {'beams' if array.combined else 'antennas'}"
        what += f" and {array.subcarriers} subcarriers" * (array.subcarriers > 1)
        what += f", with {array.paths} paths summed" * (array.paths > 1)
        if array.carrier_hz is not None:
            what += f", each with its delay's phase at {array.carrier_hz:g} Hz"
        if array.user_antennas > 1:
            what += f", with each user's best beam on its {array.user_antennas} antennas"
        what += f", without subcarriers {array.skipped}" * bool(array.skipped)
        line = f"Read {array.name} {array.stored.describe()} from {array.path}: {what}."
        cut = {axis: index for axis, index in array.selected.items() if array.lengths[axis] > 1}
        if cut:
            taken = (
                f"{axis} (index {index} of {array.lengths[axis]})" for axis, index in cut.items()
            )
            line += f" Cut to one index: {', '.join(taken)}."
        return line

    def _how_antennas_were_read(self, system: System) -> str:
        if system.is_line:
            return (
                "The antennas are read as a line; for a planar array, set system.rows, "
                "system.polarisations and channel.element_order."
            )
        polarisations = " in 2 polarisations" * (system.polarisations == 2)
        flat = self._order.flat_axes(system.panel)
        order = f", with channel.element_order=[{','.join(flat)}]" * (len(flat) > 1)
        return (
            f"The antennas are read as a planar array of {system.rows} x {system.columns} "
            f"(rows x columns){polarisations}{order}."
        )

    def _fixed_sizes(self) -> dict[str, int]:
        array = self._array
        sizes = {"antennas": array.elements, "subcarriers": array.subcarriers}
        if array.combined:
            sizes["rf_chains"] = array.elements
        else:
            sizes |= self._order.fixed()
        return sizes if array.is_pool else sizes | {"users": array.users}

    def _normalised(self, values: np.ndarray, dtype: torch.dtype) -> np.ndarray:
        """values: [drops, subcarriers, users, elements]. Blocked users stay zero."""
        if self._normalize == "none":
            peak, limit = np.abs(values).max(), torch.finfo(dtype).max ** 0.45
            if peak > limit or 0 < peak < 1 / limit:
                raise InputError(
                    f"channel.normalize=none leaves magnitudes of {peak:.1e}, whose squares "
                    "this precision cannot hold: normalise, or set precision=double"
                )
            return values
        over = (1, 3) if self._normalize == "user" else (1, 2, 3)
        values = scaled_to_peak(values, over)
        mean_power = (np.abs(values) ** 2).mean(over, keepdims=True)
        return values / np.sqrt(np.where(mean_power > 0, mean_power, 1))
