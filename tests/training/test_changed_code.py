"""Noticing that a user's code has changed, and raising no alarm when it has not."""

import random
import runpy
import shutil
import sys
import warnings
from functools import partial
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch

import mmlearn
from mmlearn import InputError, InputWarning, Pointer, Scenario, Tuned
from mmlearn.core.probing import has_changed, record_of
from mmlearn.runs.inputs import Inputs, own_code
from mmlearn.runs.sweep import trial
from tests.helpers import FIXTURES, saved, small_source
from tests.training.commands import load, train

OLD = FIXTURES / "format2_script"
NOTEBOOK = """
import torch
import mmlearn
from mmlearn.cell.scoring import AQNMScoring

KNOBS = dict.fromkeys(
    ["policy", "loss", "reward", "channel", "CSI", "scoring", "scheduler"], 0.5
)

def level(channel):
    return channel.abs().square().sum(-1, keepdim=True).log1p()

class Mine(mmlearn.Policy):
    learning_rate = 0.01

    def __init__(self):
        super().__init__()
        self.last = torch.nn.Linear(1, 1)
        torch.nn.init.zeros_(self.last.weight)

    def encode(self, inputs):
        feature = level(inputs.received).to(inputs.weights.dtype) ** KNOBS["policy"]
        return self.last(torch.nn.functional.dropout(feature, 0.5, self.training)).mT

    def score(self, encoded, step):
        return encoded

class MyLoss(mmlearn.Loss):
    def __call__(self, samples, batch):
        ratio = (samples.log_likelihood - samples.log_likelihood.detach()).exp()
        return -KNOBS["loss"] * (ratio * (samples.reward - samples.reward.mean())).mean()

def my_reward(batch, users):
    return batch.rates(users).pow(KNOBS["reward"]).sum(-1)

class MyChannels(mmlearn.RayleighChannels):
    def draw(self, system, keys, slot, dtype):
        drops = super().draw(system, keys, slot, dtype)
        return drops.replace(beamspace=KNOBS["channel"] * drops.beamspace)

class MyCSI(mmlearn.NoisyCSI):
    def observe(self, drops):
        known = super().observe(drops)
        return known.replace(channel=KNOBS["CSI"] * known.channel)

class MyScoring(AQNMScoring):
    def score(self, channel, drops, system):
        return super().score(KNOBS["scoring"] * channel, drops, system)

class MyScheduler(mmlearn.Scheduler):
    calls = ()

    def schedule(self, drops, system):
        self.calls += (1,)
        merit = level(drops.channel)[..., 0] - KNOBS["scheduler"] * drops.channel[..., 0].abs()
        return merit.topk(system.scheduled).indices
"""


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def notebook(text=NOTEBOOK):
    """Definitions whose source Python does not keep."""
    scope = {"__name__": "__main__"}
    exec(text, scope)
    return scope


def script(text):
    path = Path(f"script{len(list(Path().glob('script*.py')))}.py")
    path.write_text(text)
    return runpy.run_path(str(path), run_name="__main__")


def run(scope, folder="run"):
    source = small_source(scope["MyChannels"](), precision="single")
    scenario = Scenario(source, scope["MyCSI"](), scoring=scope["MyScoring"]())
    parts = {"loss": scope["MyLoss"](), "reward": scope["my_reward"], "output_dir": folder}
    return mmlearn.train(scope["Mine"], scenario, max_steps=1, validation_drops=4, **parts)


def test_a_number_in_a_global_dict_counts_and_an_unrelated_variable_does_not(capsys):
    scope = notebook()
    run(scope)
    for knob in scope["KNOBS"].keys() - {"scheduler"}:
        scope["KNOBS"][knob] = 0.55
        with pytest.raises(InputError, match="a change to what your code does"):
            run(scope)
        scope["KNOBS"][knob] = 0.5
    run(notebook(NOTEBOOK + "dtype = 'float16'"))
    assert "holds this run, finished" in capsys.readouterr().out


def test_the_command_makes_a_trial_too(refused, monkeypatch):
    Path("knobbed.py").write_text(NOTEBOOK)
    monkeypatch.syspath_prepend(".")
    command = [Path("run"), "reward._target_=knobbed.my_reward", "trainer.max_steps=1"]
    train(*command)
    sys.modules["knobbed"].KNOBS["reward"] = 0.55
    assert "what your code does" in refused(train, *command)
    del sys.modules["knobbed"]


def test_a_change_to_a_loss_over_time_is_noticed_though_its_critic_learns():
    scope = notebook(
        "import mmlearn\n"
        "SCALE = 1\n"
        "class Scaled(mmlearn.PPO):\n"
        "    def __call__(self, samples, batch):\n"
        "        return (SCALE * loss for loss in super().__call__(samples, batch))\n"
    )
    scenario = Scenario(small_source(precision="single"), slots=3, settling_slots=0)
    sizes = {"max_steps": 1, "validation_drops": 2, "drops_per_step": 2, "references": {}}
    network, loss = partial(mmlearn.PointerNetwork, width=2), scope["Scaled"]()
    resume = partial(mmlearn.train, network, scenario, loss=loss, output_dir="run", **sizes)
    resume()
    resume()
    scope["SCALE"] = 1.1
    with pytest.raises(InputError, match="what your code does"):
        resume()


