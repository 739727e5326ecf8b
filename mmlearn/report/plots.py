"""Figures from what a run saves, so that any of them can be redrawn from its files."""

import io
import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from mmlearn.errors import InputError, require_choice
from mmlearn.evaluation.statistics import Row
from mmlearn.report import panels
from mmlearn.report.figures import FIGURES, as_shown, headline, quantity_of, wanted
from mmlearn.report.results import write_view
from mmlearn.report.styles import style_of
from mmlearn.report.timeline import timeline

_KINDS = {"candidates": panels.candidates, "rate_cdf": panels.rate_cdf, "speed": panels.speed}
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
        require_choice("plot.kind", self.kind, ("means", "grid", *_KINDS, "timeline"))
        if not isinstance(self.figures, list | tuple) or not self.figures:
            raise InputError("plot.figures must be a list such as [sum_rate]")
        for figure in self.figures:
            require_choice("plot.figures", figure, FIGURES)
        if self.x is not None:
            require_choice("plot.x", self.x, ("feedback_bits",))
        if not str(self.name) or Path(str(self.name)).name != str(self.name):
            raise InputError(f"plot.name must be a file name with no folder, not {self.name!r}")


def draw(rows: Sequence[Row], settings: PlotSettings, folder: Path) -> Path:
    """Write the PNG and the PDF, and return the PNG's path."""
    with mpl.rc_context(_APPEARANCE), warnings.catch_warnings():
        # A label in a script that the font lacks still reaches the table and the CSV.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        name = settings.name
        if settings.kind == "timeline":
            figure = timeline(rows, folder, settings.title)
            name = "timeline" if name == PlotSettings.name else name
        else:
            figure = build_figure(rows, settings)
        for suffix in ("pdf", "png"):
            image = io.BytesIO()
            figure.savefig(image, format=suffix, dpi=160, bbox_inches="tight")
            path = write_view(folder / f"{name}.{suffix}", image.getvalue())
    return path


def build_figure(rows: Sequence[Row], settings: PlotSettings) -> Figure:
    """A panel for each figure, and for each part of a variant's label before " / "."""
    groups: dict[str, list[Row]] = {}
    for row in map(as_shown, rows):
        panel, _, line = (row.get("variant") or "").rpartition(" / ")
        if settings.kind == "speed":
            # It draws no lines, so only a panel can tell variants apart.
            panel, line = row.get("variant") or "", ""
        groups.setdefault(panel, []).append(row | {"variant": line})
    shown = [f for f in wanted(rows, settings.figures) if any(f"mean_{f}" in row for row in rows)]
    shown = shown or [headline(rows[0])]
    if settings.kind == "grid" and all(row.get("point") for row in rows):
        return _grids(groups, shown[0], settings.title)
    means = settings.kind not in _KINDS
    cells = [
        (title, members, name)
        for name in (shown if means else shown[:1])
        for title, members in groups.items()
    ]
    # With several panels and figures, each figure takes a line.
    even = len(shown) > 1 and 1 < len(groups) <= 4 and means
    columns = len(groups) if even else 2 if len(cells) == 4 else min(3, len(cells))
    lines = -(-len(cells) // columns)
    dotted = {
        title: len(members)
        for title, members in groups.items()
        if means and not any(row.get("point") for row in members)
    }
    height = max(3.6, 0.8 + 0.17 * max(dotted.values(), default=0))
    width = 4.6 if dotted else 3.9
    figure = Figure((1.6 + width * columns, height * lines), layout="constrained")
    legend = panels.Legend(rows=[row for members in groups.values() for row in members])
    for index, (title, members, name) in enumerate(cells):
        axes = figure.add_subplot(lines, columns, index + 1)
        axes.set_title(title)
        if not means:
            _KINDS[settings.kind](axes, members, legend)
        elif title in dotted:
            panels.dots(axes, members, legend, name)
        else:
            panels.curves(axes, members, legend, name, settings.x)
    if entries := legend.entries():
        figure.legend(entries.values(), entries.keys(), loc="outside right center", frameon=False)
    if settings.title:
        figure.suptitle(str(settings.title), fontsize=9)
    return figure


def _grids(groups: dict[str, list[Row]], name: str, title: str | None) -> Figure:
    """A line of panels for each group, and a column for each scheduler, on one colour scale."""
    rows = [row for members in groups.values() for row in members if f"mean_{name}" in row]
    schedulers = list(dict.fromkeys(row["scheduler"] for row in rows))
    values = [row[f"mean_{name}"] for row in rows]
    figure = Figure((3.6 * len(schedulers), 0.4 + 2.4 * len(groups)), layout="constrained")
    for index, (group, scheduler) in enumerate(itertools.product(groups, schedulers)):
        own = [r for r in groups[group] if r["scheduler"] == scheduler and f"mean_{name}" in r]
        if own:
            axes = figure.add_subplot(len(groups), len(schedulers), index + 1)
            axes.set_title(": ".join(filter(None, (style_of(scheduler).label, group))))
            panels.grid(axes, own, name, (min(values), max(values)))
    label = FIGURES[name].label if name in FIGURES else name
    best = "lowest" if quantity_of(rows[0], name).lower_is_better else "highest"
    figure.suptitle(str(title or f"{label}; the {best} is boxed"), fontsize=9)
    return figure
