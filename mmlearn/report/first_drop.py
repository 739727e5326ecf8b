"""Figures of a run's first drop, from its saved arrays.

The timeline shows who was served in each slot, what failed, and the queues. The map shows a
layout's sites and cells, and each user's goodput.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from mmlearn.channels.sites.grid import BEARINGS
from mmlearn.core.errors import InputError
from mmlearn.evaluation.seeds import seed_name
from mmlearn.evaluation.statistics import Row
from mmlearn.report.styles import first_name, label_of
from mmlearn.report.table import format_value

ONE_SLOT = "a timeline needs a run of several slots"
# More slots would be too narrow to see. The last ones are shown, when the cell has settled.
_WINDOW = 240
_MOST_TIMELINES = 4
# From light to dark, so that they differ in grey too.
_STATES = {"Idle": "white", "Served": "#74b3dc", "Block failed": "#a50f15"}
NO_LAYOUT = "a map needs a run of several slots with channel=sites"
_MOST_MAPS = 3


def timeline(rows: Sequence[Row], folder: Path, title: str | None = None) -> Figure:
    """The first drop of the last point. folder: the run's, for rows that do not name theirs."""
    rows, path = last_point(rows, folder)
    last = rows[-1]
    leaders = _leaders_first(rows)[:_MOST_TIMELINES]
    labels = {_name_in_arrays(row): label_of(row) for row in rows if row in leaders}
    names = list(labels)
    drop = _first_drop(path, names)
    if "cells" in last:
        for own in drop.values():
            own.update({key: own[key][..., 0, :] for key in own.keys() - {"queued_bits"}})
    users, subcarriers = last["system"]["users"], last["system"].get("subcarriers", 1)
    picks = drop[names[0]]["users"]
    # The arrays have an axis for slots, and one for subcarriers, only where there are several.
    if picks.ndim < 2 + (subcarriers > 1):
        raise InputError(ONE_SLOT)
    first = max(0, len(picks) - _WINDOW)
    extent = (first - 0.5, len(picks) - 0.5, -0.5, users - 0.5)
    look = {"extent": extent, "origin": "lower", "aspect": "auto", "interpolation": "none"}
    queues = [own["queued_bits"][first:].T / 1e3 for own in drop.values() if "queued_bits" in own]

    height = float(np.clip(users / 32, 1.6, 4))
    figure = Figure((11 if queues else 8, 0.8 + height * len(names)), layout="constrained")
    grid = figure.subplots(len(names), 1 + bool(queues), sharex=True, sharey=True, squeeze=False)
    colours = ListedColormap(list(_STATES.values()))
    states = [_states(drop[name], users)[:, first:] for name in names]
    for axes, name, state in zip(grid[:, 0], names, states, strict=True):
        axes.imshow(state, colours, vmin=0, vmax=2, **look)
        axes.set(title=labels[name], ylabel="User")
    if queues:
        # One scale for all, on which a short queue still shows beside a long one.
        scale = PowerNorm(0.5, 0, max(1, np.max(queues)))
        for axes, name, queue in zip(grid[:, 1], names, queues, strict=True):
            image = axes.imshow(queue, "Greys", scale, **look)
            axes.set_title(f"{labels[name]}: queues")
        figure.colorbar(image, ax=grid[:, 1], label="Queued (kbit)", aspect=15 * len(names))
    for axes in grid.flat:
        axes.grid(False)
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5], integer=True))
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    slot_us = last["system"].get("slot_us")
    for axes in grid[-1]:
        axes.set_xlabel(f"Slot ({slot_us:g} µs each)" if slot_us else "Slot")
    seen = list(_STATES)[1 : 1 + np.max(states)]
    patches = [Patch(color=_STATES[state], label=state) for state in seen]
    figure.legend(handles=patches, loc="outside lower center", ncols=2, frameon=False)
    shown = "The first cell of the first drop" if "cells" in last else "The first drop"
    figure.suptitle(str(title or where_it_ran(shown, last)), fontsize=9)
    return figure


