"""A sweep's table, in LaTeX and in the terminal, and its figure for one column."""

import re
import shutil
import subprocess

import pytest

from mmlearn.report.latex import latex_table
from mmlearn.report.plots import PlotSettings, build_figure
from mmlearn.report.styles import axis_label
from mmlearn.report.table import format_table

KEY = "air.blockage.loss_db"


def sweep(values, variants=(None,)):
    rows = []
    for variant in variants:
        for value in values:
            for name, lead in (("greedy", 0), ("mine", 2), ("css", -0.001)):
                row = {"scheduler": name, "variant": variant, "point": {KEY: value}}
                row |= {"mean_sum_rate": 50.0 - value + lead, "ci95": 0.1, "best": "mine"}
                row |= {"mean_difference": float(lead), "difference_ci95": 0.05}
                row |= {"mean_shortfall": lead - 2.0, "shortfall_ci95": 0.05, "reference": "greedy"}
                rows.append(row | {"parameters": {"css": {"epsilon": value}}.get(name, {})})
    return rows


def test_it_has_a_line_for_each_scheduler_and_a_column_for_each_value():
    table = latex_table(sweep([1, 4, 9]))
    lines = [line for line in table.splitlines() if line.endswith("\\\\")]
    assert lines[:4] == [
        r"Scheduler & $1$ & $4$ & $9$ \\",
        r"\multicolumn{4}{@{}l}{\textit{Sum rate (bit/s/Hz)}} \\",
        r"Greedy & $49.00 \pm 0.10$ & $46.00 \pm 0.10$ & $41.00 \pm 0.10$ \\",
        "mine" + "".join(rf" & {{\boldmath${x}.00 \pm 0.10$}}" for x in (51, 48, 43)) + r" \\",
    ]
    assert "vs Greedy (bit/s/Hz)" in lines[5] and len(lines) == 8
    assert "Blockage loss (dB)" in table and "-0.00" not in table and "one column" in table


def test_a_missing_point_leaves_its_own_cell_empty():
    rows = [r for r in sweep([1, 4, 9]) if (r["scheduler"], r["point"][KEY]) != ("greedy", 4)]
    assert r"Greedy & $49.00 \pm 0.10$ &  & $41.00 \pm 0.10$ \\" in latex_table(rows)


def test_values_that_would_not_fit_the_page_go_on_in_a_further_block():
    table = latex_table(sweep(range(14), ["ZF", "MMSE"]))
    headings = [re.findall(r"\d+", x) for x in table.splitlines() if x.startswith("Scheduler")]
    assert headings == [[*map(str, range(7))], [*map(str, range(7, 14))]]
    assert "two columns" in table and table.count("(bit/s/Hz): MMSE") == 4


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="it needs LaTeX")
@pytest.mark.parametrize("count", [3, 5, 30])
def test_latex_finds_it_as_narrow_as_its_first_line_says(count, tmp_path):
    table = latex_table(sweep(range(count)))
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}\footnotesize"
    measure = r"\typeout{width=\the\wd0}\end{document}"
    (tmp_path / "a.tex").write_text(f"{preamble}\\setbox0=\\hbox{{%\n{table}}}{measure}")
    log = subprocess.check_output(["pdflatex", "-halt-on-error", "a"], cwd=tmp_path, text=True)
    width = float(re.search(r"width=([\d.]+)pt", log)[1])
    assert width <= (252 if "one column" in table else 516)


@pytest.mark.parametrize(
    ("key", "label"),
    [
        ("csi.error_db", "Estimation error (dB)"),
        ("system.irc_samples", "IRC samples"),
        ("x_m", "X (m)"),
    ],
)
def test_a_key_is_put_into_words_with_its_unit(key, label):
    assert axis_label(key) == label


def test_the_terminal_leaves_each_point_s_parameters_to_the_files():
    assert "css: epsilon=1" in format_table(sweep([1]))
    text = format_table(sweep([1, 4, 9]))
    assert "epsilon" not in text and "css: by point, in results.csv" in text


def test_a_column_has_one_subplot_unless_more_are_named_and_a_user_s_line_hides_no_rival():
    def drawn(*figures):
        return build_figure(sweep([1, 4, 9]), PlotSettings(figures=figures), column=True)

    figure = drawn("sum_rate", "shortfall")
    assert len(figure.axes) == 1 and figure.get_figheight() < 3
    greedy, mine, _ = figure.axes[0].lines
    assert mine.get_zorder() < greedy.get_zorder()
    assert len(drawn("sum_rate", "difference").axes) == 2
