"""A user's own metric, and any metric as the objective."""

import re
from dataclasses import replace
from functools import partial

import lightning
import numpy as np
import pytest
import torch

import mmlearn
from baselines import Greedy, Index, RoundRobin
from examples.age import Age
from mmlearn import Cell, InputError, MCSLink, Metric, Prioritised, Scenario, Scheduler, compare
from mmlearn.cli import report
from mmlearn.policy.networks import PointerNetwork
from mmlearn.report.plots import PlotSettings, build_figure
from tests.helpers import ROOT, small_source

AGED = Scenario(small_source(), slots=20, settling_slots=5, metrics=[Age()])
BY_AGE = replace(AGED, objective="age_of_information")
FRAMES = mmlearn.Frames(rate_mbps=15, budget_ms=1, per_second=900)
QUEUED = Scenario(
    small_source(bandwidth_hz=2e7, subcarriers=2),
    mmlearn.NoisyCSI(),
    link=MCSLink(step_db=0.3),
    traffic=FRAMES,
    slots=30,
    settling_slots=5,
)


class WorstAge(Age):
    name, keeps_slots = "age_p90", True

    def over_slots(self, totals):
        return totals.each_slot.quantile(0.9, 0)


class Oldest(Scheduler):
    needs = ("information_age",)

    def __init__(self, sign=None):
        self.sign = sign

    def tuning_grid(self, drops, system):
        return {"sign": [-1, 1]} if self.sign is None else {}

    def schedule(self, drops, system):
        return (self.sign * drops.information_age).argsort(descending=True, stable=True)[:, :4]


def literal_ages(users):
    """[drops, slots]: the mean age after each slot, where every block gets through."""
    ages, means = np.zeros((len(users), 14)), []
    for slot in users.transpose(1, 0, 2):
        ages += 1
        np.put_along_axis(ages, slot, 0, 1)
        means.append(ages.mean(1))
    return np.stack(means, 1)


def test_a_metric_is_the_mean_or_the_percentile_over_the_counted_slots():
    class Worst(WorstAge):
        offered_fields = Metric.offered_fields

    scenario = replace(AGED, metrics=[Age(), Worst()])
    arrays = compare({"greedy": Greedy(), "turns": RoundRobin()}, scenario, drops=3).arrays
    for name in ("greedy", "turns"):
        ages = literal_ages(arrays[f"{name}.users"])[:, 5:]
        assert arrays[f"{name}.age_of_information"] == pytest.approx(ages.mean(1))
        assert arrays[f"{name}.age_p90"] == pytest.approx(np.quantile(ages, 0.9, 1))


def test_the_objective_ranks_and_tunes_in_its_own_direction():
    rivals = {"greedy": Greedy(), "oldest": Oldest(), "index": Index(backoff_db=0)}
    greedy, oldest, index = compare(rivals, BY_AGE, drops=3).rows
    assert oldest["parameters"] == {"sign": 1} and greedy["best"] == "oldest"
    assert greedy["mean_shortfall"] > 0 and index["parameters"]["fairness"] > 0
    assert compare(rivals, AGED, drops=3).rows[0]["best"] != "oldest"


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in QUEUED.all_metrics if n != "satisfied_share"])
def test_every_built_in_metric_can_rank(name):
    rivals = {"turns": RoundRobin(), "mlwdf": Prioritised(Greedy(), "mlwdf")}
    result = compare(rivals, replace(QUEUED, objective=name), drops=2)
    means = {row["scheduler"]: row[f"mean_{name}"] for row in result.rows}
    best = min if re.match("late|delay|block_error|user_energy", name) else max
    assert means[result.rows[0]["best"]] == best(means.values())
    assert "vs best" in str(result)


