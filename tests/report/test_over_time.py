import re

import numpy as np
import pytest
from scipy.io import loadmat

from mmlearn import InputError
from mmlearn.cli import report
from mmlearn.report.first_drop import timeline
from mmlearn.report.merging import merge
from mmlearn.report.plots import PlotSettings, build_figure
from mmlearn.report.results import write_arrays, write_mat
from mmlearn.report.table import format_table

DEFAULT = PlotSettings(figures=["sum_rate", "shortfall"])
ALWAYS = {"sum_rate": 30.0, "goodput": 25.0, "jain_index": 0.9, "rate_p5": 0.2, "scheduled": 4.0}
ALWAYS |= {"sum_log_throughput": -9.0, "geometric_throughput": 0.7}
LINK = {"block_error_rate": 0.1}
DELAYS = {"delay_p50_ms": 2.0, "delay_p95_ms": 6.0, "delay_p99_ms": 9.0}
FRAMES = LINK | DELAYS | {"late_share": 0.25, "satisfied_share": 0.5}
FILES = LINK | DELAYS | {"perceived_mbps": 90.0, "queue_growth": 0.02}
WAITS = "delay p50 (ms), delay p95 (ms), delay p99 (ms)"
SENT, SPREAD = "goodput (bit/s/Hz), BLER (%)", "5th percentile, geometric mean"


def row(objective, figures, scheduler="mlwdf", **more):
    figures = ALWAYS | {"shortfall": 0.0} | figures
    return {
        **{f"mean_{name}": mean for name, mean in figures.items()},
        **{f"{name}_ci95": 0.001 for name in figures},
        **{"ci95": 1.0, "scheduler": scheduler, "best": "index_tuned", "reference": None},
        **{"objective": objective, "difference_in": objective, "parameters": {}},
        **{"variant": None, "point": {}, **more},
    }


def cells(rows, figures=DEFAULT.figures):
    blocks = [block.splitlines() for block in format_table(rows, figures).split("\n\n")]
    lines = [[re.split(r" {2,}", line) for line in block[:2]] for block in blocks]
    return {heading: cell for block in lines for heading, cell in zip(*block, strict=False)}


@pytest.mark.parametrize(
    "objective, figures, headings",
    [
        ("goodput", LINK, f"{SENT}, {SPREAD}, vs best (bit/s/Hz)"),
        (
            "sum_log_throughput",
            LINK,
            f"sum log throughput, {SENT}, {SPREAD}, vs best (sum log throughput)",
        ),
        ("late_share", FRAMES, f"late (%), satisfied (%), {WAITS}, {SENT}, vs best (% points)"),
        (
            "perceived_mbps",
            FILES,
            f"perceived (Mbit/s), {WAITS}, goodput (bit/s/Hz), vs best (Mbit/s)",
        ),
        (
            "sum_log_throughput",
            {},
            "sum rate (bit/s/Hz), Jain's index, 5th percentile, sum log throughput, "
            "geometric mean, vs best (sum log throughput), users",
        ),
    ],
)
def test_the_table_shows_what_suits_the_run(objective, figures, headings):
    assert ", ".join(cells([row(objective, figures)])) == f"scheduler, {headings}"


def test_shares_are_percentages_and_any_figure_can_be_asked_for():
    shown = cells([row("late_share", FRAMES | {"shortfall": 0.125})], ["jain_index", "sum_rate"])
    assert shown["late (%)"] == "25.00 ± 0.10" and shown["vs best (% points)"] == "+12.50 ± 0.10"
    assert shown["Jain's index"] == "0.900 ± 0.001" and "sum rate (bit/s/Hz)" in shown


def late(scheduler, share, **more):
    figures = FRAMES | {"late_share": share, "shortfall": share - 0.02}
    return row("late_share", figures, scheduler, **more)


def test_the_default_plot_shows_late_frames_and_zooms_on_the_fewest():
    shares = {"index_tuned": 0.02, "mlwdf": 0.03, "exp_rule": 0.035, "css": 0.04, "random": 0.6}
    whole, close = build_figure([late(*pair) for pair in shares.items()], DEFAULT).axes
    assert whole.get_xlabel() == "Late packets (%)"
    assert [bars[0].get_xdata()[0] for bars in whole.containers] == pytest.approx(
        [2, 3, 3.5, 4, 60]
    )
    assert -1 < close.get_xlim()[0] < 0 and 2 < close.get_xlim()[1] < 3
    assert close.get_xlabel() == "Difference from Index, tuned (% points)\nlower is better"


