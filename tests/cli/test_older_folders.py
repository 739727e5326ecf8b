"""Half-finished folders of every format, each from its release. Never regenerate them."""

import shutil
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import mmlearn
from mmlearn.cli import evaluate as evaluate_command
from mmlearn.cli import report, train
from mmlearn.cli.keys import target_of
from mmlearn.cli.launch import job_of
from mmlearn.policy.networks import PointerNetwork
from mmlearn.report.merging import aligned, merge
from mmlearn.runs.settings import RENAMED_TARGETS
from tests.helpers import FIXTURES, SMALL_OVERRIDES, gaussian, small_source

pytestmark = pytest.mark.usefixtures("no_plots")
OLD = FIXTURES / "format2"
SWEEP = [
    *("drops=4", "scheduler.names=[greedy_tuned,pointer]"),
    *("sweep.key=system.bits", "sweep.values=[1,3]"),
    "+variants={fair:['fairness=proportional','fairness.slots=3'],noisy:['csi=noisy']}",
]
TRAINER = {"max_steps": 4, "validate_every": 2, "validation_drops": 4, "drops_per_step": 2}


@pytest.fixture
def later_csi(monkeypatch):
    """A built-in class that has gained a field."""

    @dataclass(frozen=True, kw_only=True)
    class NoisyCSI(mmlearn.NoisyCSI):
        __module__ = mmlearn.NoisyCSI.__module__
        novelty: int = 7

    monkeypatch.setattr(mmlearn, "NoisyCSI", NoisyCSI)
    return NoisyCSI


def assert_ends_as_it_would_have(name, old=OLD):
    found = torch.load("run/checkpoints/last.ckpt", weights_only=True)["policy"]
    expected = torch.load(old / f"{name}_finished.pt", weights_only=True)
    # Checkpoints of format 3 hold these beside a UserNetwork's weights.
    found = {k: v for k, v in found.items() if k not in ("searched_offsets", "makes_a_forecast")}
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-9)


@pytest.mark.slow
def test_an_old_command_goes_on_with_its_saved_settings(evaluate, refused):
    shutil.copytree(OLD / "sweep", "run")
    for other in ("seed=1", "link=mcs", "settling_slots=null", "scheduler.names=[pointer]"):
        assert f"different run ({other.partition('=')[0]}" in refused(evaluate, *SWEEP, other)
    assert "drops was 4, and is now 6" in refused(evaluate, *SWEEP[1:])
    document = evaluate(*SWEEP)
    expected = mmlearn.read_results(OLD / "sweep_finished.json")["results"]
    rates = [row["mean_sum_rate"] for row in document["results"] if row["variant"] == "noisy"]
    then = [row["mean_sum_rate"] for row in expected if row["variant"] == "noisy"]
    assert document["complete"] and rates == pytest.approx(then, rel=1e-4)
    assert evaluate(*SWEEP) == document


@pytest.mark.slow
def test_a_sweep_of_format_1_is_run_again_since_the_shipped_weights_have_changed(evaluate):
    old = FIXTURES / "format1/sweeps"
    shutil.copytree(old / "default", "run")
    document = evaluate("drops=8", "sweep.key=system.snr_db", "sweep.values=[0,20]")
    saved = mmlearn.read_results(old / "default")["results"]
    assert mmlearn.read_results("run/replaced/0")["results"] == saved
    names = [row["scheduler"] for row in saved]
    assert [row["scheduler"] for row in document["results"]] == 2 * names
    expected, found = np.load(old / "default_second_point.npz"), np.load("run/points/001.npz")
    for key in ("random.sum_rate", "greedy.sum_rate", "swap.sum_rate"):
        np.testing.assert_allclose(found[key], expected[key], rtol=1e-4, err_msg=key)


def test_a_preset_that_has_changed_since_gives_way_but_another_preset_is_refused():
    shutil.copytree(FIXTURES / "format3/sweep", "run")
    own = [*SMALL_OVERRIDES, "drops=2", "sweep.values=[3,30]", "output_dir=run"]
    with pytest.warns(mmlearn.InputWarning, match="its saved csi._target_"):
        config = job_of("evaluate", ["experiment=mobility", *own]).config
    assert (config["csi"]["name"], config["reference"]) == ("sounded", "index_tuned")
    for other, key in (
        ("experiment=hearing", "plot.name"),
        ("csi=pilots", "csi"),
        ("slots=9", "slots"),
    ):
        with pytest.raises(mmlearn.InputError, match=rf"different run \({key}"):
            job_of("evaluate", ["experiment=mobility", *own, other])


