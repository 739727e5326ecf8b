"""Training in a cell: episodes, their rewards, and what a policy may see and set."""

from dataclasses import replace
from functools import partial

import pytest
import torch
from torch import nn
from torch.optim.lr_scheduler import ConstantLR

import mmlearn
from baselines import Greedy
from mmlearn.policy.checkpoint import read_checkpoint
from mmlearn.training.batches import weighted_sum_rate
from mmlearn.training.episodes import play
from mmlearn.training.mixture import Mixture
from tests.training.commands import train

SYSTEM = mmlearn.System(antennas=8, rf_chains=4, users=6, scheduled=2, bandwidth_hz=1e8)
MOVING = mmlearn.DropSource(SYSTEM, mmlearn.GeometricChannels(speed_kmh=30), beams="follow")
SOUNDED = mmlearn.SoundedCSI(period=2, delay=1)
CELL = mmlearn.Scenario(MOVING, SOUNDED, link=mmlearn.MCSLink(), slots=6, settling_slots=0)
FRAMES = mmlearn.Frames(rate_mbps=300, budget_ms=0.25, per_second=4000)
TINY = {"max_steps": 2, "drops_per_step": 2, "samples": 2, "validation_drops": 2}
TINY |= {"validation_points": 2, "progress": False, "references": {}}


class Strongest(mmlearn.DirectPolicy):
    def __init__(self):
        super().__init__()
        self.margin = nn.Parameter(torch.zeros(()))

    def decide(self, inputs):
        energy = inputs.received.abs().square().sum(-1)
        margins = self.margin + self.training * torch.randn_like(energy)
        inputs.known.memory.setdefault("margins", []).append(margins)
        return mmlearn.Decision(energy.topk(inputs.system.scheduled).indices, margins_db=margins)


class TwoUpdates(mmlearn.EpisodeLoss):
    def __init__(self):
        self.value = nn.Linear(1, 1)

    def learn(self, policy, episode):
        margins = torch.stack(episode.memory["margins"])
        assert margins.shape == episode.outcomes.delivered.shape
        assert episode.rewards.shape == margins.shape[:2]
        yield (policy.margin - 3).square()
        yield (self.value(torch.ones(1)) - episode.rewards.mean()).square().sum()


class Remembering(mmlearn.Policy):
    """It counts the slots in its memory, and sets one margin for all."""

    needs = ("age",)

    def __init__(self):
        super().__init__()
        self.gain, self.margin = nn.Parameter(torch.ones(())), nn.Parameter(torch.tensor(-6.0))

    def encode(self, inputs):
        memory = inputs.known.memory
        assert memory.setdefault("count", torch.zeros(())) == inputs.known.slot
        memory["count"] += 1
        memory["last"] = self.gain * inputs.received.abs().square().sum(
            -1
        ).log1p() + 0.1 * memory.get("last", 0)
        return memory["last"]

    def score(self, encoded, step):
        return encoded[:, None]

    def link_margins_db(self, encoded, picks):
        return self.margin.expand_as(encoded)[:, None]


def test_a_direct_policy_learns_from_episodes_of_a_mixture(tmp_path):
    vary = {
        "fairness": ["none", "proportional"],
        "channel": {"speed_kmh": [3, [3, 30]]},
        "link": {"target": [0.1, 0.01]},
    }
    loss = TwoUpdates()
    before = loss.value.bias.item()
    mmlearn.train(Strongest, CELL, output_dir=tmp_path, loss=loss, vary=vary, **TINY)
    last = read_checkpoint(tmp_path / "checkpoints" / "last.ckpt")
    assert (last["training"]["step"], last["global_step"]) == (2, 4)
    assert last["policy"]["margin"] > 0 and loss.value.bias != before
    with pytest.raises(mmlearn.InputError, match="slots was 6"):
        mmlearn.train(
            Strongest, replace(CELL, slots=7), output_dir=tmp_path, loss=loss, vary=vary, **TINY
        )


def test_a_direct_policy_is_refused_any_other_loss(tmp_path):
    with pytest.raises(mmlearn.InputError, match=r"Strongest.*EpisodeLoss.*Reinforce"):
        mmlearn.train(Strongest, CELL, output_dir=tmp_path, **TINY)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [mmlearn.Reinforce, mmlearn.ActorCritic, mmlearn.PPO])
