"""The kinds of subplot that a figure is made of. Bands and bars are 95% intervals."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from mmlearn.cell.metrics.rates import SCORING_LABELS
from mmlearn.core.errors import InputError
from mmlearn.evaluation.described import has_built_in
from mmlearn.evaluation.statistics import Row, interval_ends, interval_key
from mmlearn.report.figures import difference_unit, headline, is_difference, measured_by, wording
from mmlearn.report.styles import (
    THEORY_STYLES,
    axis_label,
    first_name,
    is_users,
    label_of,
    line_style,
    name_shown,
    styles_of,
)
from mmlearn.report.table import format_figure, format_value

NO_GOODPUTS = "a goodput_cdf needs a run of several slots, made by this release or a later one"
# A subplot of differences is scaled to the schedulers within this share of the best.
_CLOSE = 0.03
# Curves are zoomed in on only if that enlarges them this many times.
_WORTH_ZOOMING = 3
_PERCENT_TICKS = (0, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100)
# A user's line is a little wider than the others and lies beneath them, so that it hides none.
_BOLD: Any = {"markersize": 6, "markeredgewidth": 1.2, "linewidth": 1.7, "zorder": 1.9}
_STRUCK: Any = {"marker": (2, 2, -45), "markersize": 15, "color": "#d7191c", "linestyle": ""}


class Legend:
    """Hands out line styles, and remembers those that were used."""

    def __init__(self, rows: Sequence[Row]) -> None:
        # Lines with no label of their own are solid.
        self._variants = sorted(dict.fromkeys(row["variant"] for row in rows), key=bool)
        self._styles = styles_of(map(first_name, rows))
        self._schedulers: dict[str, Line2D] = {}
        self._others: dict[str, Line2D] = {}

    def look(self, row: Row, remember: bool = True) -> dict[str, Any]:
        """The scheduler gives colour and marker, and the variant the line style and the fill."""
        style, variant = self._styles[first_name(row)], self._variants.index(row["variant"])
        size = 7.5 if style.marker == "*" or isinstance(style.marker, tuple) else 5
        look: dict[str, Any] = {"color": style.colour, "marker": style.marker, "markersize": size}
        look |= _BOLD if is_users(row) else {}
        # With no variants to tell apart, the fill sets the user's rows off from the rest.
        fill: Any = "full" if is_users(row) and len(self._variants) == 1 else "none"
        varied: dict[str, Any] = {
            "linestyle": line_style(variant),
            "fillstyle": "full" if variant % 2 else fill,
        }
        if remember:
            label = label_of(row)
            self._schedulers[label] = Line2D([], [], **look, fillstyle=fill, linestyle="")
            if row["variant"]:
                sample = Line2D([], [], color="0.3", marker="o", markersize=4, **varied)
                self._others[row["variant"]] = sample
        return look | varied

    def line(self, label: str, colour: str, dashes: Any) -> dict[str, Any]:
        look: dict[str, Any] = {"color": colour, "linestyle": dashes, "linewidth": 1.6}
        self._others[label] = Line2D([], [], **look)
        return look

    def series(self, row: Row) -> dict[str, Any]:
        """`look`, with one entry that names both the scheduler and the variant."""
        look = self.look(row, remember=False)
        self._schedulers[_with_variant(row)] = Line2D([], [], **look)
        return look

    def strike_if_infeasible(self, axes: Axes, row: Row, x: float, y: float) -> None:
        if row.get("feasible") is False:
            self._others["Misses a constraint"] = Line2D([], [], **_STRUCK)
            axes.plot(x, y, **_STRUCK, zorder=4)

    def show_limits(self, draw_line: Callable[..., Any], rows: Sequence[Row], figure: str) -> None:
        """draw_line: `axvline` or `axhline`, whichever crosses the figure's axis."""
        limited = [row for row in rows if figure in row.get("constraints", ())]
        limits = {
            row["constraints"][figure] * measured_by(row, figure).shown_scale for row in limited
        }
        if len(limits) == 1:
            draw_line(*limits, **self.line("The limit", "0.55", (0, (2, 2))), zorder=1)

    def entries(self) -> dict[str, Line2D]:
        return self._schedulers | self._others