def test_a_pool_that_now_gives_another_number_of_users_is_run_again(
    evaluate, monkeypatch, signal_at_second_point
):
    np.save("h.npy", gaussian(0, 210, 16))
    pool = ["channel=file", "channel.path=h.npy", "channel.axes=[user,antenna]", "drops=2"]
    sweep = [*pool, "scheduler=greedy", "sweep.key=system.bits", "sweep.values=[1,2]"]
    signal_at_second_point()
    # Format 1 took 200 users from such a pool, and had no run.json.
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        sizes = mmlearn.FileChannels.sizes
        patch.setattr(mmlearn.FileChannels, "sizes", lambda self: sizes(self) | {"users": 200})
        evaluate(*sweep, small=False)
    Path("run/run.json").unlink()
    (users,) = {row["system"]["users"] for row in evaluate(*sweep, small=False)["results"]}
    assert users != mmlearn.read_results("run/replaced/0")["results"][0]["system"]["users"] == 200


@pytest.mark.slow
def test_the_sweeps_of_all_formats_merge(monkeypatch):
    monkeypatch.setattr(report, "draw", lambda *arguments: None)
    sweeps = [FIXTURES / "format1/sweeps/default", *sorted(FIXTURES.glob("format*/sweep"))]
    report.main([*map(str, sweeps), "--output", "merged"])
    saved = [row for sweep in sweeps for row in mmlearn.read_results(sweep)["results"]]
    merged = mmlearn.read_results("merged")["results"]
    assert [row["mean_sum_rate"] for row in merged] == [row["mean_sum_rate"] for row in saved]


@pytest.mark.slow
@pytest.mark.parametrize("begun_in", [3, 4, 5, 6])
def test_a_sweep_goes_on_from_its_saved_config_with_todays_results_alone(begun_in):
    old = FIXTURES / f"format{begun_in}/sweep"
    shutil.copytree(old, "run")
    evaluate_command.main(["--config-path=run", "output_dir=run"])
    document, before = mmlearn.read_results("run"), mmlearn.read_results(old)
    assert document["complete"] and not before["complete"]
    assert document["config"]["settling_slots"] == before["config"]["settling_slots"]
    assert Path("run/config.yaml").read_bytes() == (old / "config.yaml").read_bytes()

    # The point that was saved is as a new folder has it. If it was not, it is still to be found.
    first = before["config"]["sweep"]["values"][:1]
    evaluate_command.main(["--config-path=run", f"sweep.values={first}", "output_dir=new"])
    for found, new in zip(
        document["results"], mmlearn.read_results("new")["results"], strict=False
    ):
        for key in (key for key in new.keys() & found.keys() if key.startswith("mean_")):
            assert found[key] == pytest.approx(new[key], rel=1e-4, abs=1e-6), key
    kept = mmlearn.read_results("run/replaced/0") if Path("run/replaced").exists() else document
    assert kept["results"][: len(before["results"])] == before["results"]


@pytest.mark.slow
def test_a_recipe_finishes_as_it_would_have():
    shutil.copytree(OLD / "recipe", "run")
    own = ["recipe=pointer", "policy.width=2", "precision=double", "references=[]"]
    trainer = [f"trainer.{k}={v}" for k, v in (TRAINER | {"validation_points": 1}).items()]
    train.main([*SMALL_OVERRIDES, *own, *trainer, "output_dir=run"])
    assert_ends_as_it_would_have("recipe")


def test_training_from_python_finishes_as_it_would_have(later_csi):
    def resume(csi):
        scenario = mmlearn.Scenario(small_source(mmlearn.ClusteredChannels()), csi)
        network = partial(PointerNetwork, width=2)
        mmlearn.train(network, scenario, output_dir="run", progress=False, **TRAINER)

    shutil.copytree(OLD / "python", "run")
    with pytest.raises(mmlearn.InputError, match="novelty was 7, and is now 8"):
        resume(later_csi(novelty=8))
    resume(later_csi())
    assert_ends_as_it_would_have("python")


