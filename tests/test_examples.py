"""The examples, and every Python block of the README and the docs."""

import re
import subprocess
import sys

import numpy as np
import pytest
from scipy.io import savemat

from mmlearn import read_results
from tests.helpers import ROOT, gaussian, small_source

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)


def anchors(page):
    """Those of its headings, as GitHub makes them."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.M)
    titles = (re.sub(r"\]\(.*?\)", "", heading).lower() for heading in headings)
    return {re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles}


BLOCKS = [
    pytest.param(code, id=f"{page.stem}-{index}")
    for page in PAGES
    if page != TUTORIAL
    for index, code in enumerate(python_blocks(page))
]


@pytest.mark.parametrize("code", BLOCKS)
def test_a_python_block_runs_and_prints_numbers(code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    savemat("H.mat", {"H": gaussian(0, 16, 16, 10)})
    exec(code, {"__name__": "example"})
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed) and "nan" not in printed


def test_the_tutorial_runs_in_order(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for code in python_blocks(TUTORIAL):
        exec(code, names)
    rows = read_results("runs/table")["results"]
    gap = {row["scheduler"]: -row["mean_difference"] for row in rows}
    assert 0 < gap["PairNet"] < gap["css"] < gap["strongest"]
    assert "PairNet" in (tmp_path / "runs/table/results.tex").read_text("utf-8")
    rows = read_results("runs/age_table")["results"]
    age = {row["scheduler"]: row["mean_age_of_information"] for row in rows}
    assert 1.5 <= age["network"] < age["round_robin"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!http)([^)]+)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_a_scheduler_from_outside_joins_the_comparison(evaluate, tmp_path):
    chosen = ["scheduler.names=[greedy]", "scheduler.extra=[strongest]"]
    rows = evaluate("--config-dir", str(ROOT / "examples/conf"), *chosen)["results"]
    assert [row["scheduler"] for row in rows] == ["greedy", "strongest"]
    energy = np.linalg.norm(small_source().draw(range(6)).channel, axis=-1)
    assert (
        np.load(tmp_path / "run/drops.npz")["strongest.users"] == np.argsort(-energy)[:, :4]
    ).all()


def test_every_scheduler_runs_on_sionnas_umi_channels(tmp_path):
    pytest.importorskip("sionna.phy")
    subprocess.run([sys.executable, ROOT / "examples/sionna_umi.py", tmp_path, "8"], check=True)
    rates = {row["scheduler"]: row["mean_sum_rate"] for row in read_results(tmp_path)["results"]}
    assert len(rates) == 12 and min(rates["greedy"], rates["pointer"]) > rates["random"]