def curves(
    axes: Axes, rows: Sequence[Row], legend: Legend, figure: str, x: str | None, for_print: bool
) -> None:
    """A figure against the swept key. A variant that is not swept is a level line.

    for_print: leave out the note that names the curves which leave the scale.
    """
    key = next(key for row in rows for key in row["point"])

    def value(row: Row) -> float:
        return float(row[x] if x in row else row["point"][key])

    swept = [row for row in rows if key in row["point"]]
    places = _places(axes, sorted({value(row) for row in swept}))
    series = _series(rows, figure)
    for members in series:
        if key in members[0]["point"]:
            members.sort(key=value)
            across = [places[value(row)] for row in members]
        else:
            across, members = [min(places.values()), max(places.values())], members[:1] * 2
        means = [row[f"mean_{figure}"] for row in members]
        ends = [interval_ends(row, figure) for row in members]
        _band(axes, across, means, ends, legend.look(members[0]))
        for row, place, mean in zip(members, across, means, strict=True):
            legend.strike_if_infeasible(axes, row, place, mean)
    legend.show_limits(axes.axhline, rows, figure)
    for name in THEORY_STYLES if figure == "sum_rate" else ():
        known = {places[value(r)]: r["theory"][name] for r in swept if name in r.get("theory", {})}
        if known:
            look = legend.line(*THEORY_STYLES[name])
            axes.plot(*zip(*sorted(known.items()), strict=True), **look, zorder=3)
    shown = x if x and x in swept[0] else key
    axes.set(xlabel=axis_label(shown), ylabel=_label(rows, figure))
    if is_difference(figure) and (limits := _zoom(series, figure)):
        leaving = _zoom_curves(axes, limits, series, figure)
        if leaving and not for_print:
            note = textwrap.fill(f"Partly or wholly off this scale: {', '.join(leaving)}", 60)
            axes.set_title("\n".join(filter(None, [axes.get_title(), note])), fontsize=7)
    errors = [row["mean_bit_error_rate"] for row in rows if has_built_in(row, "bit_error_rate")]
    if figure == "bit_error_rate" and any(errors):
        axes.set_yscale("log", nonpositive="mask")
        _plain_numbers(axes.yaxis)
    late = [row["mean_late_share"] for row in rows if has_built_in(row, "late_share")]
    if figure == "late_share" and late and max(late) > max(1, 10 * min(late)):
        # Logarithmic, but with a place for no late frames at all.
        axes.set_yscale("symlog", linthresh=0.1, linscale=0.4)
        _plain_numbers(axes.yaxis)
        axes.yaxis.set_major_locator(FixedLocator(_PERCENT_TICKS))
        axes.set_ylim(max(-0.02, 0.5 * min(late) - 0.02), min(110, 2 * max(late)))


def dots(axes: Axes, rows: Sequence[Row], legend: Legend, figure: str) -> None:
    """One operating point: a labelled line for each scheduler."""
    order = list(dict.fromkeys(row["scheduler"] for row in rows))
    rows = sorted(rows, key=lambda row: order.index(row["scheduler"]))
    labels, notes = [], []
    measured = [[row] for row in rows if f"mean_{figure}" in row]
    limits = _zoom(measured, figure) if is_difference(figure) else None
    for place, row in enumerate(rows):
        labels.append(_with_variant(row))
        if f"mean_{figure}" in row:
            mean, look = row[f"mean_{figure}"], legend.look(row, remember=False)
            axes.errorbar(mean, place, xerr=_error_bar(row, figure), capsize=2, **look)
            legend.strike_if_infeasible(axes, row, mean, place)
            if limits and not limits[0] <= mean <= limits[1]:
                edge, arrow = (limits[0], "←") if mean < limits[0] else (limits[1], "→")
                side = "left" if mean < limits[0] else "right"
                axes.text(edge, place, arrow, color=look["color"], size=16, ha=side, va="center")
            best = figure == "shortfall" and row["best"] == row["scheduler"]
            notes.append((place, "best" if best else format_figure(row, figure)))
    legend.show_limits(axes.axvline, rows, figure)
    axes.set_yticks(range(len(rows)), labels)
    axes.set(xlabel=_label(rows, figure), ylim=(len(rows) - 0.5, -0.5))
    axes.margins(x=0.08)
    if limits:
        axes.set_xlim(limits)
    for place, text in notes:
        axes.text(1.02, place, text, transform=axes.get_yaxis_transform(), fontsize=7, va="center")


