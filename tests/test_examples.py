"""The examples, and every Python block of the README and the docs."""

import re
import subprocess
import sys
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.io import savemat

import mmlearn
from baselines import Greedy
from mmlearn import read_results
from mmlearn.phy import take_users, user_rates
from tests.helpers import ROOT, gaussian, small_source

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"
BRIEF = {"max_steps": 20, "references": {}, "progress": False}


def python_blocks(page, tag="python"):
    """A `python` block is a whole program, and a `py` block is a fragment."""
    return re.findall(rf"```{tag}\n(.*?)```", page.read_text("utf-8"), re.S)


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


@pytest.mark.slow
@pytest.mark.filterwarnings("error:the run has not settled")
@pytest.mark.parametrize("code", BLOCKS)
def test_a_python_block_runs_and_prints_numbers(code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    savemat("H.mat", {"H": gaussian(0, 16, 16, 10)})
    exec(code, {"__name__": "example"})
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed) and "nan" not in printed


def with_fragments(name, tmp_path, monkeypatch):
    """The names that a page defines in its `py` blocks, which build on its first `python` one."""
    monkeypatch.chdir(tmp_path)
    page, names = ROOT / "docs" / f"{name}.md", {"__name__": "example", "mmlearn": mmlearn}
    for code in [*python_blocks(page)[:1], *python_blocks(page, "py")]:
        exec(code, names)
    return SimpleNamespace(**names)


def test_each_page_with_a_py_block_has_a_test_below():
    pages = [page.stem for page in PAGES if python_blocks(page, "py")]
    assert pages == ["evaluating", "metrics", "networks", "schedulers"]


def test_the_metrics_that_are_no_means_give_the_percentile_and_the_peak(tmp_path, monkeypatch):
    page = with_fragments("metrics", tmp_path, monkeypatch)
    cold = replace(page.scenario, settling_slots=0)
    peak = replace(cold, metrics=[page.PeakAge()], objective="peak_age")
    result, of_peak = (mmlearn.compare({"random": page.Random()}, s, drops=2) for s in (cold, peak))
    ages, each_slot = np.zeros((2, 16)), []
    for users in result.arrays["random.users"].reshape(2, 50, 4).swapaxes(0, 1):
        ages += 1
        np.put_along_axis(ages, users, 0, axis=1)
        each_slot.append(ages.copy())
    assert result.rows[0]["mean_age_p95"] == pytest.approx(np.quantile(each_slot, 0.95))
    assert of_peak.rows[0]["mean_peak_age"] == pytest.approx(np.mean(each_slot, 2).max(0).mean())


@pytest.mark.slow
def test_the_loss_and_the_reward_of_the_manual_raise_the_weakest_rate(tmp_path, monkeypatch):
    page = with_fragments("networks", tmp_path, monkeypatch)
    source, weakest = page.scenario.source, []
    drops, system = source.draw(range(200)), source.system
    for rate in (0.0, 0.1):
        own = {"loss": page.Plain(), "reward": page.weakest, "learning_rate": rate}
        trained = mmlearn.train(page.Mine, page.scenario, output_dir=str(rate), **own, **BRIEF)
        channel = take_users(drops.channel, trained(drops, system))
        weakest.append(user_rates(channel, system.snr, system.distortion).amin(-1).mean())
    assert weakest[1] > 1.1 * weakest[0]


@pytest.mark.slow
def test_the_episode_loss_of_the_manual_learns_a_margin_for_stale_channels(tmp_path, monkeypatch):
    page = with_fragments("networks", tmp_path, monkeypatch)
    source = small_source(mmlearn.GeometricChannels(speed_kmh=30))
    scenario = mmlearn.Scenario(
        source, mmlearn.SoundedCSI(), link=mmlearn.MCSLink(), slots=6, settling_slots=0
    )
    own = {"loss": page.Nudge(), "learning_rate": 0.1}
    trained = mmlearn.train(page.Strongest, scenario, output_dir="nudged", **own, **BRIEF)
    assert trained.network.margin > 0.2


def test_the_manual_reads_a_run_s_files(evaluate, tmp_path, monkeypatch, capsys):
    (row,) = evaluate("scheduler=greedy", folder="runs/first")["results"]
    capsys.readouterr()
    with_fragments("evaluating", tmp_path, monkeypatch)
    source = small_source(precision="single")
    users = Greedy()(source.draw([0]), source.system)[0].numpy()
    assert capsys.readouterr().out == f"greedy {row['mean_sum_rate']} {row['ci95']}\n{users}\n"


def test_the_grid_of_the_manual_is_searched_past_the_end_of_its_list():
    names = {"mmlearn": mmlearn}
    exec(*python_blocks(ROOT / "docs/schedulers.md", "py"), names)

    @dataclass
    class Windowed(mmlearn.Scheduler):
        """Greedy among the first users, of whom a longer window shows it more."""

        window: int | None = None
        exponent: float | None = None
        offset: float | None = None
        tuning_grid = names["tuning_grid"]

        def schedule(self, drops, system):
            seen = drops.channel[:, : 4 + self.window // 10]
            return Greedy()(mmlearn.Drops(channel=seen), replace(system, users=seen.shape[1]))

    scenario = mmlearn.Scenario(small_source())
    (row,) = mmlearn.compare({"mine": Windowed()}, scenario, drops=2, tuning_drops=32).rows
    assert row["parameters"]["window"] > 40


@pytest.mark.slow
@pytest.mark.filterwarnings("error:the run has not settled")
def test_the_tutorial_runs_in_order(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for code in python_blocks(TUTORIAL):
        exec(code, names)
    rows = read_results("runs/table")["results"]
    gap = {row["scheduler"]: -row["mean_difference"] for row in rows}
    assert 0 < gap["PairNet"] < gap["css"] < gap["strongest"]
    assert "PairNet" in (tmp_path / "runs/table/results.tex").read_text("utf-8")
    longest, index, network = read_results("runs/sensors")["results"]
    assert 1 <= network["mean_silence"] < min(index["mean_silence"], longest["mean_silence"])
    assert network["seeds"] == 3 and all(row["feasible"] for row in (longest, index, network))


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