def test_an_old_result_merges_at_the_default_of_a_newer_key(later_csi):
    def run(**csi):
        rows = [{"scheduler": "greedy", "variant": None, "point": {}}]
        return {"config": {"csi": {"_target_": "mmlearn.NoisyCSI", **csi}}, "results": rows}

    rows = merge(aligned({"old": run(), "new": run(novelty=8)}))
    assert [row["point"] for row in rows] == [{"csi.novelty": 7}, {"csi.novelty": 8}]


def test_the_private_names_in_stored_configs_lead_to_their_classes():
    for target in RENAMED_TARGETS:
        assert target_of("policy", {"_target_": target}).__name__ == target.rpartition(".")[2]
    with pytest.raises(mmlearn.InputError, match="hindsight has been removed"):
        target_of("loss", {"_target_": "mmlearn.training.hindsight.Hindsight"})
    with pytest.raises(mmlearn.InputError, match="hindsight has been removed"):
        job_of("train", ["policy=cell", "loss=hindsight"])


@pytest.mark.slow
def test_training_over_time_of_format_3_finishes_as_it_would_have():
    source = small_source(mmlearn.GeometricChannels(speed_kmh=30))
    parts = mmlearn.SoundedCSI(period=4), mmlearn.ProportionalFair()
    scenario = mmlearn.Scenario(source, *parts, link=mmlearn.MCSLink(), slots=6, settling_slots=0)
    shutil.copytree(FIXTURES / "format3/python", "run")
    options = {"loss": mmlearn.PPO(), "references": {}, "output_dir": "run", "progress": False}
    mmlearn.train(partial(PointerNetwork, width=2), scenario, **options, **TRAINER)
    assert_ends_as_it_would_have("python", FIXTURES / "format3")


def test_training_over_time_of_format_4_finishes_as_it_would_have():
    traffic = mmlearn.Packets(rate_mbps=900, per_second=4000, budget_ms=0.5)
    source = small_source(mmlearn.GeometricChannels(speed_kmh=30))
    shutil.copytree(FIXTURES / "format4/python", "run")
    options = {"loss": mmlearn.EpisodePPO(), "references": {}, "progress": False, **TRAINER}
    scenario = mmlearn.Scenario(source, traffic=traffic, slots=12, settling_slots=0)
    mmlearn.train(partial(mmlearn.PriorityNetwork, width=2), scenario, output_dir="run", **options)
    assert_ends_as_it_would_have("python", FIXTURES / "format4")


@pytest.mark.slow
def test_the_command_that_began_a_sweep_of_format_5_finishes_it(evaluate):
    shutil.copytree(FIXTURES / "format5/sweep", "run")
    cell = ["channel=sites", "channel.sites=1", "transmit=open_loop", "fairness=proportional"]
    link = ["link=robust", "link.harq_attempts=2", "precision=double"]
    sizes = ["slots=12", "drops=2", "tuning_drops=1", "sweep.key=system.bits", "sweep.values=[2,4]"]
    chosen = ["scheduler.names=[proportional_fair,held]", "reference=held"]
    document = evaluate(*cell, *link, *sizes, *chosen, "workers=1")
    assert document["complete"] and document["config"]["settling_slots"] == 0


def test_training_within_a_limit_of_format_5_finishes_as_it_would_have():
    source = small_source(mmlearn.GeometricChannels(speed_kmh=30))
    shutil.copytree(FIXTURES / "format5/python", "run")
    options = {"loss": mmlearn.EpisodePPO(), "references": {}, "progress": False, **TRAINER}
    scenario = mmlearn.Scenario(
        source, slots=6, settling_slots=0, objective="goodput", constraints={"user_energy": 1}
    )
    network = partial(mmlearn.PointerOverTime, width=2, powers=True)
    mmlearn.train(network, scenario, output_dir="run", **options)
    assert_ends_as_it_would_have("python", FIXTURES / "format5")


@pytest.mark.parametrize("names_the_folder", [False, True])
def test_a_training_of_format_6_goes_on_from_its_last_step(names_the_folder, capsys):
    shutil.copytree(FIXTURES / "format6/command", "run")
    own = ["policy.width=2", "precision=double", "references=[]", "fairness=proportional"]
    sizes = ["slots=4", "fairness.window=4", *(f"trainer.{k}={v}" for k, v in TRAINER.items())]
    command = ["--config-path=run"] if names_the_folder else [*SMALL_OVERRIDES, *own, *sizes]
    train.main([*command, "output_dir=run"])
    assert "from step 2" in capsys.readouterr().out
    assert_ends_as_it_would_have("command", FIXTURES / "format6")