def tradeoff(axes: Axes, rows: Sequence[Row], legend: Legend, across: str, up: str) -> None:
    """One figure against another. A line joins the points of a sweep."""
    for members in _series([row for row in rows if f"mean_{across}" in row], up):
        look = legend.series(members[0])
        points = [(row[f"mean_{across}"], row[f"mean_{up}"]) for row in members]
        axes.plot(*zip(*points, strict=True), **look)
        for row, point in zip(members, points, strict=True):
            bars = _error_bar(row, up), _error_bar(row, across)
            axes.errorbar(*point, *bars, color=look["color"], alpha=0.35, linewidth=0.8)
            legend.strike_if_infeasible(axes, row, *point)
    legend.show_limits(axes.axvline, rows, across)
    legend.show_limits(axes.axhline, rows, up)
    axes.set(xlabel=_label(rows, across), ylabel=_label(rows, up))


def candidates(axes: Axes, rows: Sequence[Row], legend: Legend) -> None:
    for row in rows:
        if "mean_candidates" in row:
            steps = range(1, len(row["mean_candidates"]) + 1)
            pairs = zip(row["mean_candidates"], row["candidates_ci95"], strict=True)
            ends = [(mean - (half or 0), mean + (half or 0)) for mean, half in pairs]
            _band(axes, steps, row["mean_candidates"], ends, legend.look(row))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Scheduling step", ylabel="Candidates left (users)", ylim=(0, None))


def rate_cdf(axes: Axes, rows: Sequence[Row], legend: Legend) -> None:
    _cdf(axes, rows, legend, "user_rate_percentiles", "Rate of a scheduled user (bit/s/Hz)")


def goodput_cdf(axes: Axes, rows: Sequence[Row], legend: Legend) -> None:
    if not any("user_goodput_percentiles" in row for row in rows):
        raise InputError(NO_GOODPUTS)
    _cdf(axes, rows, legend, "user_goodput_percentiles", "User goodput (bit/s/Hz)")


def _cdf(axes: Axes, rows: Sequence[Row], legend: Legend, key: str, label: str) -> None:
    rows, shares = [row for row in rows if key in row], np.linspace(0, 1, 101)
    if len(rows) > 2 and len({row["scheduler"] for row in rows}) == 1:
        # Many variants of one scheduler would differ only in their dashes.
        for place, row in enumerate(rows):
            axes.plot(row[key], shares, linestyle=line_style(place), label=row["variant"])
        axes.legend(title=label_of(rows[0]), fontsize=7, title_fontsize=7)
    else:
        for row in rows:
            axes.plot(row[key], shares, markevery=(5, 10), **legend.look(row))
    axes.set(xlabel=label, ylabel="CDF", ylim=(0, 1))