@pytest.mark.slow
@pytest.mark.renders
def test_a_metric_gets_a_column_a_subplot_and_a_place_in_latex_from_a_yaml_file(evaluate, tmp_path):
    own = ["--config-dir", str(ROOT / "examples/conf"), "scheduler.names=[greedy,round_robin]"]
    listed = evaluate(*own, "slots=8", "metrics=[age_of_information]")["results"]
    assert listed[0]["objective"] == "sum_rate" and listed[0]["age_of_information_ci95"] > 0
    labels = [
        axes.get_xlabel()
        for axes in build_figure(listed, PlotSettings(figures=["sum_rate", "shortfall"])).axes
    ]
    assert labels[1] == "Age of Information (slots)"
    assert r"Age of\\Information" in (tmp_path / "run/results.tex").read_text()
    assert "mean_age_of_information" in (tmp_path / "run/results.csv").read_text()

    ranked = evaluate(*own, "slots=8", "objective=age_of_information", folder="ranked")["results"]
    assert ranked[0]["best"] == "round_robin"
    report.main([str(tmp_path / "ranked"), "--figures", "age_of_information"])
    assert (tmp_path / "ranked/age_of_information.png").exists()


def test_a_label_stays_text_and_the_objectives_column_stays_when_its_rows_are_alike(tmp_path):
    class Odd(Metric):
        name, label, unit = "odd", "$ & _x", "{0}"

        def in_slot(self, outcome, memory):
            return torch.ones(len(outcome.users))

    scenario = Scenario(small_source(), metrics=[Odd()], objective="odd")
    result = compare({"greedy": Greedy(), "turns": RoundRobin()}, scenario, drops=2)
    assert "$ & _x ({0})" in str(result).splitlines()[0]
    assert r"\$ \& \_x" in (result.save(tmp_path) / "results.tex").read_text()


def metric(**members):
    members = {"in_slot": lambda self, outcome, memory: outcome.delivered.sum(1), **members}
    return type("Mine", (Metric,), members)()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"objective": "sum_rat"}, "Did you mean sum_rate"),
        ({"metrics": [Age]}, "instances of mmlearn.Metric"),
        ({"metrics": [metric(name="sum_rate")]}, "is taken"),
        ({"metrics": [metric(name="users")]}, "is taken"),
        ({"metrics": [metric(name="a.b")]}, "letters, digits"),
        ({"metrics": [metric(in_slot=lambda s, o, m: o.delivered)]}, r"each drop, here \[3\]"),
        ({"metrics": [metric(in_slot=lambda s, o, m: o.discarded.sum(1) / 0)]}, "Mine is NaN"),
        ({"metrics": [metric(in_slot=lambda s, o, m: None)]}, "returned None"),
        ({"metrics": [metric(over_slots=lambda s, t: t.each_slot[0])]}, "keeps_slots"),
    ],
)
def test_a_bad_metric_is_named(options, message):
    with pytest.raises(InputError, match=message):
        compare({"g": Greedy()}, Scenario(small_source(), **options), drops=2)


def test_what_was_not_given_follows_a_changed_scenario_and_what_was_given_stays():
    fair = Scenario(small_source(), fairness=mmlearn.ProportionalFair(slots=50))
    assert replace(fair, fairness=mmlearn.SumRate()).slots == 1
    assert replace(fair, fairness=mmlearn.SumRate()).objective == "sum_rate"
    other = Scenario(small_source(), slots=fair.slots, objective=fair.objective)
    assert other.slots == 50 and replace(other, link=MCSLink()).objective == "sum_log_throughput"


def train(scenario, folder, **options):
    sizes = {"max_steps": 6, "validate_every": 1, "drops_per_step": 2, "samples": 2}
    network = partial(PointerNetwork, width=2)
    options |= {"references": {}, "progress": False, "validation_drops": 2, "learning_rate": 1.0}
    mmlearn.train(network, scenario, output_dir=folder, **sizes, **options)
    return torch.load(folder / "checkpoints/best.ckpt", weights_only=True)["training"]


def test_the_objective_rewards_each_slot_by_its_own_part():
    env = mmlearn.CellEnv(BY_AGE)
    env.reset(seed=0)
    steps = [env.step(np.zeros(28)) for _ in range(20)]
    assert [step[1] for step in steps[:5]] == [0] * 5 and max(step[1] for step in steps[5:]) < 0
    assert sum(step[1] for step in steps) == pytest.approx(-steps[-1][4]["age_of_information"])


