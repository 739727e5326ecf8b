"""The weights that a run begins with: they are validated, and they bring their own sizes."""

from dataclasses import replace
from functools import partial

import pytest
import torch
import yaml
from lightning import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mmlearn
from examples.age import Age
from mmlearn import InputError, InputWarning, PointerOverTime
from mmlearn.policy.checkpoint import best_score, read_checkpoint
from mmlearn.training.start import initial_policy
from tests.helpers import saved
from tests.training.commands import load, same, train

SYSTEM = mmlearn.System(antennas=8, rf_chains=4, users=6, scheduled=2, bandwidth_hz=1e8)
ONE_SLOT = mmlearn.Scenario(mmlearn.DropSource(SYSTEM))
OVER_TIME = replace(ONE_SLOT, slots=3, settling_slots=0)
TINY = {"drops_per_step": 2, "validation_drops": 8, "progress": False, "references": {}}
ONE_STEP = TINY | {"max_steps": 1, "loss": mmlearn.EpisodePPO(epochs=1, parts=1)}


class Strongest(mmlearn.Policy):
    """With a positive gain it picks the strongest users, and with a negative one the weakest."""

    learning_rate = 1

    def __init__(self, gain=0.01):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(gain))

    def encode(self, inputs):
        return self.gain * inputs.received.abs().sum(-1)

    def score(self, encoded, step):
        return encoded[:, None]


class Towards(mmlearn.Loss):
    """It drives the scores of all users up, or down."""

    def __init__(self, sign):
        self.sign = sign

    def __call__(self, samples, batch):
        return -self.sign * samples.rollout.logits[0].mean()


class StopAt(Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_start(self, trainer, module, *_):
        if module.steps_done == self.step:
            raise KeyboardInterrupt


def best_step(folder):
    return load(folder, "best")["training"]["step"]


def test_the_command_keeps_a_start_that_training_spoils(tmp_path, capsys):
    last = train(tmp_path, "start_from=perfect", "trainer.learning_rate=1")
    start = read_checkpoint("perfect")["policy"]
    assert same(load(tmp_path, "best")["policy"], start) and not same(last, start)
    assert "It holds the first weights" in capsys.readouterr().out


def test_the_start_stays_the_best_through_interruptions(tmp_path):
    keys = TINY | {"max_steps": 4, "validate_every": 2, "loss": Towards(-1)}
    run = partial(mmlearn.train, Strongest, ONE_SLOT, output_dir=tmp_path, **keys)
    for step in (1, 3):  # before there is a last.ckpt, and after
        with pytest.raises(KeyboardInterrupt):
            run(callbacks=[StopAt(step)])
    assert run().network.gain == 0.01 and load(tmp_path)["policy"]["gain"] < 0
    curve = (
        EventAccumulator(str(tmp_path / "tensorboard"))
        .Reload()
        .Scalars("validation/sum_rate/Strongest")
    )
    assert [event.step for event in curve] == [0, 2, 4]
    assert best_score(load(tmp_path)) == pytest.approx(curve[0].value)


@pytest.mark.parametrize("starts_within_the_limit", [True, False])
def test_a_constraint_ranks_the_start_as_it_does_any_step(tmp_path, starts_within_the_limit):
    class Rate(mmlearn.Metric):
        name, lower_is_better = "limited_rate", True

        def in_slot(self, outcome, memory):
            return outcome.delivered.sum(-1)

    # Only the weakest users keep to this limit, and the strongest have the better objective.
    strong = ONE_SLOT.source.draw(range(8), "validation")
    users = strong.channel.abs().sum(-1).topk(2).indices
    rate = float(ONE_SLOT.scoring.set_rates(strong.channel, users, SYSTEM).sum() / 8)
    limited = replace(ONE_SLOT, metrics=[Rate()], constraints={"limited_rate": 0.9 * rate})
    sign = 1 if starts_within_the_limit else -1
    keys = TINY | {"max_steps": 2, "loss": Towards(sign)}
    best = mmlearn.train(Strongest(-0.01 * sign), limited, output_dir=tmp_path, **keys)
    assert best.network.gain < 0
    assert best_step(tmp_path) == (0 if starts_within_the_limit else 2)


@pytest.fixture
def wide(tmp_path_factory):
    return saved(PointerOverTime(64, fields=[]), tmp_path_factory.mktemp("start") / "wide.ckpt")


def test_the_weights_over_time_are_those_for_the_cells_traffic():
    queued = replace(OVER_TIME, traffic=mmlearn.Packets(), slots=40)
    for scenario, name in ((OVER_TIME, "full_buffers"), (queued, "queues")):
        policy = initial_policy(PointerOverTime, {}, scenario, "over_time")
        torch.testing.assert_close(policy.state_dict(), read_checkpoint(name)["policy"])


def test_a_start_brings_its_sizes_to_the_command_and_to_its_record(tmp_path, refused, wide):
    keys = ["policy=pointer_over_time", "loss=episode_ppo", "loss.epochs=1", "loss.parts=1"]
    keys += ["slots=3", "settling_slots=0", "trainer.max_steps=1", f"start_from={wide}"]
    assert "policy.width=64" in refused(train, tmp_path, *keys, "policy.width=48")
    assert "policy.powers=False" in refused(train, tmp_path, *keys, "policy.powers=true")
    train(tmp_path, *keys)
    assert load(tmp_path)["architecture"] == read_checkpoint(wide)["architecture"]
    assert yaml.safe_load((tmp_path / "config.yaml").read_text())["policy"]["width"] == 64


def test_a_switch_that_a_policy_file_sets_is_never_overruled(tmp_path, refused):
    keys = ["policy=no_attention", "start_from=perfect"]
    assert "policy.attention=True" in refused(train, tmp_path, *keys)


@pytest.mark.parametrize(
    "policy, start",
    [
        (PointerOverTime, "full_buffers"),
        (PointerOverTime(), "battery"),
        (mmlearn.PriorityNetwork, "priority"),
    ],
)
def test_a_start_brings_its_arguments_to_python(tmp_path, policy, start):
    mmlearn.train(policy, OVER_TIME, output_dir=tmp_path, start_from=start, **ONE_STEP)
    assert load(tmp_path)["architecture"] == read_checkpoint(start)["architecture"]


@pytest.mark.parametrize("policy", [partial(PointerOverTime, width=48), PointerOverTime(8)])
def test_a_size_that_was_chosen_must_be_the_starts(tmp_path, policy, wide):
    with pytest.raises(InputError, match=r"start_from has policy\.width=64"):
        mmlearn.train(policy, OVER_TIME, output_dir=tmp_path, start_from=wide, **ONE_STEP)


def test_a_field_that_the_start_cannot_read_is_named(tmp_path):
    aged = replace(OVER_TIME, metrics=[Age()])
    with pytest.warns(InputWarning, match="information_age"):
        mmlearn.train(PointerOverTime, aged, output_dir=tmp_path, start_from="battery", **ONE_STEP)