def speed(axes: Axes, rows: Sequence[Row], legend: Legend) -> None:
    """Against the median time of a drop alone, or the time in batches if that was not measured."""
    alone = all("ms_alone" in row for row in rows)
    figure = headline(rows[0])
    for row in (row for row in rows if f"mean_{figure}" in row):
        look = legend.look(row)
        look.update(linestyle="", markersize=1.4 * look["markersize"])
        time = row["ms_alone" if alone else "ms_per_drop"]
        axes.errorbar(time, row[f"mean_{figure}"], _error_bar(row, figure), capsize=2, **look)
        legend.strike_if_infeasible(axes, row, time, row[f"mean_{figure}"])
    # The first releases had one length of slot, and did not record it.
    for slot_us in {row.get("system", {}).get("slot_us", 125) for row in rows} if alone else ():
        look = legend.line(f"One slot, {slot_us:g} µs", "0.45", "--")
        axes.axvline(slot_us / 1e3, **look, zorder=1)
    label = "Time of one decision (ms, median)" if alone else "Time per drop, in batches (ms)"
    axes.set(xscale="log", xlabel=label, ylabel=_label(rows, figure))
    _plain_numbers(axes.xaxis)


def grid(axes: Axes, rows: Sequence[Row], figure: str, span: tuple[float, float]) -> None:
    """One scheduler's figure for each variant and swept value, with the best boxed."""
    key = next(key for row in rows for key in row["point"])
    rows = [row for row in rows if f"mean_{figure}" in row and key in row["point"]]
    across = sorted({float(row["point"][key]) for row in rows})
    variants = list(dict.fromkeys(row["variant"] for row in rows))
    cells, feasible = np.full((2, len(variants), len(across)), np.nan)
    for row in rows:
        place = variants.index(row["variant"]), across.index(float(row["point"][key]))
        cells[place] = row[f"mean_{figure}"]
        feasible[place] = np.nan if row.get("feasible") is False else cells[place]
        text = f"{cells[place]:.4g}" + ("\ninfeasible" if row.get("feasible") is False else "")
        axes.text(*place[::-1], text, ha="center", va="center", fontsize=8)
    low, high = span
    # The darkest colours are left unused, so that the numbers stay legible.
    axes.imshow(cells, "Blues", vmin=low, vmax=high + 0.7 * (high - low), aspect="auto")
    best = np.nanargmin if measured_by(rows[0], figure).lower_is_better else np.nanargmax
    line, column = divmod(int(best(cells if np.isnan(feasible).all() else feasible)), len(across))
    axes.add_patch(Rectangle((column - 0.5, line - 0.5), 1, 1, fill=False, ec="#d55e00", lw=2))
    axes.set_xticks(range(len(across)), map(format_value, across))
    axes.set_yticks(range(len(variants)), variants)
    axes.set(xlabel=axis_label(key))
    axes.grid(False)


def _with_variant(row: Row) -> str:
    return ", ".join(filter(None, (label_of(row), row["variant"])))


def _series(rows: Sequence[Row], figure: str) -> list[list[Row]]:
    """The rows that have this figure, in a list for each scheduler and variant."""
    series: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        if f"mean_{figure}" in row:
            series.setdefault((row["scheduler"], row["variant"]), []).append(row)
    return list(series.values())


def _zoom(series: Sequence[Sequence[Row]], figure: str) -> tuple[float, float] | None:
    """Limits that hold the close contenders, the best three and the user's. The rest may leave."""
    key = f"mean_{figure}"
    real = [s for s in series if not s[0].get("is_bound", s[0]["scheduler"] == "bound")]

    def behind(row: Row) -> float:
        """As a share of the objective, or of the whole where that is itself a share."""
        metric = measured_by(row, figure)
        rivals = [r[key] for s in real for r in s if r.get("point") == row.get("point")]
        gap = abs(row[key] - (min if metric.lower_is_better else max)(rivals))
        whole = metric.change_for(1, row[f"mean_{metric.name}"], row.get("system", {}).get("users"))
        return gap / (100 if difference_unit(row, figure).startswith("%") else max(whole, 1e-30))

    distances = [np.median([behind(row) for row in members]) for members in real]
    reach = max([_CLOSE, *sorted(distances)[:3]])
    ends = [
        row[key] + side * (row[interval_key(figure)] or 0)
        for members, distance in zip(real, distances, strict=True)
        for row in members
        for side in (-1, 1)
        if distance <= reach or is_users(row)
    ]
    margin = 0.12 * np.ptp(ends) if ends else 0
    return (min(ends) - margin, max(ends) + margin) if margin else None


