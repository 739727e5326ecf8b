"""Losses with weights of their own, several updates, and the choice of optimiser."""

from functools import partial

import lightning
import pytest
import torch
from torch import nn

import mmlearn
from tests.training.commands import load, same, train

SCENARIO = mmlearn.Scenario(
    mmlearn.DropSource(mmlearn.System(antennas=8, rf_chains=4, users=8, scheduled=2))
)
BRIEF = {"max_steps": 4, "validate_every": 2, "validation_drops": 8, "progress": False}


class Linear(mmlearn.Policy):
    learning_rate = 0.05

    def __init__(self):
        super().__init__()
        self.gain, self.head = nn.Parameter(torch.zeros(())), nn.Linear(1, 1)

    def encode(self, inputs):
        return self.gain * mmlearn.user_features(inputs)["rate"]

    def score(self, encoded, step):
        return encoded[:, None]


class OwnCritic(mmlearn.Loss):
    """Its first weights differ in every instance, and it trains a head of the policy too."""

    def __init__(self):
        self.critics = [nn.Linear(1, 1)]

    def __call__(self, samples, batch):
        value = self.critics[0](samples.policy.head(samples.encoded.mean(1, keepdim=True)))
        error = samples.reward - value
        return error.square().mean() - (error.detach() * samples.log_likelihood).mean()


class Stop(lightning.Callback):
    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch:
            raise TimeoutError


def run(folder, policy=Linear, **keys):
    mmlearn.train(policy, SCENARIO, output_dir=folder, **BRIEF | keys)
    return load(folder)


@pytest.mark.parametrize("kind", [mmlearn.ActorCritic, mmlearn.PPO])
def test_the_actor_learns_to_like_strong_users_and_the_critic_to_predict(kind, tmp_path):
    errors = []

    class Watched(kind):
        def error(self, samples):
            errors.append(super().error(samples).detach().square().mean())
            return super().error(samples)

    last = run(tmp_path, loss=Watched(), max_steps=40, validate_every=40, learning_rate=0.03)
    assert last["policy"]["gain"] > 0.2
    assert sum(errors[-10:]) / 10 < 0.9


@pytest.mark.parametrize("kind", [OwnCritic, mmlearn.PPO])
def test_a_critic_is_trained_and_survives_a_resume(kind, tmp_path):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        loss = kind()
        torch.manual_seed(0)
        stopped, another = kind(), kind()
    whole = run(tmp_path / "whole", loss=loss)["state_dict"]
    with pytest.raises(TimeoutError):
        run(tmp_path / "parts", loss=stopped, callbacks=[Stop()])
    half = load(tmp_path / "parts")["state_dict"]
    critic = [name for name in whole if name.startswith("loss_parts.critic")]
    assert critic and not any(torch.equal(half[name], whole[name]) for name in critic)
    assert same(run(tmp_path / "parts", loss=another)["state_dict"], whole)


def test_the_optimiser_its_schedule_and_the_clipping_are_obeyed(tmp_path):
    halved = partial(torch.optim.lr_scheduler.ConstantLR, factor=0.5)
    keys = {"max_steps": 1, "clip_norm": 0.01, "learning_rate": 1}
    last = run(tmp_path, optimizer=torch.optim.SGD, lr_schedule=halved, **keys)
    assert last["policy"]["gain"].item() == pytest.approx(0.005, rel=1e-3)


def test_the_command_takes_them_in_hydras_way(tmp_path):
    train(
        tmp_path,
        "optimizer=sgd",
        "+optimizer.lr=0.5",
        "+lr_schedule={_target_:torch.optim.lr_scheduler.ExponentialLR,gamma:0.5}",
        "+callbacks.stop={_target_:lightning.pytorch.callbacks.EarlyStopping,"
        "monitor:validation/score,mode:max,stopping_threshold:0}",
    )
    (group,) = load(tmp_path)["optimizer_states"][0]["param_groups"]
    assert (group["momentum"], group["lr"]) == (0.9, 0.5 * 0.5**4)


class Configures(Linear):
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"policy": Configures}, "Configures.configure_optimizers"),
        ({"optimizer": "adam"}, "optimizer must"),
        ({"optimizer": partial(torch.optim.SGD, lr=1), "learning_rate": 1}, "its own rate"),
        ({"lr_schedule": torch.optim.lr_scheduler.ReduceLROnPlateau}, "no argument"),
        ({"callbacks": [Stop]}, "instances of lightning.Callback"),
    ],
)
def test_what_could_not_be_obeyed_is_refused(keys, message, tmp_path):
    with pytest.raises(mmlearn.InputError, match=message):
        run(tmp_path / "run", **keys)
    assert not (tmp_path / "run").exists()


def test_a_dry_step_stops_a_loss_that_waits_for_an_update(tmp_path):
    class UntilMoved(mmlearn.Loss):
        def __call__(self, samples, batch):
            before = samples.policy.gain.item()
            while samples.policy.gain.item() == before:
                yield -samples.policy.gain

    last = run(tmp_path, loss=UntilMoved())
    assert last["global_step"] == 4 and last["policy"]["gain"] > 0