def test_a_policy_with_memory_learns_to_raise_a_reckless_margin(tmp_path, loss):
    keys = TINY | {"max_steps": 15, "drops_per_step": 16, "samples": 4, "discount": 0}
    keys |= {"learning_rate": 0.2, "lr_schedule": partial(ConstantLR, factor=1)}
    mmlearn.train(Remembering, replace(CELL, slots=2), output_dir=tmp_path, loss=loss(), **keys)
    assert read_checkpoint(tmp_path / "checkpoints" / "last.ckpt")["policy"]["margin"] > -5


def _played(scenario, reward=weighted_sum_rate):
    cell = mmlearn.Cell(scenario, range(3))
    episode = play(cell, lambda known: Greedy().decide(known, cell.system), reward, scenario.slots)
    return cell, episode.rewards.sum(0).double(), cell.figures()[scenario.objective][0].double()


def test_the_rewards_add_up_to_the_objective():
    _, total, goodput = _played(CELL)
    torch.testing.assert_close(total / 6, goodput, rtol=1e-5, atol=0)
    _, total, logs = _played(replace(CELL, fairness=mmlearn.ProportionalFair()))
    torch.testing.assert_close(total / 6 + 6 * torch.tensor(1e-3).log(), logs, rtol=0, atol=1e-4)
    _, total, late = _played(replace(CELL, traffic=FRAMES))
    assert late.min() > 0
    torch.testing.assert_close(-total / 6, late)


def test_two_frames_that_one_user_loses_together_cost_twice_as_much_as_one():
    class Hopeless(mmlearn.Traffic):
        budget_ms = 0.25

        def arrivals(self, user, seconds, rng):
            return [0, 0, 0.000375], [1e9] * 3

    cell = mmlearn.Cell(replace(CELL, traffic=Hopeless()))
    episode = play(cell, lambda known: Greedy().decide(known, SYSTEM), weighted_sum_rate, 6)
    torch.testing.assert_close(episode.rewards[:, 0], torch.tensor([0.0, -4, 0, 0, -2, 0]))


def test_an_episode_within_the_settling_slots_earns_rewards(tmp_path):
    class Earning(TwoUpdates):
        def learn(self, policy, episode):
            torch.testing.assert_close(episode.rewards, episode.outcomes.delivered.sum(-1))
            assert episode.rewards.any()
            return super().learn(policy, episode)

    settling = replace(CELL, settling_slots=4)
    mmlearn.train(Strongest, settling, output_dir=tmp_path, loss=Earning(), episode_slots=3, **TINY)


def test_the_rewards_of_files_add_up_to_their_perceived_throughput():
    class OneFile(mmlearn.Traffic):
        def arrivals(self, user, seconds, rng):
            return [0.0] * (user < 4), [4e4] * (user < 4)

    _, total, perceived = _played(
        replace(CELL, traffic=OneFile(), link=mmlearn.ShannonLink(), slots=30)
    )
    torch.testing.assert_close(total / 30, perceived, rtol=0, atol=0.1)  # All but its floor.


def test_a_reward_of_ones_own_meets_the_beams_and_the_outcome():
    def reward(batch, users):
        torch.testing.assert_close(batch.rates(users), batch.outcome.rates, rtol=1e-3, atol=1e-3)
        return batch.outcome.delivered.sum(1, keepdim=True)

    torch.testing.assert_close(_played(CELL, reward)[1], _played(CELL)[1])


def test_fewer_late_frames_are_worth_more():
    late = replace(CELL, traffic=FRAMES).objective_metric
    assert late.as_gain(0.01, 6) > late.as_gain(0.02, 6) > 0


def test_vary_draws_kinds_of_traffic():
    traffic = {"kind": ["full_buffer", "files"], "files": {"rate_mbps": [5, 7]}}
    mixture = Mixture(CELL, {"traffic": traffic})
    drawn = {mixture.setting("train", step).scenario.traffic for step in range(16)}
    assert drawn == {mmlearn.FullBuffer(), mmlearn.Files(rate_mbps=5), mmlearn.Files(rate_mbps=7)}


def test_the_command_trains_over_time_beside_the_tuned_index(tmp_path, capsys):
    cell = [
        "slots=3",
        "settling_slots=0",
        "link=mcs",
        "link.step_db=0.3",
        "beams=follow",
        "system.subcarriers=2",
    ]
    brief = ["trainer.max_steps=1", "trainer.drops_per_step=2", "trainer.validation_episodes=2"]
    train(tmp_path, *cell, *brief, "loss=ppo", "references=null")
    summary = capsys.readouterr().out.splitlines()[-1]
    assert summary.startswith("goodput") and "index_tuned" in summary
