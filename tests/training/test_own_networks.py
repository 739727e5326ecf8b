"""A user's network, loss and reward, from Python and from YAML, and the two classic networks."""

import sys
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

import mmlearn
from baselines import Random
from mmlearn import Drops, InputError, Pointer, Scenario, compare
from mmlearn.policy.networks.attention_model import AttentionModel
from mmlearn.policy.networks.lstm_pointer import LSTMPointer
from tests.helpers import ROOT, SMALL, gaussian, small_source
from tests.training.commands import load, same, train

SCENARIO = Scenario(small_source(precision="single"))
BRIEF = {"max_steps": 6, "validate_every": 2, "validation_drops": 8, "progress": False}


class Tiny(mmlearn.Policy):
    learning_rate = 0.05

    def __init__(self, width=8):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(1, width), nn.BatchNorm1d(width), nn.Dropout(0.3), nn.Linear(width, 1)
        )

    def encode(self, inputs):
        level = inputs.received.abs().square().sum(-1).log1p()
        return self.layers(level.view(-1, 1)).view_as(level)

    def score(self, encoded, step):
        return encoded[:, None]


class Stopping(mmlearn.Reinforce):
    """Presses Ctrl-C once."""

    calls_left = None

    def __call__(self, samples, batch):
        if Stopping.calls_left is not None:
            Stopping.calls_left -= 1
            if not Stopping.calls_left:
                Stopping.calls_left = None
                raise KeyboardInterrupt
        return super().__call__(samples, batch)


def own(folder, policy=Tiny, **options):
    return mmlearn.train(policy, SCENARIO, output_dir=folder, **BRIEF | options)


def lead_over_random(scheduler):
    schedulers = {"learned": scheduler, "random": Random()}
    learned, random = compare(schedulers, SCENARIO, drops=300, reference="random").rows
    return (learned["mean_difference"] - learned["difference_ci95"]) / random["mean_sum_rate"]


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["lstm_pointer", "attention_model"])
def test_a_classic_network_beats_random_after_200_steps(policy, tmp_path):
    leads = []
    for steps in (1, 200):
        folder = tmp_path / str(steps)
        train(
            folder, f"policy={policy}", f"trainer.max_steps={steps}", "trainer.validate_every=200"
        )
        leads.append(lead_over_random(Pointer(folder / "checkpoints/best.ckpt")))
    # An untrained network may happen to prefer strong users.
    assert leads[1] > max(0.3, leads[0] + 0.05)


@pytest.mark.parametrize("kind", [LSTMPointer, AttentionModel])
def test_a_classic_network_takes_any_size_and_ignores_batch_and_order(kind, tmp_path):
    pointer = own(tmp_path, partial(kind, width=8, chains=5, candidates=9), max_steps=2)
    channel = small_source().draw(range(5)).channel
    channel[0, 2:] = 0
    users = pointer(Drops(channel=channel), SMALL)
    assert sorted(users[0].tolist()) == [-1, -1, 0, 1]
    assert torch.equal(pointer(Drops(channel=channel[3:4]), SMALL), users[3:4])
    assert torch.equal(13 - pointer(Drops(channel=channel[1:].flip(1)), SMALL), users[1:])


@pytest.mark.slow
def test_the_example_network_trains_and_is_found_by_its_checkpoint(tmp_path, evaluate, refused):
    assert len((ROOT / "examples/graph.py").read_text().splitlines()) < 60
    path = ["--config-dir", str(ROOT / "examples/conf")]
    steps = ["trainer.max_steps=60", "trainer.validate_every=60"]
    train(tmp_path / "graph", *path, "policy=graph", *steps)
    chosen = [
        "scheduler.names=[pointer,pointer_search,random,greedy]",
        f"scheduler.checkpoint={tmp_path / 'graph/checkpoints/best.ckpt'}",
        "drops=40",
    ]
    assert "GraphPolicy" in refused(evaluate, *chosen)
    rates = {row["scheduler"]: row["mean_sum_rate"] for row in evaluate(*path, *chosen)["results"]}
    assert rates["pointer_search"] >= rates["pointer"] > 0.93 * rates["greedy"] > rates["random"]


