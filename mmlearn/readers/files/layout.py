"""A file's channel with its axes in one order, whatever the order in which it was saved."""

import hashlib
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mmlearn.core.errors import InputError, require_integer, require_number
from mmlearn.core.system import MAX_DROP_ELEMENTS
from mmlearn.readers.files.axes import (
    PANEL_AXES,
    USER_ANTENNA_AXES,
    checked_axes,
    checked_selection,
    misfit,
    of_this_rank,
    positions,
)
from mmlearn.readers.files.catalogue import Catalogue
from mmlearn.readers.files.fingerprint import VERSION
from mmlearn.readers.stored import Entry, StoredArray, reading

_CHUNK_ELEMENTS = 2**21
_FIRST = range(1)
_DELAY_NAME = re.compile(r"(^|[._])(taus?|delays?|toas?)($|[._])", re.IGNORECASE)


class ChannelArray:
    """A file's channel as [items, subcarriers, users, elements].

    An item is a drop. With no drop axis the file is a pool: each item is then a single user.
    A time axis makes it a trace: each drop then has several `snapshots`. With time but no drop
    axis the file is one long trace, and each item is one snapshot of it.
    The elements run over `element_axes`: any of polarisation, row and column, then a flat axis.
    lengths: of every named axis as stored. selected: the index taken of each that is cut.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        axes: Sequence[str] | None,
        variable: str | None,
        select: Mapping[str, int | None],
        layouts: Sequence[Sequence[str]] = (),
        best_beam: bool = False,
        carrier_hz: float | None = None,
        skip_subcarriers: Sequence[int] = (),
    ) -> None:
        self.catalogue, self.path = catalogue, catalogue.path
        self._settings = (axes, variable, select, layouts, best_beam, carrier_hz, skip_subcarriers)
        if axes is None:
            raise InputError(
                f"channel.axes is not set. {catalogue.listing()}. Name the axes in order, as in "
                "'channel.axes=[antenna,user,drop]'"
            )
        given = checked_axes(axes)
        axes = of_this_rank(given, layouts, catalogue.shapes(variable))
        select = {axis: 0 for axis in axes if axis not in (*given, "complex")} | dict(select)
        self._beam_axis = next((a for a in USER_ANTENNA_AXES if best_beam and a in axes), "")
        if best_beam and (not self._beam_axis or select.get(self._beam_axis)):
            raise InputError(
                "channel.user_beam=best needs the users' antennas in channel.axes, as ue_ant or "
                "tx_ant, and no choice of one of them in channel.select"
            )
        select |= {self._beam_axis: 0} if best_beam else {}
        has_parts = "complex" in axes and select.get("complex") is None
        self.was_named = variable is not None
        self.name, self.stored = (
            catalogue.choose(axes, has_parts) if variable is None else catalogue.named(variable)
        )
        self.others = {name: e for name, e in catalogue.listed.items() if name != self.name}
        places = positions(self.stored, len(axes))
        if places is None:
            raise misfit(self.name, self.stored, axes)
        if sorted(self.stored.axes) == sorted(axes):
            # A table that names its axes has them in no order but that of its columns.
            places = tuple(map(self.stored.axes.index, axes))
        shape = (*self.stored.shape, *[1] * len(axes))
        self._positions = dict(zip(axes, places, strict=True))
        self.lengths = {axis: shape[position] for axis, position in self._positions.items()}
        self.selected = checked_selection(select, self.lengths, self.stored.is_complex)
        self.selected.pop(self._beam_axis, None)
        self._kept = kept = {a: n for a, n in self.lengths.items() if a not in self.selected}
        self.combined = "beam" in axes
        self.is_trace = kept.get("time", 1) > 1
        self.item_axis = "drop" if "drop" in axes else "time" if self.is_trace else "user"
        self.is_pool, self.is_one_trace = self.item_axis == "user", self.item_axis == "time"
        self.snapshots = 1 if self.is_one_trace else kept.get("time", 1)
        self.element_axes = {a: kept[a] for a in (*PANEL_AXES, "antenna", "beam") if a in kept}
        self.items = kept[self.item_axis]
        self.users = 1 if self.is_pool else kept["user"]
        self.elements = math.prod(self.element_axes.values())
        self.band = _band(kept.get("subcarrier", 1), skip_subcarriers)
        self.skipped = sorted(set(skip_subcarriers))
        self.subcarriers = len(self.band)
        self.user_antennas = kept.get(self._beam_axis, 1)
        self.paths = kept.get("path", 1)
        self._item_shape = (kept.get("subcarrier", 1), self.users, self.elements)
        self._item_size = math.prod(self._item_shape) * self.paths * self.user_antennas
        self._check(has_parts)
        self.carrier_hz = carrier_hz
        self._phases = None if carrier_hz is None else self._delay_phases(carrier_hz)

    def __reduce__(self) -> tuple:
        """An open file cannot be pickled, so it is opened again, and must hold the same data."""
        return _reopened, (self.catalogue, self._settings, self.identity)

    @cached_property
    def identity(self) -> dict[str, Any]:
        """The part of a fingerprint that every portion shares. It reads the whole array."""
        ends = self.read(np.array([0, self.items - 1])).astype(np.complex64)
        digest = hashlib.sha256(ends.tobytes()).hexdigest()
        record = {"version": VERSION, "contents": self._hashed(_FIRST), "digest": digest}
        later = range(1, self.snapshots)
        return record | {"later": self._hashed(later)} if later else record

    def cut(self, axis: str, index: int) -> "ChannelArray":
        """The same array at one index of an axis."""
        select = {a: 0 for a in self.lengths if a in USER_ANTENNA_AXES} | self.selected
        return ChannelArray(self.catalogue, list(self.lengths), self.name, select | {axis: index})

    @property
    def chunk_length(self) -> int:
        """How many snapshots, of one item or of several, to read at once."""
        return max(1, _CHUNK_ELEMENTS // self._item_size)

    def chunks(self, items: range, snapshots: range = _FIRST) -> Iterator[tuple[range, np.ndarray]]:
        """`read` over a range of items, a few at a time, or a part of one that is long."""
        span = self.chunk_length
        step = max(1, span // len(snapshots))
        for start, first in itertools.product(
            range(0, len(items), step), range(0, len(snapshots), span)
        ):
            part = items[start : start + step]
            yield part, self.read(np.array(part), snapshots[first : first + span])

    def read(self, items: np.ndarray, snapshots: range = _FIRST) -> np.ndarray:
        """complex128 [items x snapshots, subcarriers, users, elements], for items in any order."""
        wanted, order = np.unique(items, return_inverse=True)
        # Paths are summed as they are read, so that they do not multiply a batch's memory.
        pieces = np.array_split(wanted, min(self.paths * self.user_antennas, len(wanted)))
        values = np.concatenate([self._ascending(piece, snapshots) for piece in pieces])[order]
        return values.reshape(-1, *values.shape[2:])

    def read_runs(self, starts: Sequence[int], slots: range) -> np.ndarray:
        """[starts, slots, subcarriers, users, elements], of traces that begin at these items."""
        if self.is_one_trace:
            values = self.read(np.add.outer(starts, slots).ravel())
        else:
            values = self.read(np.array(starts), slots)
        return values.reshape(len(starts), len(slots), *values.shape[1:])

    def _ascending(self, items: np.ndarray, snapshots: range) -> np.ndarray:
        run = items[-1] - items[0] + 1 == len(items)
        rank = max(len(self.stored.shape), len(self._positions))
        index: list[slice | np.ndarray] = [slice(None)] * rank
        for axis, position in self.selected.items():
            index[self._positions[axis]] = slice(position, position + 1)
        if self.snapshots > 1:
            index[self._positions["time"]] = slice(snapshots.start, snapshots.stop)
        index[self._positions[self.item_axis]] = slice(items[0], items[-1] + 1) if run else items
        with reading(self.path):
            values = self.stored.fetch(tuple(index[: len(self.stored.shape)]))
        values = values.reshape(*values.shape, *[1] * (rank - values.ndim))
        axes = ("complex", "path", self._beam_axis, self.item_axis, "time", "subcarrier", "user")
        axes_in_order = dict.fromkeys([*axes, *self.element_axes])
        leading = [self._positions[axis] for axis in axes_in_order if axis in self._kept]
        shape = (-1, self.paths, self.user_antennas, len(items), len(snapshots), *self._item_shape)
        parts = np.moveaxis(values, leading, range(len(leading))).reshape(shape)
        paths = np.array(parts[0], np.complex128, order="C")
        if len(parts) == 2:
            paths.imag = parts[1]
        if self._phases is not None:
            phases = self._phases[tuple(index)]
            paths *= np.moveaxis(phases, leading, range(len(leading))).reshape(shape)[0]
        values = paths[0] if self.paths == 1 else paths.sum(0)
        if self.subcarriers < self._item_shape[0]:
            values = values.take(self.band, -3)
        return values[0] if self.user_antennas == 1 else _on_best_beam(values)

    def _hashed(self, snapshots: range) -> str:
        contents = hashlib.sha256(repr((self.subcarriers, self.users, self.elements)).encode())
        for _, values in self.chunks(range(self.items), snapshots):
            # Single precision's digits with double's range. Adding zero turns -0 into 0.
            mantissa, exponent = np.frexp(values.view(np.float64))
            rounded = np.ldexp(mantissa.astype(np.float32).astype(np.float64), exponent) + 0
            contents.update(rounded.tobytes())
        return contents.hexdigest()

    def _delay_phases(self, carrier_hz: float) -> np.ndarray:
        """In the shape of the stored array."""
        require_number("channel.carrier_hz", carrier_hz, 0)
        found = delays_along("path", self.lengths, self.others)
        if len(found) != 1:
            raise InputError(
                "channel.carrier_hz needs a path axis, and one array called tau or delay whose "
                f"axes fit those of {self.name} in only one way. {self.catalogue.listing()}"
            )
        shape = (*self.stored.shape, *[1] * (len(self.lengths) - len(self.stored.shape)))
        with reading(self.path):
            phases = found[0].phases(carrier_hz, self.lengths)
        return np.broadcast_to(phases, tuple(self.lengths.values())).reshape(shape)

    def _check(self, has_parts: bool) -> None:
        what = f"{self.name} {self.stored.describe()}"
        if 0 in self.stored.shape:
            raise InputError(f"channel.path: {what} is empty")
        for axis, place in self._positions.items():
            for own in self.stored.axes[place : place + 1]:
                if own != axis and own in self.lengths:
                    raise InputError(f"channel.axes has {axis} where the file has {own}: {what}")
        parts = self.lengths["complex"] if has_parts else 1
        if parts > 1 and (parts > 2 or self.stored.is_complex):
            raise InputError(
                f"channel.axes: complex must be an axis of length 2 in a real array, but it has "
                f"length {parts} in {what}"
            )
        if self._item_size > MAX_DROP_ELEMENTS:
            raise InputError(
                f"channel.axes makes one drop of {what} {self._item_size:,} numbers, past the "
                f"limit of {MAX_DROP_ELEMENTS:,}"
            )


def scaled_to_peak(values: np.ndarray, over: int | tuple[int, ...]) -> np.ndarray:
    """With a largest magnitude of 1 over these axes, so that squares stay in range at any loss."""
    peak = np.abs(values).max(over, keepdims=True)
    return values / np.where(peak > 0, peak, 1)


def _reopened(catalogue: Catalogue, settings: tuple, identity: dict[str, Any]) -> ChannelArray:
    array = ChannelArray(catalogue, *settings)
    if array.identity != identity:
        raise InputError(f"channel.path: {array.path} has changed since it was first opened")
    return array


def _band(subcarriers: int, skipped: Sequence[int]) -> list[int]:
    """The subcarriers that are used."""
    for number in skipped:
        require_integer("each of channel.skip_subcarriers", number, 0)
    band = sorted(set(range(subcarriers)) - set(skipped))
    if skipped and (not band or max(skipped) >= subcarriers):
        raise InputError(
            f"channel.skip_subcarriers must name some, but not all, of the {subcarriers} "
            "subcarriers that are read, counting from 0"
        )
    return band


def _on_best_beam(values: np.ndarray) -> np.ndarray:
    """Combine the first axis of [user's antennas, items, snapshots, subcarriers, users, elements].

    The beam is the unit vector that delivers the most power over the band: the leading
    eigenvector of H^H H. Its first entry is made real, so that its phase is steady in time.
    """
    scaled = scaled_to_peak(np.where(np.isfinite(values), values, 0), (0, 3, 5))
    beam = np.linalg.eigh(np.einsum("aitsue,bitsue->ituab", scaled.conj(), scaled))[1][..., -1]
    beam = beam * np.exp(-1j * np.angle(beam[..., :1]))
    return np.ascontiguousarray(np.einsum("aitsue,itua->itsue", values, beam))


class Delays(NamedTuple):
    """axes: the channel's axes along which the delays run."""

    name: str
    stored: StoredArray
    axes: tuple[str, ...]

    def phases(self, carrier_hz: float, lengths: Mapping[str, int]) -> np.ndarray:
        """exp(-j 2 pi f delay), with an axis for each of `lengths`."""
        seconds = self.stored.fetch((slice(None),) * len(self.stored.shape)).astype(np.float64)
        seconds = seconds.reshape([n if axis in self.axes else 1 for axis, n in lengths.items()])
        # A path that does not exist may have NaN for its delay.
        return np.exp(-2j * np.pi * carrier_hz * np.nan_to_num(seconds))


def delays_along(
    axis: str, lengths: Mapping[str, int], others: Mapping[str, Entry]
) -> list[Delays]:
    """Each way in which an array of delays fits the channel's axes, if `axis` holds the paths."""
    found = []
    for name, other in others.items():
        if isinstance(other, StoredArray) and _DELAY_NAME.search(name):
            long = [length for length in other.shape if length > 1]
            for axes in itertools.combinations([a for a in lengths if a != "complex"], len(long)):
                if axis in axes and [lengths[a] for a in axes] == long:
                    found.append(Delays(name, other, axes))
    # Delays differ from user to user before they differ in any other way.
    return [delays for delays in found if "user" in delays.axes] or found
