"""Figures from what a run saves, so that any of them can be redrawn from its files."""

import io
import itertools
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mmlearn.core.errors import InputError, require_choice
from mmlearn.evaluation.statistics import Row
from mmlearn.report import subplots
from mmlearn.report.figures import (
    as_shown,
    headline,
    is_default,
    kind_of_run,
    measured_by,
    quantities_in,
    require_quantities,
    wanted,
    wording,
)
from mmlearn.report.first_drop import draw_map, last_point, timeline, where_it_ran
from mmlearn.report.results import write_view
from mmlearn.report.styles import label_of
from mmlearn.report.table import format_value

_KINDS = {
    "candidates": subplots.candidates,
    "rate_cdf": subplots.rate_cdf,
    "goodput_cdf": subplots.goodput_cdf,
    "speed": subplots.speed,
}
# These show the first drop of the last point, and are too wide for one column.
FROM_ARRAYS = ("timeline", "map")
ALL_KINDS = ("means", "grid", *_KINDS, "tradeoff", *FROM_ARRAYS)
_APPEARANCE: Any = {
    "font.size": 9,
    "axes.grid": True,
    "axes.titlesize": 9,
    "grid.alpha": 0.3,
    "lines.linewidth": 1.2,
    "pdf.fonttype": 42,
    # A dollar sign in a user's label is a dollar sign.
    "text.parse_math": False,
}

# The room that a figure leaves for its legend, and the width of a letter there in inches.
_LETTERS_IN_A_LEGEND, _LETTER = 20, 0.065
# One column of an IEEE paper, in inches, and lettering that suits it.
_COLUMN = 3.5
_SMALL: Any = {"font.size": 8, "axes.titlesize": 8, "legend.fontsize": 7}


class _Figure(Figure):
    """Keeps its fonts when a user saves it, and shows in a notebook without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with mpl.rc_context(_APPEARANCE):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


@dataclass(frozen=True, kw_only=True)
class PlotSettings:
    """The keys under `plot`, which conf/evaluate.yaml explains."""

    name: str = "sum_rate"
    title: str | None = None
    kind: str = "means"
    figures: Sequence[str] = ("sum_rate",)
    x: str | None = None
    theory: Sequence[str] = ()

    def __post_init__(self) -> None:
        require_choice("plot.kind", self.kind, ALL_KINDS)
        if not isinstance(self.figures, list | tuple) or not self.figures:
            raise InputError("plot.figures must be a list such as [sum_rate]")
        if self.kind == "tradeoff" and len(self.figures) != 2:
            raise InputError("plot.kind=tradeoff takes two plot.figures, for its x and y axes")
        if self.x is not None:
            require_choice("plot.x", self.x, ("feedback_bits",))
        if not str(self.name) or Path(str(self.name)).name != str(self.name):
            raise InputError(f"plot.name must be a file name with no folder, not {self.name!r}")


def draw(rows: Sequence[Row], settings: PlotSettings, folder: Path, column: bool = False) -> Path:
    """Write the PNG and the PDF, and return the PNG's path. column: as for `build_figure`."""
    with mpl.rc_context(_APPEARANCE), warnings.catch_warnings():
        # A label in a script that the font lacks still reaches the table and the CSV.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        if settings.kind in FROM_ARRAYS:
            from_arrays = timeline if settings.kind == "timeline" else _saved_map
            figure = from_arrays(rows, folder, settings.title)
        else:
            figure = build_figure(rows, settings, column)
        name = settings.name
        if name == PlotSettings.name:
            # The default stands for whatever the figure shows first.
            of_a_metric = settings.kind in ("means", "grid")
            name = _figures_shown(rows, settings)[0] if of_a_metric else settings.kind
        return _render(figure, folder, f"{name}_column" if column else name, column)


def build_map(rows: Sequence[Row], arrays: Mapping[str, np.ndarray]) -> Figure:
    with mpl.rc_context(_APPEARANCE):
        return draw_map(_Figure(layout="constrained"), rows, arrays)


def _saved_map(rows: Sequence[Row], folder: Path, title: str | None) -> Figure:
    rows, path = last_point(rows, folder)
    with np.load(path) as arrays:
        figure = build_map(rows, arrays)
    figure.suptitle(str(title or where_it_ran("The first layout", rows[0])), fontsize=9)
    return figure


def _render(figure: Figure, folder: Path, name: str, column: bool) -> Path:
    # Trimming the margins would change a column's width.
    options: Any = {"dpi": 300} if column else {"dpi": 160, "bbox_inches": "tight"}
    for suffix in ("pdf", "png"):
        image = io.BytesIO()
        figure.savefig(image, format=suffix, **options)
        path = write_view(folder / f"{name}.{suffix}", image.getvalue())
    return path


def build_figure(rows: Sequence[Row], settings: PlotSettings, column: bool = False) -> Figure:
    """column: as wide as one column of an IEEE paper, with one subplot unless more are named."""
    require_quantities(settings.figures, quantities_in(rows))
    with mpl.rc_context(_APPEARANCE | (_SMALL if column else {})):
        figure = _subplots(rows, settings, column)
    if column:
        for text in (*figure.texts, *(t for a in figure.axes for t in (a.xaxis.label, a.title))):
            # Matplotlib's own wrapping would read dollar signs as mathematics.
            text.set_text(
                "\n".join(textwrap.fill(line, 40) for line in text.get_text().split("\n"))
            )
    return figure


def _figures_shown(rows: Sequence[Row], settings: PlotSettings) -> list[str]:
    shown = [f for f in wanted(rows, settings.figures) if any(f"mean_{f}" in row for row in rows)]
    return shown or [headline(rows[0])]


