"""The arrays at a path, and which of them is the channel."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

from mmlearn.core.errors import InputError
from mmlearn.readers.files.axes import override, positions
from mmlearn.readers.files.entries import named_entries, natural_order, read_folder, stack
from mmlearn.readers.formats import read_file
from mmlearn.readers.stored import Entry, Node, StoredArray, can_join, is_internal, join, pairs

_LISTED = 30
_CHANNEL_NAME = re.compile(r"(^|[._+])(h|H[A-Za-z]{0,4}|(?i:chan[a-z]*|cfr|csi))([\d._+]|$)")


def named_like_a_channel(name: str) -> bool:
    return bool(_CHANNEL_NAME.search(name))


class Catalogue:
    """The arrays of a file, a folder or a pattern of files, by name.

    contents: what is in memory, to be taken in place of what is at the path.
    series: arrays whose names differ only in a number, stacked under a name such as `H_*`.
    """

    def __init__(self, path: Path, contents: Node = None) -> None:
        self.path = path
        # Arrays are read as they are needed, perhaps once the working folder is another.
        whole_path = path.absolute()
        self._origin = (whole_path,) if contents is None else (path, contents)
        if contents is not None:
            entries = named_entries(contents, "array")
        elif path.is_file():
            entries = named_entries(read_file(whole_path), path.stem)
        else:
            entries = read_folder(whole_path)
        self._arrays = {n: e for n, e in entries.items() if isinstance(e, StoredArray)}
        self._own = {name: entry for name, entry in entries.items() if not is_internal(name)}
        self.listed: dict[str, Entry] = {n: e for n, e in self._own.items() if e.part_of is None}
        self.series = _series(self.listed)

    def __reduce__(self) -> tuple:
        return Catalogue, self._origin

    def path_list_advice(self) -> str:
        """Empty, unless the names are those of a ray tracer's paths."""
        names = {name.rpartition(".")[2].lower() for name in self.listed}
        if {"gain", "azimuth"} <= names or any(self.path.glob("aoa_az_*")):
            return "This looks like a list of paths, which channel=paths reads"
        return ""

    def listing(self) -> str:
        entries = {**self.series, **self.listed}
        lines = [f"{name} {entry.describe()}" for name, entry in entries.items()]
        if len(lines) > _LISTED:
            lines[_LISTED:] = [f"and {len(lines) - _LISTED} more, which mmlearn-inspect lists"]
        holds = f"{self.path} holds: {'; '.join(lines) or 'no numeric array'}"
        return ". ".join(filter(None, [holds, self.path_list_advice()]))

    def named(self, variable: str) -> tuple[str, StoredArray]:
        """`A+B` is A + jB. Parts with usual names also go by what their names share."""
        name = str(variable).strip("/").replace("/", ".")
        if name in self.series:
            return name, self.series[name]
        if name not in self._arrays:
            halves = (
                n for n, array in self._arrays.items() if array.part_of and "+" in array.part_of
            )
            name = next((f"{p.real}+{p.imaginary}" for p in pairs(halves) if p.stem == name), name)
        if name in self._arrays:
            return name, self._arrays[name]
        real, _, imaginary = name.partition("+")
        if real not in self._arrays or imaginary not in self._arrays:
            raise InputError(f"channel.variable: there is no array {variable}. {self.listing()}")
        if not can_join(self._arrays[real], self._arrays[imaginary]):
            raise InputError(
                f"channel.variable={variable} needs two real arrays of one shape. {self.listing()}"
            )
        return name, join(self._arrays[real], self._arrays[imaginary])

    def choose(self, axes: Sequence[str], wants_real: bool) -> tuple[str, StoredArray]:
        """The one array that `axes` can mean. `wants_real`: they name the two parts as an axis."""
        likely = self._likely(wants_real)
        fitting = {name: array for name, array in likely.items() if _fits(array, axes)}
        # Cells called user hold the users, whatever else has as many axes.
        fitting = {n: a for n, a in fitting.items() if _labelled(a)} or fitting
        fitting = {n: a for n, a in fitting.items() if a.part_of not in fitting}
        whole = {name: array for name, array in likely.items() if array.part_of not in likely}
        if plain := _undisputed(whole, fitting, len(axes)):
            return plain, whole[plain]
        series = {name: array for name, array in self.series.items() if _fits(array, axes)}
        series = {n: a for n, a in series.items() if a.is_complex != wants_real}
        # Two arrays that each fit may be an uplink and a downlink, so they are not stacked unasked.
        if len(series) == 1 and not fitting:
            return next(iter(series.items()))
        if series and len(fitting) != 1:
            fitting = series | fitting
        if not fitting and len(whole) == 1 and not _labelled(next(iter(whole.values()))):
            fitting = whole
        if not likely:
            raise InputError(f"channel.path: there is no array to read. {self.listing()}")
        if not fitting:
            rule = ". Cells called user are the user axis, unless channel.variable is set"
            raise InputError(
                f"channel.axes names {len(axes)} axes, which fit no array. {self.listing()}"
                + rule * any(map(_labelled, whole.values()))
            )
        if len(fitting) == 1:
            return next(iter(fitting.items()))
        channels = [name for name in fitting if named_like_a_channel(name)]
        advice = self._advice(fitting, (channels or list(fitting))[0], axes, wants_real)
        raise InputError(f"several arrays could be the channel. {self.listing()}. {advice}")

    def shapes(self, variable: str | None) -> list[tuple[int, ...]]:
        """Of the arrays that were saved whole, and that the channel could be."""
        arrays = self._likely(False).values() if variable is None else [self.named(variable)[1]]
        return [array.shape for array in arrays if not array.stacked]

    def _likely(self, wants_real: bool) -> dict[str, StoredArray]:
        """Scalars and vectors are notes; real arrays beside a complex one are such as positions."""
        arrays = {name: array for name, array in self._arrays.items() if name in self._own}
        large = {n: a for n, a in arrays.items() if sum(size > 1 for size in a.shape) > 1}
        if not large and len(arrays) == len(self._own):
            # A vector may be the channel, but not where something larger could not be read.
            large = arrays
        return {n: a for n, a in large.items() if a.is_complex != wants_real} or large

    def _advice(
        self, fitting: Mapping[str, StoredArray], example: str, axes: Sequence[str], real: bool
    ) -> str:
        """What to add. It never offers half of a complex array, or one drop of many."""
        array = fitting[example]
        parent = self._own.get(array.part_of or "")
        halves = [
            n for n, a in fitting.items() if can_join(array, a) and a.part_of == array.part_of
        ]
        could_be_halves = len(halves) > 1 and not real
        if isinstance(parent, StoredArray) and len(parent.shape) == len(array.shape) + 1:
            if could_be_halves and len(halves) == 2:
                return f"If the cells are real and imaginary parts: {override(['complex', *axes])}"
            # Above the users' cells lie base stations, which are not drops.
            if "drop" not in axes and not _labelled(array):
                return f"Name the cell index too, as in {override(['drop', *axes])}"
        if could_be_halves:
            first, second = next(combinations(halves, 2))
            return (
                "If two of them are its real and imaginary parts, join them in that order, as in "
                f"channel.variable={first}+{second}. The same key takes the name of a whole channel"
            )
        return f"Add, for example, channel.variable={example}"