def test_a_scheduler_is_tried_inside_its_wrapper_and_left_as_it_was():
    scope, inputs = notebook(), Inputs()
    scheduler = scope["MyScheduler"]()
    inputs.add_code(Tuned(scheduler))
    inputs.add_trial(
        "mine", partial(trial, {"mine": Tuned(scheduler)}, 16), Scenario(small_source())
    )
    recorded = inputs.run_trials()
    assert not inputs.trials_differ(recorded) and scheduler.calls == ()
    assert own_code(Tuned(mmlearn.Formula()), torch.nn.Linear(1, 1), Scenario()) == []
    scope["KNOBS"]["scheduler"] = 0.6
    assert inputs.trials_differ(recorded)


def test_a_trial_is_longer_where_the_traffic_needs_that():
    scheduler, inputs = notebook()["MyScheduler"](), Inputs()
    inputs.add_code(scheduler)
    scenario = Scenario(small_source(), traffic=mmlearn.Frames(), slots=400)
    inputs.add_trial("mine", partial(trial, {"mine": scheduler}, 2), scenario)
    assert "mine.late_share" in inputs.run_trials()["mine"]


def test_a_trial_is_in_double_precision_unless_the_code_cannot_be():
    def work(refused, scenario):
        assert scenario.source.precision != refused
        return {"bytes": scenario.source.dtype.itemsize}

    inputs = Inputs()
    inputs.add_code(work)
    for refused in ("single", "double"):
        inputs.add_trial(refused, partial(work, refused), Scenario())
    assert [record["bytes"][0] for record in inputs.run_trials().values()] == [8, 4]


def test_of_a_script_only_the_source_in_use_counts():
    def digests(text):
        inputs = Inputs()
        inputs.add_code(script(text)["Mine"])
        return inputs.digests

    first = digests(NOTEBOOK)
    unrelated = "# A comment.\ndef dtype(): ...\ndef feature(): ...\n"
    assert digests(unrelated + NOTEBOOK.replace("batch.rates", "batch.weighted_rates")) == first
    assert digests(NOTEBOOK.replace("zeros_", "ones_")) != first


class StopsAtStepTwo(lightning.Callback):
    def on_train_batch_start(self, trainer, module, *arguments):
        if module.steps_done == 1:
            raise KeyboardInterrupt


@pytest.mark.parametrize("changed", [False, True])
def test_a_training_outlasts_an_upgrade_only_if_its_validation_does(changed, monkeypatch, capsys):
    sizes = {"max_steps": 2, "validate_every": 1, "validation_drops": 4, "output_dir": "run"}
    network = partial(mmlearn.PointerNetwork, width=2)
    resume = partial(mmlearn.train, network, Scenario(small_source()), **sizes)
    with pytest.raises(KeyboardInterrupt):
        resume(callbacks=[StopsAtStepTwo()])
    last = load(Path("run"))
    last["training"]["validation_rate"] *= 1 + 0.01 * changed
    torch.save(last, "run/checkpoints/last.ckpt")
    monkeypatch.setattr("mmlearn.runs.folder.package_digest", lambda: "upgraded")
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", InputWarning)
        resume()
    assert any("begins again" in str(each.message) for each in warned) == changed
    assert ("from step 1" in capsys.readouterr().out) != changed
    assert Path("run/replaced/0/checkpoints/last.ckpt").exists() == changed
    assert load(Path("run"))["training"]["step"] == 2


def test_a_checkpoint_warns_when_its_class_has_been_edited():
    path = saved(notebook()["Mine"](), Path("mine.ckpt"))
    with pytest.warns(InputWarning, match="Mine has changed since mine.ckpt was saved"):
        edited = Pointer(path, policy=notebook(NOTEBOOK.replace(".log1p()", ".sqrt()"))["Mine"])
    assert not edited.network.last.weight.any()
    entries = torch.load(path, weights_only=True)
    outputs = entries["probe"]["outputs"]
    outputs["logits"] = [value * (1 + 1e-5) for value in outputs["logits"]]
    torch.save(entries, path)
    with warnings.catch_warnings(action="error"):
        Pointer(path, policy=notebook()["Mine"])


def test_a_probe_leaves_the_global_generators_alone_and_survives_unseeded_code():
    def states():
        return random.getstate(), repr(np.random.get_state()), torch.get_rng_state().tolist()  # noqa: NPY002

    def drawing():
        return {"numbers": [random.random(), np.random.rand(), torch.rand(()).item()]}  # noqa: NPY002

    def unseeded():
        return {"numbers": np.random.default_rng().random(9)}

    before = states()
    assert record_of(drawing) == record_of(drawing) != {}
    assert states() == before
    assert not has_changed(record_of(unseeded), unseeded)


def test_a_half_done_script_of_format_2_goes_on_and_is_guarded_from_then_on(capsys):
    folder = shutil.copytree(OLD / "half_trained", Path("run"))
    text = (OLD / "script.py").read_text()
    script(text)
    assert "from step 4" in capsys.readouterr().out
    weight = load(folder)["policy"]["mix.weight"].item()
    assert weight == pytest.approx(0.03001317951561001, abs=1e-9)
    with pytest.raises(InputError, match="a change to what your code does"):
        script(text.replace("SCALE = 2.0", "SCALE = 3.0"))
    script(text)
    assert "holds this run, finished" in capsys.readouterr().out
