import numpy as np
import pytest

from mmlearn.report.latex import latex_table
from mmlearn.report.plots import PlotSettings, build_figure, draw
from mmlearn.report.styles import _STYLES


def row(scheduler, x, mean, variant=None):
    point = {"system.bits": x}
    return {
        "scheduler": scheduler,
        "variant": variant,
        "point": point,
        "mean_sum_rate": mean,
        "ci95": 0.5,
    }


def test_curves_show_the_rows_with_bands_and_units():
    rows = [row("css", "inf", 9), row("css", 1, 3), row("css", 2, 5)]
    (axes,) = build_figure(rows, PlotSettings()).axes
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[1, 3], [2, 5], [3, 9]])
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (2.5, 9.5)
    assert [label.get_text() for label in axes.get_xticklabels()] == ["1", "2", "∞"]
    assert "bit/s/Hz" in axes.get_ylabel() and "bits" in axes.get_xlabel()


def test_a_scheduler_looks_the_same_in_any_company():
    def look(rows):
        line = build_figure(rows, PlotSettings()).axes[0].lines[-1]
        return line.get_color(), line.get_marker()

    for name in ("css", "mine"):
        assert look([row(name, 1, 1)]) == look([row("sus", 1, 2), row(name, 1, 1)])
    assert len({style.marker for style in _STYLES.values()}) == len(_STYLES)


@pytest.mark.renders
@pytest.mark.parametrize("name", ["_private", r"$\broken{$", "調度"])
def test_a_users_label_is_drawn_as_text(name, tmp_path):
    rows = [row(name, 1, 1)]
    legend = build_figure(rows, PlotSettings()).legends[0]
    assert [text.get_text() for text in legend.get_texts()] == [name]
    assert draw(rows, PlotSettings(title=name), tmp_path).read_bytes().startswith(b"\x89PNG")


def lone(scheduler, mean, **more):
    figures = {
        "mean_sum_rate": mean,
        "ci95": 1,
        "mean_shortfall": mean - 60,
        "shortfall_ci95": 0.05,
    }
    return {"scheduler": scheduler, "best": "swap", "difference_in": "sum_rate", **figures, **more}


def test_a_panel_of_differences_is_scaled_to_the_close_contenders():
    means = {"random": 30, "sus": 55, "css": 59, "greedy": 59.8, "swap": 60, "bound": 70}
    rows = [lone(name, mean) for name, mean in means.items()]
    whole, close = build_figure(rows, PlotSettings(figures=["sum_rate", "shortfall"])).axes
    assert (
        whole.get_xlim()[0] < 30 and -1.5 < close.get_xlim()[0] < -1 < 0 < close.get_xlim()[1] < 1
    )
    assert [t.get_text() for t in close.texts if t.get_text() in "←→"] == ["←", "←", "→"]
    assert "Swap" in close.get_xlabel()


def test_only_the_time_of_a_drop_alone_is_set_against_the_slot():
    def drawn(**times):
        (axes,) = build_figure([lone("css", 60, **times)], PlotSettings(kind="speed")).axes
        return {float(line.get_xdata()[0]) for line in axes.lines}, axes.get_xlabel()

    assert drawn(ms_per_drop=0.01, ms_alone=0.3)[0] == {0.3, 0.125}
    assert drawn(ms_per_drop=0.01) == ({0.01}, "Time per drop, in batches (ms)")


def test_a_grid_boxes_each_schedulers_best_setting():
    peaks = {"sus": ("N=8", 2), "css": ("N=4", 1)}
    rows = [
        row(name, bits, 1 + ((chains, bits) == peak), f"one stage / {chains}")
        for name, peak in peaks.items()
        for chains in ("N=4", "N=8")
        for bits in (1, 2)
    ]
    panels = build_figure(rows, PlotSettings(kind="grid")).axes
    assert [tuple(axes.patches[0].get_center()) for axes in panels] == [(1, 1), (0, 0)]


@pytest.mark.parametrize(
    ("name", "parameters", "label"),
    [
        ("pointer", {"shipped": "perfect"}, "Pointer"),
        ("pointer", {"shipped": "priority"}, "Pointer (priority network)"),
        ("pointer", {"network": "PointerOverTime"}, "Pointer over time"),
        ("pointer", {"network": "Graph"}, "Pointer (Graph)"),
        ("priority", {"network": "PriorityNetwork"}, "Priority network"),
        ("Proposed", {"network": "Graph"}, "Proposed"),
    ],
)
def test_a_plot_and_a_latex_table_say_which_network_ran(name, parameters, label):
    rows = [row(name, 1, 1) | {"parameters": parameters}]
    (text,) = build_figure(rows, PlotSettings()).legends[0].get_texts()
    assert text.get_text() == label and f"& {label} &" in latex_table(rows)
