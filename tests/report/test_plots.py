import re
from dataclasses import replace

import numpy as np
import pytest

import mmlearn
from baselines import Greedy, Random
from mmlearn.cli import report
from mmlearn.report.latex import latex_table
from mmlearn.report.plots import PlotSettings, build_figure, draw
from mmlearn.report.styles import _STYLES, line_style
from tests.helpers import small_source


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


def test_a_scheduler_looks_the_same_beside_others_that_look_different():
    def look(rows):
        line = build_figure(rows, PlotSettings()).axes[0].lines[-1]
        return line.get_color(), line.get_marker()

    for name in ("css", "mine"):
        assert look([row(name, 1, 1)]) == look([row("greedy", 1, 2), row(name, 1, 1)])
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
    assert text.get_text() == label and f"\n{label} &" in latex_table(rows)


@pytest.mark.parametrize("count", [2, 5, 16])
def test_any_two_rows_differ_in_grey_and_a_users_rows_stand_out(count):
    names = ["css", "greedy", "sus", "pointer", *(f"net {number}" for number in range(count))]
    lines = build_figure([row(name, 1, 1) for name in names], PlotSettings()).axes[0].lines
    assert len({line.get_marker() for line in lines}) == len(names)
    assert len({line.get_color() for line in lines[:9]}) == len(lines[:9])
    for own in lines[4:]:
        assert own.get_fillstyle() == "full" and own.get_linewidth() > lines[0].get_linewidth()


def test_any_two_variants_have_different_dashes():
    assert len({line_style(variant) for variant in range(12)}) == 12


def test_a_difference_in_a_sum_of_logs_is_shown_as_a_percentage_of_the_geometric_mean():
    logs = {"mean_sum_log_throughput": -3.0, "sum_log_throughput_ci95": 0.1, "system": {"users": 8}}
    gain = {"mean_difference": 8 * np.log(1.25), "difference_ci95": 0.08, "reference": "css"}
    kind = {"objective": "sum_log_throughput", "difference_in": "sum_log_throughput"}
    rows = [row("mine", 1, 1) | logs | gain | kind]
    (axes,) = build_figure(rows, PlotSettings(figures=["difference"])).axes
    assert axes.lines[0].get_ydata() == pytest.approx([25])
    assert "(% of the geometric mean)" in axes.get_ylabel()
    assert r"$+25.00 \pm 1.25$" in latex_table(rows)


def mixed_rows():
    classes = {name: mmlearn.Packets(rate_mbps=900, budget_ms=0.25) for name in ("urllc", "eMBB")}
    classes = {name: replace(traffic, per_second=8000) for name, traffic in classes.items()}
    scenario = mmlearn.Scenario(small_source(), traffic=mmlearn.Mixed(classes), slots=8)
    rivals = {"greedy": Greedy(), "random": Random()}
    result = mmlearn.compare(rivals, scenario, drops=4)
    return mmlearn.compare(rivals, scenario, drops=4, reference=result.rows[0]["best"])


@pytest.mark.renders
def test_a_table_has_the_chosen_columns_under_the_users_names_and_a_plot_its_objective_s(tmp_path):
    folder = mixed_rows().save(tmp_path)
    usual = (folder / "results.tex").read_text()
    assert usual.count("{vs ") == 1 and r"packets,\\urllc" in usual and r"packets,\\eMBB" in usual
    assert [path.name for path in folder.glob("*.png")] == ["urllc_late_share.png"]
    report.main([str(folder), "--figures", "eMBB_goodput", "urllc_late_share"])
    heading = (folder / "results.tex").read_text().splitlines()[5]
    assert re.findall("eMBB|urllc|Goodput|Late", heading) == ["Goodput", "eMBB", "Late", "urllc"]
    assert heading.count("&") == 2


def test_under_a_mix_a_named_metric_stands_for_those_of_the_classes():
    figure = build_figure(mixed_rows().rows, PlotSettings(figures=["late_share", "difference"]))
    labels = [axes.get_xlabel() for axes in figure.axes]
    assert labels[:2] == ["Late packets, urllc (%)", "Late packets, eMBB (%)"] and len(labels) == 3
