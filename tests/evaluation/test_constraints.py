"""A limit on a metric holds for the table, for tuning, for training and for best.ckpt."""

import csv
from dataclasses import replace
from functools import partial

import pytest
import torch
from lightning import Callback
from lightning.pytorch.loggers import CSVLogger

import mmlearn
from baselines import Greedy, Index
from mmlearn import InputError, InputWarning, Scenario, compare
from mmlearn.policy.checkpoint import read_checkpoint
from mmlearn.report.latex import latex_table
from mmlearn.training.multipliers import Multipliers
from tests.helpers import ROOT, small_source

SOURCE = small_source(precision="single")
# With greedy's first n users at full power, user_energy is 1.1 n.
LIMITED = Scenario(SOURCE, constraints={"user_energy": 2.5})


class First(mmlearn.Scheduler):
    def __init__(self, count=None):
        self.count = count

    def tuning_grid(self, drops, system):
        return {} if self.count else {"count": [4, 1, 3, 2, 4, 3]}

    def schedule(self, drops, system):
        users = Greedy()(drops, system)
        users[:, self.count :] = -1
        return users


RIVALS = {str(count): First(count) for count in (1, 2, 3)}


def test_a_row_that_misses_a_limit_is_marked_and_is_not_the_best():
    result = compare(RIVALS, LIMITED, drops=8)
    assert [row["feasible"] for row in result.rows] == [True, True, False]
    assert {row["best"] for row in result.rows} == {"2"} and not result.notes
    assert "feasible" in str(result) and "user energy" in str(result)
    lines = latex_table(result.rows).splitlines()[-5:-2]
    assert [("boldmath" in x, "dagger" in x) for x in lines] == [(0, 0), (1, 0), (0, 1)]
    free = compare(RIVALS, replace(LIMITED, constraints={}), drops=8).rows[0]
    assert free["best"] == "3" and "feasible" not in free


@pytest.mark.parametrize("kind", ["means", "tradeoff"])
def test_a_plot_strikes_out_that_row_and_draws_the_limit(kind):
    result = compare(RIVALS, LIMITED, drops=8)
    figure = result.plot(["user_energy", "sum_rate"], kind=kind)
    lines = figure.axes[0].lines
    (struck,) = (line for line in lines if line.get_marker() == (2, 2, -45))
    assert struck.get_xdata() == pytest.approx([3.3]) and lines[-1].get_xdata() == [2.5, 2.5]
    entries = [text.get_text() for text in figure.legends[0].get_texts()]
    assert entries[-2:] == ["Misses a constraint", "The limit"]
    if kind == "tradeoff":
        assert struck.get_ydata() == pytest.approx([result.rows[2]["mean_sum_rate"]])


def test_the_price_follows_the_validated_level_and_not_that_of_the_episodes():
    def factor(validated, share_done):
        multipliers = Multipliers(LIMITED.constrained_metrics)
        multipliers.learn([3], share_done=0)
        multipliers.calibrate([validated], share_done)
        multipliers.learn([3], share_done)
        return multipliers.log_factors.item()

    assert factor(2.75, 0.5) == pytest.approx(0.04) == -factor(2.25, 0.5)
    assert factor(2.25, 0.3) == pytest.approx(0.08)


@pytest.mark.parametrize(("level", "log_factor"), [(3, 0), (2, -1.5)])
def test_a_limit_that_the_untrained_policy_meets_starts_at_a_low_price(level, log_factor):
    multipliers = Multipliers(LIMITED.constrained_metrics)
    for share_done in (0, 0.1):
        multipliers.learn([level], share_done)
    assert multipliers.log_factors.item() == log_factor


def test_a_limit_is_in_the_metrics_own_direction_and_a_note_says_when_it_is_unsure():
    rate = compare(RIVALS, LIMITED, drops=8).rows[1]["mean_sum_rate"]
    scenario = Scenario(SOURCE, objective="user_energy", constraints={"sum_rate": rate - 0.01})
    result = compare(RIVALS, scenario, drops=8)
    assert [row["feasible"] for row in result.rows] == [False, True, True]
    assert result.rows[0]["best"] == "2"
    (note,) = result.notes
    assert note.startswith("2: these drops do not settle whether it has sum_rate at least")


def test_if_nobody_meets_the_limits_the_nearest_is_best_and_a_note_says_so():
    result = compare(RIVALS, replace(LIMITED, constraints={"user_energy": 1}), drops=8)
    assert result.rows[0]["best"] == "1"
    assert result.notes[0].startswith("No scheduler has user_energy at most 1.")


@pytest.mark.parametrize("limit, count", [(9, 4), (3.4, 3), (2.5, 2), (0.5, 1)])
def test_tuning_takes_the_best_setting_that_meets_the_limit(limit, count):
    scenario = replace(LIMITED, constraints={"user_energy": limit})
    (row,) = compare({"a": First()}, scenario, drops=2, tuning_drops=32).rows
    assert row["parameters"]["count"] == count


