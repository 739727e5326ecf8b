"""The map of a layout: its sites, its cells, and each user's goodput."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from mmlearn.channels.sites.grid import BEARINGS
from mmlearn.core.errors import InputError
from mmlearn.evaluation.seeds import seed_name
from mmlearn.evaluation.statistics import Row
from mmlearn.report.styles import first_name, label_of

NO_LAYOUT = "a map needs a run of several slots with channel=sites"
_MOST_SCHEDULERS = 3


def draw_map(figure: Figure, rows: Sequence[Row], arrays: Mapping[str, np.ndarray]) -> Figure:
    """The first layout, side by side for up to three of the rows that share these arrays.

    The best and the reference come first. Of several seeds, the first is shown.
    """
    rows = sorted(rows, key=lambda row: row["scheduler"] not in (row.get("best"), row["reference"]))
    rows = rows[:_MOST_SCHEDULERS]
    names = [seed_name(first_name(row), 1) if "seeds" in row else first_name(row) for row in rows]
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
    label = "Goodput of a user (bit/s/Hz)"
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