def last_point(rows: Sequence[Row], folder: Path) -> tuple[list[Row], Path]:
    """The rows of the last point, and the file of their arrays."""
    paths = [Path(row.get("run", folder), row["arrays"]) for row in rows]
    if not paths[-1].exists():
        raise InputError(f"this figure is drawn from {paths[-1]}, which is missing")
    return [row for row, path in zip(rows, paths, strict=True) if path == paths[-1]], paths[-1]


def where_it_ran(shown: str, row: Row) -> str:
    """A title: what is shown, and then the row's variant and point."""
    point = [f"{key}={format_value(value)}" for key, value in row["point"].items()]
    return ", ".join(filter(None, [shown, *(row["variant"] or "").split(" / "), *point]))


def _leaders_first(rows: Sequence[Row]) -> list[Row]:
    """The best and the reference, and then the others in their order."""
    return sorted(rows, key=lambda row: row["scheduler"] not in (row.get("best"), row["reference"]))


def _name_in_arrays(row: Row) -> str:
    """Of several seeds, the first is shown."""
    return seed_name(first_name(row), 1) if "seeds" in row else first_name(row)


def _first_drop(path: Path, names: Sequence[str]) -> dict[str, dict[str, np.ndarray]]:
    with np.load(path) as saved:
        if missing := [name for name in names if f"{name}.users" not in saved]:
            raise InputError(f"{path} has no schedule of {missing[0]} for a timeline")
        fields = ("users", "failed", "queued_bits")
        return {
            name: {f: saved[f"{name}.{f}"][0].copy() for f in fields if f"{name}.{f}" in saved}
            for name in names
        }


def _states(arrays: dict[str, np.ndarray], users: int) -> np.ndarray:
    """[K, slots] of places in `_STATES`. A failure on any subcarrier counts."""
    picks = arrays["users"]
    states = np.zeros((users, len(picks)), int)
    for state, where in ((1, picks >= 0), (2, (picks >= 0) & arrays.get("failed", False))):
        states[picks[where], where.nonzero()[0]] = state
    return states


def draw_map(figure: Figure, rows: Sequence[Row], arrays: Mapping[str, np.ndarray]) -> Figure:
    """The first layout, side by side for up to three of the rows that share these arrays."""
    rows = _leaders_first(rows)[:_MOST_MAPS]
    names = [_name_in_arrays(row) for row in rows]
    if "layout.user_positions" not in arrays or f"{names[0]}.user_goodput" not in arrays:
        raise InputError(NO_LAYOUT)
    goodputs = [arrays[f"{name}.user_goodput"][0] for name in names]
    # A few lucky users would otherwise take most of the colours.
    scale = Normalize(0, np.percentile(goodputs, 98))
    figure.set_size_inches(1 + 4.2 * len(rows), 4.6)
    subplots = figure.subplots(1, len(rows), sharex=True, sharey=True, squeeze=False)[0]
    for axes, row, goodput in zip(subplots, rows, goodputs, strict=True):
        _draw_sites(axes, arrays["layout.site_positions"] @ [1, 1j], arrays["layout.distance_m"])
        users = arrays["layout.user_positions"][0].T
        dots = axes.scatter(*users, 11, goodput, norm=scale, cmap="viridis", linewidths=0)
        axes.set(title=label_of(row), xlabel="x (m)", aspect="equal")
        axes.grid(False)
    subplots[0].set_ylabel("y (m)")
    label = "User goodput (bit/s/Hz)"
    figure.colorbar(dots, ax=subplots, label=label, extend="max", shrink=0.8)
    return figure


def _draw_sites(axes: Axes, sites: np.ndarray, distance_m: np.ndarray) -> None:
    """Each mast, and the outline and number of each cell. Shadowing puts some users outside."""
    to_a_corner = distance_m / 3**0.5
    outline = to_a_corner * np.array([0, *np.exp(1j * np.radians([-60, 0, 60])), 0])
    facing = [(site, np.exp(1j * bearing)) for site in sites for bearing in BEARINGS]
    for number, (site, direction) in enumerate(facing):
        corners, middle = site + direction * outline, site + direction * to_a_corner / 2
        axes.plot(corners.real, corners.imag, color="0.7", linewidth=0.6, zorder=0)
        axes.text(middle.real, middle.imag, str(number), size=7, color="0.25", ha="center")
    axes.plot(sites.real, sites.imag, "^", color="#d7191c", markersize=6)