def test_a_limit_on_energy_makes_the_index_lower_its_powers():
    (row,) = compare({"index": Index()}, LIMITED, drops=32, tuning_drops=32).rows
    (two,) = compare({"two": First(2)}, LIMITED, drops=32).rows
    assert row["mean_scheduled"] > 2 and row["feasible"]
    assert row["mean_sum_rate"] > two["mean_sum_rate"]


@pytest.mark.parametrize(
    "constraints, message",
    [
        (["late_share"], "must give each metric's limit"),
        ({"late_shar": 0.01}, "late_share"),
        ({"late_share": "1%"}, "constraints.late_share"),
        ({"late_share": float("nan")}, "constraints.late_share"),
        ({"late_share": 1}, "0.01 for 1%"),
        ({"satisfied_share": 95}, "0.01 for 1%"),
    ],
)
def test_a_bad_limit_is_refused(constraints, message):
    with pytest.raises(InputError, match=message):
        Scenario(SOURCE, traffic=mmlearn.Packets(), slots=20, constraints=constraints)


def test_the_command_takes_limits_and_finds_the_file_of_a_limited_metric(evaluate):
    keys = ["--config-dir", str(ROOT / "examples/conf"), "slots=20", "settling_slots=0"]
    keys += ["scheduler.names=[greedy,round_robin]", "+constraints.age_of_information=1.5"]
    greedy, turns = evaluate(*keys)["results"]
    assert (greedy["feasible"], turns["feasible"], turns["best"]) == (False, True, "round_robin")
    assert turns["constraints"] == {"age_of_information": 1.5}


def trained(scenario, folder, steps, **options):
    usual = {"loss": mmlearn.EpisodePPO(epochs=2, parts=2), "references": {}, "progress": False}
    sizes = {"drops_per_step": 64, "validate_every": 2, "learning_rate": 0.01}
    network = partial(mmlearn.PointerOverTime, width=16, powers=True)
    options = usual | sizes | options
    return mmlearn.train(network, scenario, output_dir=folder, max_steps=steps, **options)


@pytest.mark.slow
def test_training_learns_a_price_that_keeps_the_limit_and_another_logger_sees_it(tmp_path):
    scenario = replace(LIMITED, slots=4, settling_slots=0, constraints={"user_energy": 1.5})
    logger = CSVLogger(tmp_path / "csv", name="", version="")
    rivals = {
        "limited": trained(scenario, tmp_path / "a", 40, loggers=[logger]),
        "free": trained(replace(scenario, constraints={}), tmp_path / "b", 8),
        "one": First(1),
    }
    limited, free, one = compare(rivals, scenario, drops=32).rows
    assert 1.1 < limited["mean_user_energy"] < 1.6 < 3 < free["mean_user_energy"]
    assert limited["mean_sum_rate"] > 1.5 * one["mean_sum_rate"]

    with (tmp_path / "csv/metrics.csv").open() as file:
        lines = list(csv.DictReader(file))
    assert len({line["train/multiplier/user_energy"] for line in lines}) > 5
    validated = [line for line in lines if line["validation/sum_rate/PointerOverTime"]]
    feasible = [
        line for line in validated if float(line["validation/user_energy/PointerOverTime"]) <= 1.5
    ]
    best = max(feasible, key=lambda line: float(line["validation/sum_rate/PointerOverTime"]))
    assert read_checkpoint(rivals["limited"].checkpoint)["training"]["step"] == int(best["step"])
    assert best is not max(
        validated, key=lambda line: float(line["validation/sum_rate/PointerOverTime"])
    )


@pytest.mark.slow
def test_the_price_is_resumed_and_a_limit_that_no_checkpoint_meets_is_told(tmp_path):
    class Interrupt(Callback):
        def on_train_batch_start(self, trainer, module, *_):
            if module.steps_done == 3:
                raise KeyboardInterrupt

    scenario = replace(LIMITED, slots=3, settling_slots=0, constraints={"sum_rate": 500})
    with pytest.raises(KeyboardInterrupt):
        trained(scenario, tmp_path / "a", 4, drops_per_step=4, callbacks=[Interrupt()])
    states = []
    for folder in "ab":
        with pytest.warns(InputWarning, match="no checkpoint met every constraint"):
            trained(scenario, tmp_path / folder, 4, drops_per_step=4)
        states.append(read_checkpoint(tmp_path / folder / "checkpoints/last.ckpt")["state_dict"])
    torch.testing.assert_close(*states, rtol=0, atol=0)
    assert states[0]["multipliers.log_factors"].item() == pytest.approx(3 * 0.4 * 0.2)


def test_training_refuses_a_limit_that_no_slot_can_be_charged_for(tmp_path):
    limits = {"delay_p95_ms": 1}
    scenario = Scenario(
        SOURCE, traffic=mmlearn.Packets(), slots=20, settling_slots=0, constraints=limits
    )
    with pytest.raises(InputError, match=r"constraints\.delay_p95_ms is known only at the end"):
        trained(scenario, tmp_path, 1)
