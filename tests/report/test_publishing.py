import re
import sys

import numpy as np
import pytest

from baselines import Greedy, Random
from mmlearn import InputError, ProportionalFair, Scenario, compare, read_results
from mmlearn.cli import report
from mmlearn.report.latex import escaped, latex_table
from mmlearn.report.plots import build_figure
from mmlearn.report.table import footer, format_table
from tests.helpers import small_source
from tests.report.test_over_time import DEFAULT, late

ODD = "<b>$5_a & b$"


@pytest.fixture(scope="module")
def result():
    return compare({"greedy": Greedy(), ODD: Random()}, Scenario(small_source()), drops=6)


def test_latex_marks_the_best_and_those_within_the_paired_interval_but_no_bound():
    shares = {"index_tuned": 0.02, "close": 0.0205, "far": 0.03}
    rows = [*(late(*pair) for pair in shares.items()), late("bound", 0.02, is_bound=True)]
    assert latex_table(rows).splitlines()[7:11] == [
        r"Index, tuned & {\boldmath$2.00 \pm 0.10$} & best \\",
        r"close & {\boldmath$2.05 \pm 0.10$} & $+0.05 \pm 0.10$ \\",
        r"far & $3.00 \pm 0.10$ & $+1.00 \pm 0.10$ \\",
        r"Bound & $2.00 \pm 0.10$ & $+0.00 \pm 0.10$ \\",
    ]
    assert escaped("[a]\n5%_{\\x}--") == r"{[}a] 5\%\_\{\textbackslash{}x\}-{}-"


def test_a_latex_heading_calls_the_reference_by_its_label_and_stays_narrow():
    rivals = {"proportional_fair_tuned": Random(), "greedy": Greedy()}
    scenario = Scenario(small_source(), fairness=ProportionalFair(slots=8))
    rows = compare(rivals, scenario, drops=2, reference="proportional_fair_tuned").rows
    assert r"{vs Proportional\\fair, tuned\\(\% of the\\geometric mean)}" in latex_table(rows)


def test_the_terminal_table_fits_and_says_once_what_every_row_shares():
    rows = [
        late(name, share, variant=name * 30, parameters={"path": "x" * 150}, backend="torch")
        for name, share in (("mlwdf", 0.1), ("css", 0.2))
    ]
    text = format_table(rows)
    assert max(map(len, text.splitlines())) <= 100 and text.count("torch") == 1
    assert re.search(r"\(2\) +css +20.00 ± 0.10", text) and "variant (2):" in text
    assert "95%" in footer(rows) and "95%" not in footer([row | {"ci95": None} for row in rows])


def test_a_users_row_stays_within_the_plot_of_differences():
    shares = {"index_tuned": 0.02, "mlwdf": 0.03, "css": 0.04, "mine": 0.3, "random": 0.6}
    close = build_figure([late(*pair) for pair in shares.items()], DEFAULT).axes[1]
    assert 28 < close.get_xlim()[1] < 58


def test_a_comparison_goes_to_a_notebook_a_figure_and_pandas(result, monkeypatch):
    assert "<td>&lt;b&gt;$5_a &amp; b$</td>" in result._repr_html_()
    label = result.plot().axes[0].get_yticklabels()[1]
    assert label.get_text() == ODD and not label.get_parse_math()
    name = r"$\no^$"
    build_figure([late(name, 0.1, best=name)], DEFAULT, column=True).draw_without_rendering()
    with monkeypatch.context() as without, pytest.raises(ImportError, match="install pandas"):
        without.setitem(sys.modules, "pandas", None)
        result.to_frame()
    pytest.importorskip("pandas")
    frame = result.to_frame()
    assert list(frame["scheduler"]) == ["greedy", ODD] and frame["system.users"][0] == 14
    assert list(frame["mean_sum_rate"]) == [row["mean_sum_rate"] for row in result.rows]


@pytest.mark.renders
def test_a_saved_comparison_is_renamed_and_drawn_for_a_column(result, tmp_path, refused):
    folder = result.save(tmp_path)
    assert (np.load(folder / "drops.npz")["greedy.users"] == result.arrays["greedy.users"]).all()
    own = {file: file.read_bytes() for file in folder.iterdir()}
    report.main([str(folder), "--only", ODD, "--rename", "greedy=Ref", f"{ODD}=Ours", "--column"])
    (row,) = read_results(folder / "selected")["results"]
    assert (row["scheduler"], row["reference"], row["best"]) == ("Ours", "Ref", "Ref")
    assert "\nOurs & $" in (folder / "selected/results.tex").read_text()
    pdf = (folder / "selected/sum_rate_column.pdf").read_bytes()
    assert b"/MediaBox [ 0 0 252 " in pdf and b"/FontFile2" in pdf
    for flags, reason in (
        (["--only", "greedy", "--output", str(folder)], "own results"),
        (["--only", "gredy"], "greedy"),
        (["--rename", f"{ODD}=greedy"], "same name"),
        (["--rename", "greedy"], "pairs"),
    ):
        assert reason in refused(report.main, [str(folder), *flags])
    assert own == {file: file.read_bytes() for file in own}
    with pytest.raises(InputError, match="holds the files of a run"):
        result.save(folder / "selected")
