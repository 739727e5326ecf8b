"""Half-finished folders of formats 2 to 5, each from its release. Never regenerate them."""

import shutil
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pytest
import torch
import yaml

import mmlearn
from mmlearn.cli import configs, train
from mmlearn.cli import evaluate as evaluate_command
from mmlearn.cli.keys import target_of
from mmlearn.compat.configs import frozen_folder
from mmlearn.compat.results import aligned
from mmlearn.policy.networks import PointerNetwork
from mmlearn.report.merging import merge
from mmlearn.report.results import leaves
from mmlearn.runs.folder import FORMAT
from tests.helpers import FIXTURES, ROOT, SMALL_OVERRIDES, small_source

pytestmark = pytest.mark.usefixtures("no_plots")
OLD = FIXTURES / "format2"
SWEEP = [
    *("drops=4", "scheduler.names=[greedy_tuned,pointer]"),
    *("sweep.key=system.bits", "sweep.values=[1,3]"),
    "+variants={fair:['fairness=proportional','fairness.slots=3'],noisy:['csi=noisy']}",
]
TRAINER = {"max_steps": 4, "validate_every": 2, "validation_drops": 4, "drops_per_step": 2}


@pytest.fixture
def later_configs(tmp_path, monkeypatch):
    """The config files of a release with new keys, and with another recipe."""
    folder = shutil.copytree(ROOT / "conf", tmp_path / "later")
    for name, text in {
        "common": "novelty: 7",
        "scheduler/pointer": "denoise: null",
        "csi/noisy": "novelty: 7",
        "recipe/pointer": "seed: 5",
    }.items():
        with (folder / f"{name}.yaml").open("a") as file:
            file.write(f"\n{text}\n")
    monkeypatch.setattr(configs, "config_folder", lambda: folder)
    configs.package_defaults.cache_clear()
    yield
    configs.package_defaults.cache_clear()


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
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-9)


@pytest.mark.slow
def test_an_old_command_keeps_its_defaults(evaluate, refused, later_configs):
    shutil.copytree(OLD / "sweep", "run")
    assert "seed was 0" in refused(evaluate, *SWEEP, "seed=1")
    assert "earlier release" in refused(evaluate, *SWEEP, "novelty=8")
    document = evaluate(*SWEEP)
    expected = mmlearn.read_results(OLD / "sweep_finished.json")["results"]
    rates = [row["mean_sum_rate"] for row in document["results"] if row["variant"] == "noisy"]
    then = [row["mean_sum_rate"] for row in expected if row["variant"] == "noisy"]
    assert document["complete"] and rates == pytest.approx(then, rel=1e-4)
    assert evaluate(*SWEEP) == document


@pytest.mark.slow
@pytest.mark.parametrize("begun_in", [3, 4, 5])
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
def test_a_recipe_finishes_as_it_would_have(later_configs):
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


@pytest.mark.parametrize("begun_in", range(1, FORMAT))
def test_every_class_that_an_old_config_names_is_still_there(begun_in):
    files = Path(frozen_folder(begun_in)).rglob("*.yaml")
    settings = [pair for file in files for pair in leaves(yaml.safe_load(file.read_text()))]
    targets = {value for key, value in settings if key.endswith("_target_") and value}
    assert len(targets) > 20
    for target in targets:
        target_of(target, {"_target_": target})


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