def _zoom_curves(
    axes: Axes, limits: tuple[float, float], series: Sequence[Sequence[Row]], figure: str
) -> list[str]:
    """Zoom in only where that shows much more. Returns the curves that then leave the subplot."""
    (low, high), (lowest, highest) = limits, axes.get_ylim()
    if highest - lowest < _WORTH_ZOOMING * (high - low):
        return []
    axes.set_ylim(limits)
    leaving = dict.fromkeys(
        label_of(members[0])
        for members in series
        if any(not low <= row[f"mean_{figure}"] <= high for row in members)
    )
    return list(leaving)


def _band(
    axes: Axes,
    across: Sequence[float],
    means: Sequence[float],
    ends: Sequence[tuple[float, float]],
    look: dict[str, Any],
) -> None:
    lows, highs = np.transpose(ends)
    axes.plot(across, means, **look)
    axes.fill_between(across, lows, highs, color=look["color"], alpha=0.2, lw=0)


def _error_bar(row: Row, figure: str) -> np.ndarray | None:
    """[2, 1]: how far the interval reaches below and above the mean."""
    if row[interval_key(figure)] is None:
        return None
    return abs(np.array(interval_ends(row, figure)) - row[f"mean_{figure}"])[:, None]


def _places(axes: Axes, values: list[float]) -> dict[float, float]:
    """Where each value goes on the x axis. Infinity goes one step past the last finite one."""
    finite = [value for value in values if np.isfinite(value)] or [0.0]
    places = {value: value for value in values}
    logarithmic = finite[0] > 0 and finite[-1] >= 30 * finite[0]
    if logarithmic:
        axes.set_xscale("log")
        _plain_numbers(axes.xaxis)
    if np.inf in places:
        step = finite[-1] - finite[-2] if len(finite) > 1 else 1
        places[np.inf] = finite[-1] * 2 if logarithmic else finite[-1] + step
    if len(values) <= 12 or np.inf in places:
        labels = ["∞" if value == np.inf else format_value(value) for value in values]
        axes.set_xticks(list(places.values()), labels)
    return places


def _plain_numbers(axis: Any) -> None:
    """The default labels of a logarithmic axis are math text, which is switched off."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 500 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def _label(rows: Sequence[Row], figure: str) -> str:
    """It names the scoring, unless that is AQNM and no other was used."""
    rows = [row for row in rows if f"mean_{figure}" in row]
    if not rows or not (is_difference(figure) or figure == "sum_rate"):
        return wording(rows[0] if rows else {}, figure).label
    scorings = {row.get("scoring") for row in rows}
    if figure.startswith("difference_"):
        scorings = {figure.removeprefix("difference_")}
    elif scorings == {"aqnm"} and not any(key.startswith("mean_sum_rate_") for key in rows[0]):
        scorings = set()
    model = SCORING_LABELS.get(str(scorings.pop())) if len(scorings) == 1 else None
    by = f"\nby {model}" if model else ""
    if figure == "sum_rate":
        return wording(rows[0], figure).label + by
    others = {row["best" if figure == "shortfall" else "reference"] for row in rows}
    several = "the best" if figure == "shortfall" else "each row's reference"
    other = name_shown(others.pop()) if len(others) == 1 else several
    metrics = [measured_by(row, figure) for row in rows]
    unit = " or ".join(dict.fromkeys(difference_unit(row, figure) for row in rows))
    if all(metric.lower_is_better for metric in metrics):
        by += "\nlower is better"
    # One line of more than this would be longer than its axis.
    gap = "\n" if len(other + unit) > 30 else " "
    return f"Difference from {other}{gap}({unit}){by}"