def test_the_objective_picks_the_checkpoint_in_its_own_direction(tmp_path):
    seen = []

    class Watch(lightning.Callback):
        def on_validation_end(self, trainer, module):
            seen.append(module.validation_rate)

    best = train(replace(BY_AGE, slots=8), tmp_path, callbacks=[Watch()])
    assert best["validation_rate"] == min(seen) < max(seen)


def test_a_metric_that_gives_no_reward_in_a_slot_says_so_before_training(tmp_path):
    scenario = replace(AGED, slots=8, metrics=[WorstAge()], objective="age_p90")
    for start in (lambda: train(scenario, tmp_path / "a"), lambda: mmlearn.CellEnv(scenario)):
        with pytest.raises(InputError, match="cannot give a reward in each slot"):
            start()
    assert not (tmp_path / "a").exists()
    best = train(scenario, tmp_path / "b", reward=lambda batch, users: batch.rates(users).sum(-1))
    assert 0 < best["validation_rate"] < 8


def test_the_users_goodputs_and_the_trace_add_up_to_the_goodput(tmp_path):
    result = compare({"a": RoundRobin(), "b": Greedy()}, QUEUED, drops=3, trace=True)
    blocks, symbols = result.blocks(), QUEUED.source.system.symbols_a_slot
    for name in "ab":
        goodputs = result.arrays[f"{name}.user_goodput"]
        assert goodputs.sum(1) == pytest.approx(result.arrays[f"{name}.goodput"])
        own = blocks[(blocks.scheduler == name) & blocks.counts]
        by_user = np.zeros((3, 14))
        np.add.at(by_user, (own["drop"], own.user), own.delivered_bits / symbols / 25)
        assert by_user == pytest.approx(goodputs)
        errors = own.groupby("drop").failed.mean().to_numpy()
        assert errors == pytest.approx(result.arrays[f"{name}.block_error_rate"])
    assert (blocks.delivered_bits <= blocks.backlog_bits + 1e-6).all()
    assert blocks.mcs.between(0, 27).all() and blocks.mcs.corr(blocks.sinr_db) > 0.5
    assert mmlearn.read_blocks(result.save(tmp_path)).equals(blocks)
    (line, _) = result.plot(kind="goodput_cdf").axes[0].lines
    assert line.get_xdata()[-1] == pytest.approx(result.arrays["a.user_goodput"].max(), abs=1e-5)


def test_the_trace_is_kept_only_on_request():
    result = compare({"a": RoundRobin()}, QUEUED, drops=2)
    with pytest.raises(InputError, match="trace=True"):
        result.blocks()


def test_a_fairness_class_of_a_users_keeps_its_own_figures():
    class MaxMin(mmlearn.ProportionalFair):
        objective = "least"

        def figures(self, throughput):
            return {"least": throughput.amin(-1)}

    cell = Cell(Scenario(small_source(), fairness=MaxMin(slots=9)))
    known = cell.reset()
    while not cell.done:
        known, _ = cell.step(RoundRobin()(known, cell.system))
    assert 0 < cell.figures()["least"] == cell.user_goodputs().min()


def test_a_mistyped_reference_is_refused_and_an_absent_one_is_noted():
    rivals, scenario = {"greedy": Greedy(), "turns": RoundRobin()}, Scenario(small_source())
    with pytest.raises(InputError, match="Did you mean greedy"):
        compare(rivals, scenario, drops=2, reference="gredy")
    assert "No row is named css" in compare(rivals, scenario, drops=2, reference="css").notes[0]


def test_the_speed_plot_marks_the_systems_slot():
    result = compare({"g": Greedy()}, Scenario(small_source(slot_us=500)), drops=2, timed_drops=2)
    figure = result.plot(kind="speed")
    assert figure.axes[0].lines[-1].get_xdata()[0] == 0.5
    assert "One slot, 500 µs" in [text.get_text() for text in figure.legends[0].texts]
