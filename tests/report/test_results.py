import copy
import csv
from pathlib import Path

import pytest

from baselines import Greedy
from mmlearn import InputError, InputWarning, Scenario, read_results
from mmlearn.evaluation.plan import ComparisonPlan
from mmlearn.report.merging import aligned, merge
from mmlearn.report.plots import PlotSettings, build_figure, draw
from mmlearn.report.table import format_table
from mmlearn.runs.sweep import Point, run_points
from tests.helpers import FIXTURES, small_source

OLD = read_results(FIXTURES / "format1")


def sweep(folder, bits):
    plans = [ComparisonPlan({"greedy": Greedy()}, Scenario(small_source(bits=b)), 2) for b in bits]
    points = [Point(p, None, {"system.bits": b}, ()) for p, b in zip(plans, bits, strict=True)]
    run_points(points, folder, {"write_mat": False}, [])
    return read_results(folder)


@pytest.mark.renders
def test_files_that_another_program_holds_open_do_not_end_a_sweep(tmp_path, monkeypatch):
    def replace(self, target, original=Path.replace):
        if target.name in ("results.csv", "sum_rate.png"):
            raise PermissionError(13, "Access is denied")
        return original(self, target)

    def lines(name):
        return len(list(csv.DictReader((tmp_path / name).read_text().splitlines())))

    with monkeypatch.context() as windows, pytest.warns(InputWarning, match="out of date"):
        windows.setattr(Path, "replace", replace)
        document = sweep(tmp_path, [1, 2])
        assert draw(document["results"], PlotSettings(), tmp_path).name == "sum_rate.new.png"
    assert document["complete"] and lines("results.new.csv") == 2
    sweep(tmp_path, [1, 2])
    assert lines("results.csv") == 2 and not (tmp_path / "results.new.csv").exists()


def test_old_and_new_rows_share_a_table_and_a_plot_but_no_curve_of_shipped_weights(tmp_path):
    new = sweep(tmp_path, [1])["results"][0]
    old = next(row for row in OLD["results"] if row["scheduler"] == "greedy")
    rows = [new, old | {"point": {"system.bits": 3}}]
    rows += [row | {"scheduler": "pointer"} for row in rows]
    rows = aligned({"both": {"config": {}, "results": rows}})["both"]["results"]
    assert format_table(rows).count("pointer (earlier weights)") == 1
    rates = build_figure(rows, PlotSettings(figures=["sum_rate", "difference", "served"])).axes[0]
    assert [len(line.get_xdata()) for line in rates.lines] == [2, 1, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides, variants, axis",
    [
        (["system.bits=1"], {None}, "system.bits"),
        (["system.rows=2"], {None}, "system.rows"),
        (["combiner=two_stage"], {"combiner=one_stage", "combiner=two_stage"}, None),
        (["scoring=bussgang"], {"scoring.name=aqnm", "scoring.name=bussgang"}, None),
    ],
)
def test_an_old_run_merges_with_a_new_one_on_what_really_differs(
    overrides, variants, axis, evaluate
):
    rows = merge(aligned({"old": OLD, "new": evaluate("scheduler.names=[greedy]", *overrides)}))
    assert {row["variant"] for row in rows} == variants
    assert {next(iter(row["point"]), None) for row in rows} == {axis}


def test_runs_with_the_same_settings_need_something_to_tell_them_apart():
    other = copy.deepcopy(OLD)
    with pytest.raises(InputError, match="same settings"):
        merge({"first": OLD, "second": other})
    other["config"]["backend"], first = (
        "torch",
        OLD | {"config": OLD["config"] | {"backend": "auto"}},
    )
    variants = {row["variant"] for row in merge({"first": first, "second": other})}
    assert variants == {"backend=auto", "backend=torch"}