def _series(entries: Mapping[str, Entry]) -> dict[str, StoredArray]:
    groups: dict[str, list[Entry]] = {}
    for name in sorted(entries, key=natural_order):
        numbers = set(re.findall(r"[0-9]+", name))
        for number in sorted(numbers):
            pattern = re.sub(rf"(?<![0-9]){number}(?![0-9])", "*", name)
            groups.setdefault(pattern, []).append(entries[name])
    series = {}
    for pattern, members in groups.items():
        arrays = [member for member in members if isinstance(member, StoredArray)]
        if len(members) == len(arrays) > 1 and len({array.shape for array in arrays}) == 1:
            whole = stack(arrays, (len(arrays),), "")
            series[pattern] = replace(whole, remark="the number in its name first")
    return series


def _undisputed(
    whole: Mapping[str, StoredArray], fitting: Mapping[str, StoredArray], rank: int
) -> str | None:
    """The only array that was saved whole, unless cells or parts have as good a claim."""
    plain = [name for name, array in whole.items() if not (array.stacked or array.joined)]
    if len(plain) != 1 or not positions(whole[plain[0]], rank):
        return None
    rivals = {name: array for name, array in fitting.items() if name not in plain}
    for name, array in rivals.items():
        claims = named_like_a_channel(name) + array.joined
        if claims > named_like_a_channel(plain[0]) or _labelled(array) or array.part_of:
            return None
    return plain[0]


def _axis_named(cells: str) -> str:
    return cells.lower().removesuffix("s")


def _labelled(array: StoredArray) -> bool:
    return any(_axis_named(cells) == "user" for cells in array.stacked)


def _fits(array: StoredArray, axes: Sequence[str]) -> bool:
    places = positions(array, len(axes))
    if places is None:
        return False
    if not _labelled(array):
        return len(array.shape) >= len(axes)
    place = places[axes.index("user")]
    return place < len(array.stacked) and _axis_named(array.stacked[place]) == "user"
