"""Where each of a file's antennas sits on the system's panel."""

from collections.abc import Mapping, Sequence

import numpy as np

from mmlearn.core.errors import InputError, require_choice
from mmlearn.phy.array import Panel
from mmlearn.readers.files.axes import PANEL_AXES, checked_names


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
