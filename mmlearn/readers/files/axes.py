"""What each axis of a stored array means, and where its antennas sit. No order is guessed."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from mmlearn.core.errors import InputError, require_choice, require_integer, suggestion
from mmlearn.phy.array import Panel
from mmlearn.readers.stored import StoredArray

PANEL_AXES = ("polarisation", "row", "column")
_NEVER_CUT = ("drop", "user", "antenna", "beam")
_KNOWN = (*_NEVER_CUT, "subcarrier", "time", *PANEL_AXES, "complex", "path")
USER_ANTENNA_AXES = ("tx_ant", "ue_ant")
_PRESET_CUTS = ("rx", "tx", *USER_ANTENNA_AXES, "time", "subcarrier")
# A column or an axis that runs over stations, such as bs, gnb_id or Base Station.
_NUMBERED = r"[\W_]*(id|idx|index|no|nr|num|number|name)?\W*"
_STATIONS = "station|bs|bts|[eg]nb|[eg]nodeb|ap|trp|site|sector|cell|tx|rx|transmitter|receiver"
_MOMENTS = "time|timestamp|snapshot|slot|frame|drop|scene|freq|frequency|carrier|polari[sz]ation"


def override(axes: Iterable[str], renamed: Mapping[str, str] | None = None) -> str:
    """The argument that sets these axes, quoted for a shell."""
    return f"'channel.axes=[{','.join((renamed or {}).get(axis, axis) for axis in axes)}]'"


def checked_names(key: str, names: object, example: str) -> list[str]:
    if isinstance(names, str) or not (
        isinstance(names, Sequence) and all(isinstance(name, str) for name in names)
    ):
        raise InputError(f"{key} must be a list such as {example}, not {names!r}")
    cleaned = [name.strip().lower() for name in names]
    if len(set(cleaned)) < len(cleaned):
        raise InputError(f"{key} names an axis twice: {cleaned}")
    return cleaned


def checked_axes(axes: Sequence[str]) -> list[str]:
    names = checked_names("channel.axes", axes, "[antenna,user,drop]")
    has_elements = "antenna" in names or ("beam" not in names and {"row", "column"} & set(names))
    if "user" not in names or bool(has_elements) == ("beam" in names):
        raise InputError(
            "channel.axes must have user, and one of antenna (or row and column) and beam, not "
            f"{names}"
        )
    return names


def of_this_rank(
    axes: list[str], layouts: Sequence[Sequence[str]], shapes: Sequence[tuple[int, ...]]
) -> list[str]:
    """`axes`, or the longer layout that holds them if the array has just that many axes."""
    if all(len(shape) != len(axes) for shape in shapes):
        for layout, shape in itertools.product(map(checked_axes, layouts), shapes):
            holds_them = [axis for axis in layout if axis in axes] == axes
            if holds_them and len(shape) == len(layout):
                lengths = dict(zip(layout, shape, strict=True))
                if lengths["user"] > 1 and lengths.get("complex", 2) == 2:
                    return layout
    return axes


def positions(array: StoredArray, rank: int) -> tuple[int, ...] | None:
    """Where the named axes lie. Axes of length 1 may go unnamed if only one reading results."""
    shape = array.shape
    if len(shape) < rank:
        return tuple(range(rank)) if array.matlab else None
    long = {position for position, length in enumerate(shape) if length != 1}
    readings = {
        tuple(shape[position] for position in kept): kept
        for kept in itertools.combinations(range(len(shape)), rank)
        if long <= set(kept)
    }
    return next(iter(readings.values())) if len(readings) == 1 else None


def misfit(name: str, array: StoredArray, axes: Sequence[str]) -> InputError:
    """The error for axes that `positions` cannot place."""
    advice = "name every axis"
    if len(array.shape) == len(axes) + 1:
        if not array.is_complex and 2 in array.shape and "complex" not in axes:
            place = len(axes) - array.shape[::-1].index(2)
            whole = override([*axes[:place], "complex", *axes[place:]])
            advice += f". If the one of length 2 holds real and imaginary parts: {whole}"
        elif array.stacked and "drop" not in axes:
            advice += f", as in {override(['drop', *axes])}"
    if len(array.shape) == 6 and "tx_ant" in axes:
        advice += ". Sionna RT's cfr() has six axes, which channel=sionna_rt names"
    return InputError(
        f"channel.axes names {len(axes)} axes, which do not fit {name} {array.describe()}: {advice}"
    )


def checked_selection(
    select: Mapping[str, int | None], lengths: Mapping[str, int], is_complex: bool
) -> dict[str, int]:
    """The index that is taken of each axis that is cut. Every other long axis has a meaning."""
    # Every preset cuts subcarrier. Their cuts lapse where the axes are given other names.
    lapsed = set(_PRESET_CUTS) - set(lengths) if "subcarrier" in select else set()
    selected = {
        axis: index
        for axis, index in select.items()
        if index is not None and not (index == 0 and axis in lapsed)
    }
    for axis, index in selected.items():
        if axis not in lengths or axis in _NEVER_CUT:
            raise InputError(f"channel.select.{axis} is not a further axis in channel.axes")
        require_integer(f"channel.select.{axis}", index, 0)
        if index >= lengths[axis]:
            raise InputError(
                f"channel.select.{axis} is {index}, but its length in the file is {lengths[axis]}"
            )
    for axis, length in lengths.items():
        if length > 1 and axis not in (*selected, *_KNOWN):
            advice = (
                "If it holds paths or taps, name it path, and they are summed. If one index of it "
                f"is a whole channel, take that with +channel.select.{axis}=0"
            )
            if axis in USER_ANTENNA_AXES:
                advice = (
                    "Give each user its best transmit beam with channel.user_beam=best, or take "
                    f"its first antenna with +channel.select.{axis}=0"
                )
            if length == 2 and not is_complex and "complex" not in lengths:
                whole = override(lengths, {axis: "complex"})
                advice = f"The array is real, so if these are real and imaginary parts: {whole}"
            unknown = f"channel.axes: {axis} (length {length}) is none of {', '.join(_KNOWN)}"
            raise InputError(f"{unknown}{suggestion(axis, _KNOWN) or '.'} {advice}")
    return selected


def names_a_station(name: str) -> bool:
    return bool(re.fullmatch(rf"(?i)((base|serving)[\W_]*)?({_STATIONS}){_NUMBERED}", name))


def names_a_moment(name: str) -> bool:
    """Or a carrier or a polarisation, whose paths must not be added up either."""
    return bool(re.fullmatch(rf"(?i)({_MOMENTS}){_NUMBERED}", name))


class ElementOrder:
    """The panel's axes that a file keeps apart, and the order of the rest in its flat axis.

    axes: the lengths of the file's element axes. flat_order: slowest first.
    """

    def __init__(self, axes: Mapping[str, int], flat_order: Sequence[str] | None) -> None:
        names = checked_names(
            "channel.element_order",
            PANEL_AXES if flat_order is None else flat_order,
            "[row,column]",
        )
        for name in names:
            require_choice("each of channel.element_order", name, PANEL_AXES)
        self._is_flat = "antenna" in axes
        self._apart = {axis: length for axis, length in axes.items() if axis in PANEL_AXES}
        self.flat_order = [name for name in names if name not in self._apart]

    def fixed(self) -> dict[str, int]:
        """The sizes of the panel that the file's axes dictate, by their names in `System`."""
        lengths = self._apart if self._is_flat else dict.fromkeys(PANEL_AXES, 1) | self._apart
        return {f"{axis}s": length for axis, length in lengths.items()}

    def flat_axes(self, panel: Panel) -> list[str]:
        """The axes longer than 1 inside the flat one, slowest first."""
        lengths = dict(zip(PANEL_AXES, panel, strict=True))
        inside = [axis for axis in PANEL_AXES if lengths[axis] > 1 and axis not in self._apart]
        if len(inside) < 2:
            return inside
        if not set(inside) <= set(self.flat_order):
            raise InputError(
                f"channel.element_order must place each of {', '.join(inside)}, slowest first, as "
                f"in 'channel.element_order=[{','.join(inside)}]'"
            )
        return [axis for axis in self.flat_order if axis in inside]

    def arranged(self, values: np.ndarray, panel: Panel) -> np.ndarray:
        """values [..., elements], put in the panel's order: polarisation, row, column."""
        lengths = dict(zip(PANEL_AXES, panel, strict=True))
        stored = list(dict.fromkeys([*self._apart, *self.flat_axes(panel), *PANEL_AXES]))
        index = np.arange(values.shape[-1]).reshape([lengths[axis] for axis in stored])
        index = index.transpose([stored.index(axis) for axis in PANEL_AXES]).ravel()
        return values if (np.diff(index) > 0).all() else values[..., index]
