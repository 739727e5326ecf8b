"""What TensorBoard and the progress bar show of a training."""

import math

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mmlearn
from baselines import RoundRobin
from tests.helpers import small_source

BRIEF = {"max_steps": 3, "validate_every": 3, "drops_per_step": 4, "validation_drops": 8}


def curves_of(folder, policy, scenario, **options):
    mmlearn.train(policy, scenario, output_dir=folder, **{"references": {}} | BRIEF | options)
    events = EventAccumulator(str(folder / "tensorboard")).Reload()
    return {tag: {e.step: e.value for e in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


class Blank(mmlearn.UserNetwork):
    def __init__(self):
        super().__init__()
        self.level = torch.nn.Parameter(torch.zeros(self.output_count))

    def forward(self, state):
        return self.level.expand(*state.features.shape[:2], -1)


def test_each_metric_has_its_own_name_and_sign_for_the_network_and_its_rivals(tmp_path, capfd):
    aim = {"objective": "user_energy", "constraints": {"scheduled": 2}}
    scenario = mmlearn.Scenario(small_source(), slots=4, settling_slots=0, **aim)
    rivals = {"turns": RoundRobin()}
    curves = curves_of(tmp_path, Blank, scenario, loss=mmlearn.EpisodePPO(), references=rivals)
    assert all(0 in steps for steps in curves.values())
    first = {tag[11:]: steps[0] for tag, steps in curves.items() if tag.startswith("validation/")}
    energy = {"user_energy/Blank": 4.4, "user_energy/turns": 4.4}
    users = {"scheduled/Blank": 4, "scheduled/turns": 4, "scheduled/limit": 2}
    assert first == pytest.approx(energy | users)
    assert curves["train/critic_error"][0] > 0 and curves["train/kl_divergence"][0] > 0
    # At first all 14 users are alike, and a stop is rare.
    assert curves["train/entropy"][0] == pytest.approx(math.log(14 * 13 * 12 * 11), rel=0.05)
    assert "validation_rate" not in capfd.readouterr().err


@pytest.mark.parametrize(("rate", "moves"), [(0.0, False), (0.1, True)])
def test_ppo_s_divergence_is_zero_unless_the_weights_move(rate, moves, tmp_path):
    scenario, loss = mmlearn.Scenario(small_source()), mmlearn.PPO()
    curves = curves_of(tmp_path, mmlearn.PointerNetwork, scenario, loss=loss, learning_rate=rate)
    assert (curves["train/kl_divergence"][2] > 1e-5) == moves
    assert {"train/entropy", "train/critic_error"} <= curves.keys()


def test_a_loss_adds_a_curve_of_its_own(tmp_path):
    class Counting(mmlearn.Reinforce):
        def __call__(self, samples, batch):
            batch.curves["drops"] = len(samples.reward)
            return super().__call__(samples, batch)

    scenario = mmlearn.Scenario(small_source())
    curves = curves_of(tmp_path, mmlearn.PointerNetwork, scenario, loss=Counting())
    assert curves["train/drops"] == {0: 4, 1: 4, 2: 4}