def test_late_frames_against_load_keep_a_place_for_none_and_a_grid_boxes_the_fewest():
    loads = {10: 0.0, 20: 0.004, 40: 0.3}
    rows = [late("mlwdf", share, point={"traffic.rate_mbps": x}) for x, share in loads.items()]
    axes = build_figure(rows, DEFAULT).axes[0]
    np.testing.assert_allclose(axes.lines[0].get_ydata(), [0, 0.4, 30])
    assert axes.get_yscale() == "symlog" and axes.get_ylim()[0] < 0 < 30 < axes.get_ylim()[1]
    assert "Mbit/s" in axes.get_xlabel()
    (grid,) = build_figure(rows, PlotSettings(kind="grid", figures=["late_share"])).axes
    assert tuple(grid.patches[0].get_center()) == (0, 0)


def saved(folder, names, shape):
    """Users 0 and 1 take turns, and user 1's last block fails on the first subcarrier."""
    users = np.full((1, *shape), -1)
    users.reshape(shape[0], -1, shape[-1])[:, :, 0] = np.arange(shape[0])[:, None] % 2
    failed = np.zeros(users.shape, bool)
    failed.reshape(shape[0], -1)[-1, 0] = True
    queues = np.arange(3 * shape[0], dtype=np.float32).reshape(1, -1, 3)
    fields = {"users": users, "failed": failed, "queued_bits": queues}
    arrays = {f"{name}.{field}": values for name in names for field, values in fields.items()}
    write_arrays(folder / "drops.npz", arrays)
    write_mat(folder / "drops.mat", arrays)
    system = {"users": 3, "subcarriers": shape[1] if len(shape) == 3 else 1}
    return [late(name, 0.1, arrays="drops.npz", system=system, reference="e") for name in names]


@pytest.mark.parametrize("shape", [(1000, 2), (1000, 3, 2)])
def test_a_timeline_shows_the_last_slots_of_the_leaders(shape, tmp_path):
    rows = saved(tmp_path, ["a", "b", "c", "d", "e", "index_tuned"], shape)
    panels = timeline(rows, tmp_path).axes
    assert [axes.get_title() for axes in panels[:8:2]] == ["a", "b", "e", "Index, tuned"]
    served, queues = (axes.images[0] for axes in panels[:2])
    assert served.get_array()[:, -4:].tolist() == [[1, 0, 1, 0], [0, 1, 0, 2], [0, 0, 0, 0]]
    assert served.get_array().shape == (3, 240) and served.get_extent()[:2] == [759.5, 999.5]
    np.testing.assert_allclose(queues.get_array()[:, -1], [2.997, 2.998, 2.999], rtol=1e-6)


def test_a_timeline_of_one_slot_is_refused(tmp_path):
    rows = saved(tmp_path, ["a"], (4, 2))
    rows[0]["system"]["subcarriers"] = 4
    with pytest.raises(InputError, match="several slots"):
        timeline(rows, tmp_path)


def test_mat_files_hold_failures_and_queues_as_they_are(tmp_path):
    saved(tmp_path, ["a"], (4, 2))
    struct = loadmat(tmp_path / "drops.mat", simplify_cells=True)["a"]
    assert struct["failed"][:, 0].tolist() == [0, 0, 0, 1]
    assert struct["queued_bits"][-1].tolist() == [9, 10, 11]


def test_runs_with_a_list_of_speeds_merge_as_variants():
    runs = {
        str(speed): {"config": {"channel": {"speed_kmh": speed}}, "results": [late("a", 0.1)]}
        for speed in (3, [3, 30])
    }
    variants = [row["variant"] for row in merge(runs)]
    assert variants == ["channel.speed_kmh=3", "channel.speed_kmh=3|30"]


CELL = ["slots=12", "settling_slots=6", "channel.speed_kmh=[3,30]", "link=mcs", "drops=2"]
CELL += ["scheduler.names=[random,mbas]", "tuning_drops=1", "backend=torch"]


@pytest.mark.slow
@pytest.mark.renders
def test_a_run_with_a_link_draws_its_timeline(evaluate, tmp_path):
    evaluate(*CELL, "write_mat=true")
    folder = tmp_path / "run"
    report.main([str(folder), "--kind", "timeline", "--output", str(tmp_path)])
    assert (tmp_path / "timeline.png").read_bytes() == (folder / "timeline.png").read_bytes()


def test_a_timeline_of_one_slot_is_refused_before_the_run(evaluate, refused):
    assert "several slots" in refused(evaluate, "scheduler=random", "plot.kind=timeline")
