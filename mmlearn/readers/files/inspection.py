"""How concentrated a file's users are on the beams, as it is read and as it might be.

A user's spread is the exponential of the entropy of its shares of power over the beams: 1 on a
single beam, and about two thirds of the beams for white noise. It exposes a wrong axis, but not a
wrong panel, since a short axis leaks more between its beams. The fit does: the share of a user's
power that one plane wave from any direction explains, with a gain for each polarisation.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import digamma, entr

from mmlearn.phy.array import Panel, to_beamspace
from mmlearn.readers.files.axes import PANEL_AXES, ElementOrder, override
from mmlearn.readers.files.layout import ChannelArray
from mmlearn.readers.files.outcome import SAMPLE_NUMBERS, about_the_users, sample

_LONGEST_ARRAY = 1024
_OVERSAMPLING = 4


@dataclass(frozen=True)
class Reading:
    """shares: [users, beams], summing to 1 over the beams. overrides: what gives this reading."""

    shares: np.ndarray
    fit: float | None = None
    overrides: str = ""

    @property
    def spread(self) -> float:
        """The geometric mean over the users, in beams."""
        return float(np.exp(entr(self.shares).sum(1).mean()))

    @property
    def noise_spread(self) -> float:
        """The same for white noise, whose shares are uniform on the simplex."""
        return float(np.exp(digamma(self.shares.shape[1] + 1) - digamma(2)))

    @property
    def is_like_noise(self) -> bool:
        return self.spread > 0.7 * self.noise_spread


@dataclass(frozen=True)
class Inspection:
    """power_db: users' mean powers per element, as stored. better: a more concentrated reading."""

    power_db: np.ndarray
    reading: Reading
    better: Reading | None


def readings(
    array: ChannelArray, items: range, order: ElementOrder, panel: Panel
) -> tuple[Reading, Reading | None]:
    """A sample of the users as they are read, and in another way if that is clearly better."""
    users = sample(array, items)
    if array.combined:
        return Reading(_shares(users)), None
    present = _reading(order.arranged(users, panel), panel)
    if list(array.element_axes) != ["antenna"]:
        return present, None
    if present.is_like_noise:
        swaps = [s for s in _swapped_axes(array) if s.spread < 0.5 * s.noise_spread]
        if swaps:
            return present, min(swaps, key=lambda swap: swap.spread / swap.noise_spread)
    return present, _better_panel(users, order, panel, present)


def _better_panel(
    users: np.ndarray, order: ElementOrder, panel: Panel, present: Reading
) -> Reading | None:
    """A line fits as well when folded into a panel, so take the fewest axes that fit."""
    others = [(axes, other.fit or 0, other) for axes, other in _panels(users, order)]
    most = max(fit for _, fit, _ in others)
    # More axes explain a little more by chance, and most so on a small array.
    enough = 0.92 * most - 2 * (1 - most) / users.shape[1]
    axes, _, best = min((o for o in others if o[1] >= enough), key=lambda o: (o[0], -o[1]))
    is_simpler = axes < sum(length > 1 for length in panel) and best.spread < 0.8 * present.spread
    is_better = is_simpler or (present.fit or 0) < enough
    return best if is_better and not best.is_like_noise else None


def _shares(beams: np.ndarray) -> np.ndarray:
    magnitude = np.abs(beams)
    power = (magnitude / magnitude.max(1, keepdims=True)) ** 2
    return power / power.sum(1, keepdims=True)


def _reading(users: np.ndarray, panel: Panel, overrides: str = "") -> Reading:
    """users: [users, elements] in the panel's order, none of them zero."""
    users = np.ascontiguousarray(users / np.abs(users).max(1, keepdims=True))
    beams = to_beamspace(torch.from_numpy(users), panel.rows, panel.polarisations)
    grid = [_OVERSAMPLING * length if length > 1 else 1 for length in panel[1:]]
    waves = (np.abs(np.fft.fft2(users.reshape(-1, *panel), grid)) ** 2).sum(1)
    fit = waves.max((1, 2)) / (panel.rows * panel.columns * (np.abs(users) ** 2).sum(1))
    return Reading(_shares(beams.numpy()), float(fit.mean()), overrides)


def _panels(users: np.ndarray, order: ElementOrder) -> Iterator[tuple[int, Reading]]:
    """Every panel that the flat axis could be, with its number of axes."""
    elements = users.shape[1]
    # The data cannot tell rows from columns, so those keep the order that was given.
    plane = [axis for axis in order.flat_order if axis != "polarisation"]
    plane = plane if len(plane) == 2 else ["row", "column"]
    for polarisations, rows in itertools.product((1, 2), range(1, elements + 1)):
        columns, left_over = divmod(elements, polarisations * rows)
        if left_over or (rows > 1 and columns == 1):
            continue
        panel = Panel(polarisations, rows, columns)
        long = [axis for axis, length in zip(PANEL_AXES, panel, strict=True) if length > 1]
        for flat in itertools.permutations(long):
            if rows == 1 or [axis for axis in flat if axis in plane] == plane:
                keys = f"system.rows={rows} system.polarisations={polarisations}"
                keys += f" 'channel.element_order=[{','.join(flat)}]'" * (len(flat) > 1)
                arranged = ElementOrder({"antenna": elements}, flat).arranged(users, panel)
                yield len(flat), _reading(arranged, panel, keys)


def _swapped_axes(array: ChannelArray) -> Iterator[Reading]:
    """Each other axis taken for a line of antennas."""
    part, values = next(array.chunks(range(array.items)))
    places = {"user": 0} if array.is_pool else {array.item_axis: 0, "user": 2}
    for axis, place in (places | {"subcarrier": 1}).items():
        length = values.shape[place]
        if 4 <= length <= _LONGEST_ARRAY and (place or len(part) == array.items) and values.any():
            lines = np.moveaxis(values, place, -1).reshape(-1, length)
            lines = lines[lines.any(1)][: SAMPLE_NUMBERS // length]
            swapped = override(array.lengths, {axis: "antenna", "antenna": axis})
            # Subcarriers and snapshots hardly differ, so they too look like one narrow beam.
            if not about_the_users(lines):
                yield _reading(lines, Panel(1, 1, length), swapped)