def test_weights_follow_from_the_seed_alone_even_with_dropout_and_a_stop(tmp_path):
    weights = {}
    with torch.random.fork_rng():
        for name, seed in (("whole", 1), ("stopped", 2)):
            state = torch.manual_seed(seed).get_state()
            if name == "stopped":
                Stopping.calls_left = 6
                with pytest.raises(KeyboardInterrupt):
                    own(tmp_path / name, loss=Stopping())
                assert 0 < load(tmp_path / name)["training"]["step"] < 6
            own(tmp_path / name, loss=Stopping())
            assert torch.equal(torch.get_rng_state(), state)
            weights[name] = load(tmp_path / name)["policy"]
    assert same(*weights.values())


def test_an_instance_is_the_start_and_is_left_as_it_was(tmp_path):
    with torch.random.fork_rng():
        policy, other = Tiny(), Tiny()
    before = {name: value.clone() for name, value in policy.state_dict().items()}
    trained = own(tmp_path, policy, learning_rate=0).network
    assert same(policy.state_dict(), before)
    assert torch.equal(trained.layers[0].weight, policy.layers[0].weight)
    with pytest.raises(InputError, match="first weights"):
        own(tmp_path, other, learning_rate=0)


def test_a_folder_with_no_record_of_its_data_is_checked_by_its_checkpoint(tmp_path):
    def run(seed):
        np.save(tmp_path / "h.npy", gaussian(seed, 10, 14, 16))
        channels = mmlearn.FileChannels(tmp_path / "h.npy", ["drop", "user", "antenna"])
        # Such a folder is of format 1, which had no warm-up.
        scenario = Scenario(small_source(channels), settling_slots=0)
        cold = {"warm_up_slots": 0, "long_run_reward": False}
        return mmlearn.train(Tiny, scenario, output_dir=tmp_path / "run", **BRIEF, **cold)

    first = run(0)
    (tmp_path / "run/run.json").unlink()
    with pytest.raises(InputError, match=r"change to the data in channel\.path"):
        run(1)
    assert same(run(0).network.state_dict(), first.network.state_dict())


def test_a_loaded_network_drops_nothing_out(tmp_path):
    pointer, drops = own(tmp_path, max_steps=2), SCENARIO.source.draw(range(20))
    assert not pointer.network.training
    assert torch.equal(pointer(drops, SMALL), pointer(drops, SMALL))


def test_the_best_checkpoint_outlives_worse_validations(tmp_path):
    # The first is for the trial that the folder records.
    scores = iter([0.0, 0.0, 1.0, 3.0, 2.0])

    def scripted(batch, users):
        validating = users.shape[1] == 1
        return torch.full(users.shape[:2], next(scores) if validating else 0.0)

    own(tmp_path, reward=scripted)
    assert [load(tmp_path, name)["training"]["step"] for name in ("best", "last")] == [4, 6]


def test_under_partial_csi_a_policy_learns_from_the_estimate_and_is_paid_by_the_truth(tmp_path):
    scenario = Scenario(SCENARIO.source, mmlearn.NoisyCSI(error_db=0))
    seen, paid_by = [], []

    class Watching(Tiny):
        def encode(self, inputs):
            seen.append(inputs.received / SMALL.snr**0.5)
            return super().encode(inputs)

    def reward(batch, users):
        paid_by.append((seen[-1], batch.channel))
        return batch.rates(users).sum(-1)

    steps = BRIEF | {"max_steps": 1, "drops_per_step": 5}
    mmlearn.train(Watching, scenario, reward=reward, output_dir=tmp_path, **steps)
    splits = {"train": 5, "validation": 8}
    for (split, count), (estimate, channel) in zip(splits.items(), paid_by[-2:], strict=True):
        truth = scenario.source.draw(range(count), split)
        torch.testing.assert_close(channel, truth.channel)
        torch.testing.assert_close(estimate, scenario.csi.observe(truth).channel)
        assert (estimate - channel).abs().mean() > 0.1