def _subplots(rows: Sequence[Row], settings: PlotSettings, column: bool) -> Figure:
    """A subplot for each figure, and for each part of a variant's label before " / "."""
    groups: dict[str, list[Row]] = {}
    for row in map(as_shown, rows):
        subplot, _, line = (row.get("variant") or "").rpartition(" / ")
        if settings.kind == "speed":
            # It draws no lines, so only a subplot can tell variants apart.
            subplot, line = row.get("variant") or "", ""
        if settings.kind == "goodput_cdf":
            # It has no axis for the swept key, so each point gets a subplot.
            point = [f"{key}={format_value(value)}" for key, value in row.get("point", {}).items()]
            subplot = ", ".join(filter(None, [subplot, *point]))
        groups.setdefault(subplot, []).append(row | {"variant": line})
    shown = _figures_shown(rows, settings)
    shown = shown[:1] if column and is_default(settings.figures) else shown
    if settings.kind == "grid" and all(row.get("point") for row in rows):
        return _grids(groups, shown[0], settings.title, column)
    means = settings.kind not in (*_KINDS, "tradeoff")
    cells = [
        (title, members, name)
        for name in (shown if means else shown[:1])
        for title, members in groups.items()
    ]
    # With several subplots and figures, each figure takes a line.
    even = len(shown) > 1 and 1 < len(groups) <= 4 and means
    columns = len(groups) if even else 2 if len(cells) == 4 else min(3, len(cells))
    columns = 1 if column else columns
    lines = -(-len(cells) // columns)
    of_queues = _with_queues(groups) if settings.kind == "goodput_cdf" else []
    dotted = {
        title: len(members)
        for title, members in groups.items()
        if (means and not any(row.get("point") for row in members)) or title in of_queues
    }
    height = max(2.3 if column else 3.6, 0.8 + 0.17 * max(dotted.values(), default=0))
    width = _COLUMN if column else 1.6 + (4.6 if dotted else 3.9) * columns
    figure = _Figure((width, height * lines), layout="constrained")
    legend = subplots.Legend(rows=[row for members in groups.values() for row in members])
    for index, (title, members, name) in enumerate(cells):
        axes = figure.add_subplot(lines, columns, index + 1)
        axes.set_title(title)
        if settings.kind == "tradeoff":
            subplots.tradeoff(axes, members, legend, *settings.figures)
        elif title in of_queues:
            subplots.dots(axes, members, legend, headline(members[0]))
            _wrap_names(axes, 13)
        elif not means:
            _KINDS[settings.kind](axes, members, legend)
        elif title in dotted:
            subplots.dots(axes, members, legend, name)
            if column:
                _wrap_names(axes, 24)
        else:
            subplots.curves(axes, members, legend, name, settings.x, column)
    if dotted and not column:
        # The names stand beside each subplot, and long ones would squeeze the dots.
        names = [name.get_text() for own in figure.axes for name in own.get_yticklabels()]
        letters = max(len(line) for name in names for line in name.split("\n"))
        width += columns * _LETTER * max(letters - _LETTERS_IN_A_LEGEND, 0)
        figure.set_figwidth(width)
    if (entries := legend.entries()) and column:
        across = 2 if max(map(len, entries)) <= 26 else 1
        labels = [textwrap.fill(label, 52) for label in entries]
        figure.legend(
            entries.values(), labels, loc="outside lower center", ncols=across, frameon=False
        )
        figure.set_figheight(height * lines + 0.16 * len(entries) / across)
    elif entries:
        figure.legend(entries.values(), entries.keys(), loc="outside right center", frameon=False)
        # Long names widen the figure, and do not squeeze the subplots.
        figure.set_figwidth(width + _LETTER * max(0, max(map(len, entries)) - _LETTERS_IN_A_LEGEND))
    if settings.title:
        figure.suptitle(str(settings.title), fontsize=9)
    return figure


def _wrap_names(axes: Axes, letters: int) -> None:
    """Long names would leave no room for the dots."""
    names = [textwrap.fill(label.get_text(), letters) for label in axes.get_yticklabels()]
    axes.set_yticks(axes.get_yticks(), names)


def _with_queues(groups: Mapping[str, Sequence[Row]]) -> list[str]:
    """The subplots whose users' goodputs are only their loads, if there are any others."""
    titles = [
        title for title, rows in groups.items() if kind_of_run(rows[0]) in ("frames", "files")
    ]
    return titles if len(titles) < len(groups) else []


def _grids(groups: dict[str, list[Row]], name: str, title: str | None, column: bool) -> Figure:
    """A line of subplots for each group, and a column for each scheduler, on one colour scale."""
    rows = [row for members in groups.values() for row in members if f"mean_{name}" in row]
    schedulers = list(dict.fromkeys(row["scheduler"] for row in rows))
    values = [row[f"mean_{name}"] for row in rows]
    lines, columns = (
        (len(groups) * len(schedulers), 1) if column else (len(groups), len(schedulers))
    )
    figure = _Figure(
        (_COLUMN if column else 3.6 * columns, 0.4 + 2.4 * lines), layout="constrained"
    )
    for index, (group, scheduler) in enumerate(itertools.product(groups, schedulers)):
        own = [r for r in groups[group] if r["scheduler"] == scheduler and f"mean_{name}" in r]
        if own:
            axes = figure.add_subplot(lines, columns, index + 1)
            axes.set_title(": ".join(filter(None, (label_of(own[0]), group))))
            subplots.grid(axes, own, name, (min(values), max(values)))
    label = wording(rows[0], name).label
    best = "lowest" if measured_by(rows[0], name).lower_is_better else "highest"
    figure.suptitle(str(title or f"{label}; the {best} is boxed"), fontsize=9)
    return figure
