"""Noticing that a user's code has changed, and raising no alarm when it has not."""

import json
import random
import runpy
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import mmlearn
from mmlearn import InputError, InputWarning, Pointer, Scenario, Tuned
from mmlearn.core.probing import has_changed, record_of
from mmlearn.evaluation.plan import ComparisonPlan
from mmlearn.runs.folder import claim
from mmlearn.runs.inputs import code_inputs
from mmlearn.runs.probes import Probes
from tests.helpers import FIXTURES, saved, small_source
from tests.training.commands import load, train

OLD = FIXTURES / "format2_script"
NOTEBOOK = """
import torch
import mmlearn
from mmlearn.cell.scoring import AQNMScoring

KNOBS = dict.fromkeys(
    ["policy", "dropout", "loss", "reward", "channel", "CSI", "scoring", "scheduler"], 0.5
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
        return self.last(torch.nn.functional.dropout(feature, KNOBS["dropout"], self.training)).mT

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
        blamed = "policy" if knob == "dropout" else knob
        with pytest.raises(InputError, match=f"a change to what the {blamed}"):
            run(scope)
        scope["KNOBS"][knob] = 0.5
    run(notebook(NOTEBOOK + "dtype = 'float16'"))
    assert "holds this run, finished" in capsys.readouterr().out


def test_the_command_probes_too(refused, monkeypatch):
    Path("knobbed.py").write_text(NOTEBOOK)
    monkeypatch.syspath_prepend(".")
    command = [Path("run"), "reward._target_=knobbed.my_reward", "trainer.max_steps=1"]
    train(*command)
    sys.modules["knobbed"].KNOBS["reward"] = 0.55
    assert "what the reward does" in refused(train, *command)
    del sys.modules["knobbed"]


def test_a_scheduler_is_probed_inside_its_wrapper_and_left_as_it_was():
    scope, folder, probes = notebook(), Path("run"), Probes()
    scheduler = scope["MyScheduler"]()
    probes.add_comparison(ComparisonPlan({"mine": Tuned(scheduler)}, Scenario(small_source())))
    with claim(folder, {"seed": 0}, {}):
        probes.save(folder)
    probes.check(folder, {"seed": 0}, {})
    assert scheduler.calls == ()
    assert code_inputs(Tuned(mmlearn.Formula()), torch.nn.Linear(1, 1)) == {}
    scope["KNOBS"]["scheduler"] = 0.6
    with pytest.raises(InputError, match="what scheduler=mine does"):
        probes.check(folder, {"seed": 0}, {})


def test_of_a_script_only_the_source_in_use_counts():
    def inputs(text):
        return code_inputs(script(text)["Mine"])

    first = inputs(NOTEBOOK)
    unrelated = "# A comment.\ndef dtype(): ...\ndef feature(): ...\n"
    assert inputs(unrelated + NOTEBOOK.replace("batch.rates", "batch.weighted_rates")) == first
    for old, new in ((".log1p()", ".sqrt()"), ("= 0.01", "= 0.02"), ("zeros_", "ones_")):
        assert inputs(NOTEBOOK.replace(old, new)) != first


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


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the folder records 3.11's bytecode")
def test_a_half_done_run_of_format_2_is_still_guarded_and_ends_as_it_would_have(capsys):
    folder, text = (
        shutil.copytree(OLD / "half_trained", Path("run")),
        (OLD / "script.py").read_text(),
    )
    with pytest.raises(InputError, match="a change to the code of level"):
        script(text.replace("SCALE = 2.0", "SCALE = 3.0"))
    script(text)
    assert "from step 4" in capsys.readouterr().out
    assert load(folder)["policy"]["mix.weight"].item() == pytest.approx(
        0.03001317951561001, abs=1e-9
    )
    assert json.loads((folder / "probes.json").read_text()).keys() == {"the policy", "the reward"}
    script(text)
    assert "holds this run, finished" in capsys.readouterr().out