class Fading(mmlearn.Channels):
    def draw(self, system, keys, slot, dtype):
        values = np.stack([gaussian(key.number, system.users, system.antennas) for key in keys])
        return Drops(beamspace=torch.from_numpy(values).to(dtype.to_complex()))


class Halved(mmlearn.CSI):
    def observe(self, drops):
        return drops.replace(channel=drops.channel / 2)


class Energy(mmlearn.Scoring):
    def score(self, channel, drops, system):
        return mmlearn.Score(channel.abs().square().sum(-1), {})


def test_own_channels_csi_and_scoring_train_from_python(tmp_path):
    scenario = Scenario(small_source(Fading()), Halved(), scoring=Energy())
    pointer = mmlearn.train(Tiny, scenario, output_dir=tmp_path, **BRIEF)
    truth = scenario.source.draw(range(8), "validation")
    users = pointer(Halved().observe(truth), SMALL)
    energy = truth.channel.abs().square().sum(-1).gather(1, users).sum(-1).mean()
    assert load(tmp_path, "best")["training"]["validation_rate"] == pytest.approx(float(energy))


def scaled_rate(batch, users, factor):
    return factor * batch.rates(users).sum(-1)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [mmlearn.Reinforce(), mmlearn.Imitation()])
def test_a_reward_is_what_is_learned_and_what_chooses_the_checkpoint(loss, tmp_path):
    run = partial(own, loss=loss, max_steps=30, validate_every=10)
    for factor in (1, -1):
        folder = tmp_path / str(factor)
        reward = partial(scaled_rate, factor=factor)
        pointer = run(folder, reward=reward)
        assert factor * lead_over_random(pointer) > 0.2
        best, last = (load(folder, n)["training"]["validation_rate"] for n in ("best", "last"))
        assert factor * best >= factor * last
    with pytest.raises(InputError, match=r"reward\.factor was -1"):
        run(folder, reward=partial(scaled_rate, factor=2))


@pytest.mark.slow
def test_a_loss_and_a_reward_plug_in_from_yaml_as_from_python(tmp_path, refused, monkeypatch):
    code = """import mmlearn

class Plain(mmlearn.Loss):
    def __call__(self, samples, batch):
        return -(samples.reward * samples.log_likelihood).mean()

def weakest(batch, users):
    return batch.rates(users).amin(-1)
"""
    (tmp_path / "my_rules.py").write_text(code)
    for group, name in (("loss", "Plain"), ("reward", "weakest")):
        (tmp_path / "conf" / group).mkdir(parents=True)
        (tmp_path / "conf" / group / "mine.yaml").write_text(f"_target_: my_rules.{name}\n")
    command = [tmp_path / "yaml", "--config-dir", str(tmp_path / "conf"), "reward=mine"]
    assert "loss=relaxed" in refused(train, *command, "loss=relaxed")
    command += ["loss=mine", "policy=lstm_pointer"]
    weights, rules = train(*command), sys.modules["my_rules"]
    monkeypatch.delitem(sys.modules, "my_rules")
    own(tmp_path / "python", LSTMPointer, loss=rules.Plain(), reward=rules.weakest)
    assert same(weights, load(tmp_path / "python")["policy"])
    (tmp_path / "my_rules.py").write_text(code.replace("amin", "mean"))
    assert "my_rules.py" in refused(train, *command)


class Demanding(Tiny):
    needs = ("error_variance",)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"policy": partial(nn.Linear, 1, 1)}, "mmlearn.Policy"),
        ({"policy": Demanding}, "estimation error"),
        ({"reward": lambda batch, users: batch.rates(users)}, r"\[drops, samples\]"),
        ({"reward": lambda batch, users: users.sum(-1) / 0}, "NaN or infinity"),
        ({"loss": mmlearn.Reinforce}, "instance of mmlearn.Loss"),
        ({"max_step": 3}, "max_steps?"),
        ({"references": ["greedy"]}, "references"),
    ],
)
def test_a_bad_part_is_refused_before_anything_is_written(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        own(tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()
