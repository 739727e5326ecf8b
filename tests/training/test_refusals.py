"""Training names what it cannot use, and no late check costs what was trained."""

import math
from dataclasses import replace

import pytest
import torch
from torch import nn

import mmlearn
from mmlearn import InputError, InputWarning
from mmlearn.policy.checkpoint import read_checkpoint
from mmlearn.training.mixture import Mixture
from mmlearn.training.validation import Validated, overall_score

SYSTEM = mmlearn.System(antennas=8, rf_chains=4, users=6, scheduled=2, bandwidth_hz=1e8)
ONE_SLOT = mmlearn.Scenario(mmlearn.DropSource(SYSTEM))
OVER_TIME = replace(ONE_SLOT, slots=3, settling_slots=0)
TINY = {"max_steps": 8, "drops_per_step": 2, "samples": 4, "validation_drops": 2}
TINY |= {"episode_slots": 2, "progress": False, "references": {}}

pytestmark = pytest.mark.filterwarnings("error::mmlearn.InputWarning")


class Plain(mmlearn.Policy):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(0.1))

    def encode(self, inputs):
        return self.gain * inputs.received.abs().sum(-1).log1p()

    def score(self, encoded, step):
        return encoded[:, None]


def blind(batch, users):
    return torch.ones(users.shape[:2])


def last_step(folder):
    return read_checkpoint(folder / "checkpoints" / "last.ckpt")["training"]["step"]


def test_a_reward_that_is_nan_is_named(tmp_path):
    def per_nothing(batch, users):
        return blind(batch, users) * math.nan

    with pytest.raises(InputError, match=r"per_nothing.*NaN"):
        mmlearn.train(Plain, ONE_SLOT, output_dir=tmp_path, reward=per_nothing, **TINY)


def test_a_refused_validation_keeps_the_weights(tmp_path):
    divisors = iter([1, 1, 0])  # in the folder's trial, and at steps 0 and 4

    def fails_alone(batch, users):
        return batch.rates(users).sum(-1) / (users.shape[1] > 1 or next(divisors))

    with pytest.raises(InputError, match=r"fails_alone.*after step 4; the weights so far"):
        keys = {"reward": fails_alone, "validate_every": 4}
        mmlearn.train(Plain, ONE_SLOT, output_dir=tmp_path, **keys, **TINY)
    last = mmlearn.Pointer(tmp_path / "checkpoints" / "last.ckpt", policy=Plain)
    assert last_step(tmp_path) == 4 and last.network.gain != Plain().gain


def test_a_validation_that_can_never_work_is_refused_before_any_step(tmp_path):
    def fails_alone(batch, users):
        return batch.rates(users).sum(-1) / (users.shape[1] > 1)

    with pytest.raises(InputError, match=r"fails_alone.*after step 0"):
        mmlearn.train(Plain, ONE_SLOT, output_dir=tmp_path, reward=fails_alone, **TINY)


def test_a_drop_without_a_value_is_left_out_of_validation(tmp_path, monkeypatch):
    figures, second_drops = mmlearn.Cell.figures, []

    def first_is_empty(cell):
        values = figures(cell)["sum_rate"]
        second_drops.append(float(values[0, 1]))
        return {"sum_rate": values.index_fill(1, torch.tensor([0]), math.nan)}

    monkeypatch.setattr(mmlearn.Cell, "figures", first_is_empty)
    mmlearn.train(Plain, OVER_TIME, output_dir=tmp_path, **TINY | {"max_steps": 1})
    best = read_checkpoint(tmp_path / "checkpoints" / "best.ckpt")
    assert best["training"]["validation_rate"] == second_drops[-1]


def test_a_point_without_packets_is_left_out_of_the_score():
    points = [Validated(x, x, x) for x in (2, math.nan, 8)]
    assert overall_score(points) == pytest.approx(4)


def test_a_network_that_no_checkpoint_could_rebuild_is_refused_first(tmp_path):
    grown = Plain()
    grown.extra = nn.Linear(1, 1)
    with pytest.raises(InputError, match="could not rebuild Plain"):
        mmlearn.train(grown, ONE_SLOT, output_dir=tmp_path, **TINY)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "loss, message",
    [
        (type("Mine", (mmlearn.EpisodePPO,), {"__call__": lambda *_: 0})(), "Mine.__call__"),
        (type("Mine", (mmlearn.EpisodePPO,), {"clip": 0.1})(), "Mine sets clip = 0.1"),
        (mmlearn.EpisodePPO(entropy_bonus=0.1), "no entropy_bonus"),
    ],
)
def test_what_a_loss_has_in_vain_is_named(tmp_path, loss, message):
    with pytest.raises((InputError, InputWarning), match=message):
        mmlearn.train(mmlearn.PriorityNetwork, OVER_TIME, output_dir=tmp_path, loss=loss, **TINY)


def test_arguments_for_training_that_cannot_be_given_are_named(tmp_path):
    class Asking(Plain):
        @classmethod
        def arguments_for_training(cls, known):
            return {"users": known.channel.shape[1]}

    with pytest.raises(InputWarning, match="asks for users=6"):
        mmlearn.train(Asking, ONE_SLOT, output_dir=tmp_path, **TINY)


def test_a_subclass_of_a_link_is_not_taken_for_its_base():
    class Halving(mmlearn.ShannonLink):
        def send(self, blocks):
            return blocks.rates / 2

    scenario = replace(ONE_SLOT, link=Halving())
    assert scenario.needs_cell and not ONE_SLOT.needs_cell
    with pytest.raises(InputWarning, match="Halving serves only for validation"):
        Mixture(scenario, {"link": {"kind": ["shannon"]}})
