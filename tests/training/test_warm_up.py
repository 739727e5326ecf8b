"""Validation counts the slots that a comparison would, and an episode begins in a running cell."""

import json
from dataclasses import replace

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mmlearn
from baselines import Greedy
from mmlearn import InputError, ProportionalFair
from mmlearn.training.settings import TrainerSettings
from tests.helpers import gaussian
from tests.training.commands import load
from tests.training.test_start import Strongest

SYSTEM = mmlearn.System(antennas=8, rf_chains=4, users=6, scheduled=2, bandwidth_hz=1e8)
SOURCE = mmlearn.DropSource(SYSTEM, precision="double")
# A short window keeps the warm-up of the averages to 8 slots.
FAIR = mmlearn.Scenario(SOURCE, fairness=ProportionalFair(slots=5, window=2))
TINY = {"max_steps": 1, "drops_per_step": 2, "samples": 2, "validation_drops": 3}
TINY |= {"learning_rate": 0, "progress": False}


class SlowToSettle(mmlearn.Scheduler):
    """It picks the users that `Strongest` does."""

    def __init__(self, slots):
        self._slots = slots

    def warm_up_slots(self, scenario):
        return self._slots

    def schedule(self, drops, system):
        return drops.channel.abs().sum(-1).topk(system.scheduled).indices


class Keeping(mmlearn.EpisodeLoss):
    def __init__(self, keep):
        self.keep = keep

    def learn(self, policy, episode):
        self.keep(episode)
        yield policy.gain.square()


class InTurn(mmlearn.DirectPolicy):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(()))

    def decide(self, inputs):
        turn = 2 * (inputs.known.slot % 3) + torch.arange(2)
        return mmlearn.Decision(turn.expand(len(inputs.received), 2))


def last_episode(folder, scenario, **keys):
    episodes = []
    loss = Keeping(lambda episode: episodes.append(episode))
    mmlearn.train(InTurn, scenario, output_dir=folder, loss=loss, references={}, **TINY | keys)
    return episodes[-1]


def delivered_in_turn(scenario, slots):
    """[slots, drops, K] in the first training drops, from slot 0."""
    cell, delivered = mmlearn.Cell(scenario, range(2), "train"), []
    cell.reset()
    for slot in range(slots):
        users = (2 * (slot % 3) + torch.arange(2)).expand(2, 2)
        delivered.append(cell.step(users)[1].delivered)
    return torch.stack(delivered)


def strongest_sum_rate(slots):
    """The mean over these slots of the validation drops."""
    rates = []
    for slot in slots:
        channel = SOURCE.draw(range(3), "validation", slot).channel
        users = channel.abs().sum(-1).topk(2).indices
        rates.append(mmlearn.AQNMScoring().set_rates(channel, users, SYSTEM).sum() / 3)
    return float(sum(rates) / len(rates))


@pytest.mark.parametrize(
    "scenario, asked, counted",
    [
        (replace(FAIR, objective="sum_rate"), 0, range(8, 13)),
        (replace(FAIR, objective="sum_rate"), 11, range(11, 16)),
        (replace(FAIR, objective="sum_rate", settling_slots=2), 11, range(2, 5)),
        (mmlearn.Scenario(SOURCE), 4, range(4, 5)),
        (mmlearn.Scenario(SOURCE), 0, range(1)),
    ],
)
def test_the_policy_and_its_references_are_validated_after_one_warm_up(
    tmp_path, scenario, asked, counted
):
    references = {"twin": SlowToSettle(asked)}
    mmlearn.train(Strongest, scenario, output_dir=tmp_path, references=references, **TINY)
    curves = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    for name in ("Strongest", "twin"):
        logged = curves.Scalars(f"validation/sum_rate/{name}")[0].value
        assert logged == pytest.approx(strongest_sum_rate(counted))


def test_a_network_over_time_is_validated_after_the_warm_up_that_it_has_in_a_comparison(tmp_path):
    scenario = mmlearn.Scenario(SOURCE, slots=2)
    mmlearn.train(Strongest, scenario, output_dir=tmp_path, references={}, **TINY)
    validated = load(tmp_path, "best")["training"]["validation_rate"]
    assert validated == pytest.approx(strongest_sum_rate([400, 401]))


def test_a_reward_of_ones_own_is_validated_on_the_counted_slots(tmp_path):
    def slot_number(batch, users):
        return batch.known.slot + 1e-3 * users[..., 0]

    mmlearn.train(Strongest, FAIR, output_dir=tmp_path, reward=slot_number, references={}, **TINY)
    curves = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert curves.Scalars("validation/score")[0].value == pytest.approx(
        10, abs=0.01
    )  # slots 8 to 12


@pytest.mark.parametrize(
    "scenario, keys, played",
    [
        (mmlearn.Scenario(SOURCE), {}, (0, 1)),
        (FAIR, {}, (5, 5)),
        (FAIR, {"episode_slots": 3}, (3, 3)),
        (replace(FAIR, slots=20), {}, (8, 20)),
        (FAIR, {"warm_up_slots": 0}, (0, 5)),
        (FAIR, {"warm_up_slots": 10}, (10, 3)),
        (replace(FAIR, settling_slots=2), {}, (0, 5)),
    ],
)
def test_the_warm_up_of_an_episode_is_the_scenarios_but_no_longer_than_the_episode(
    scenario, keys, played
):
    assert TrainerSettings(**keys).slots_played(scenario) == played


def test_a_warm_up_does_not_change_the_scale_of_a_reward(tmp_path):
    episode = last_episode(tmp_path, replace(FAIR, objective="goodput"))
    torch.testing.assert_close(episode.rewards, delivered_in_turn(FAIR, 10)[5:].sum(-1))


def test_under_fairness_data_is_paid_at_one_over_the_users_mean_goodput(tmp_path):
    delivered = delivered_in_turn(FAIR, 10)
    expected = torch.stack([delivered[t] / delivered[:t].mean(0) for t in range(5, 10)])
    paid = last_episode(tmp_path, FAIR).user_rewards
    # The worth of a user who has had almost nothing is capped.
    usual = delivered[:5].mean(0) > 0.2 * delivered.mean()
    assert usual.sum() > 6
    torch.testing.assert_close(paid[:, usual], expected[:, usual])


def test_a_trace_too_short_for_the_networks_warm_up_is_refused_with_the_cause(tmp_path):
    trace = mmlearn.ArrayChannels(gaussian(0, 9, 20, 6, 8), ["drop", "time", "user", "antenna"])
    scenario = mmlearn.Scenario(mmlearn.DropSource(SYSTEM, trace), slots=4)
    with pytest.raises(InputError, match=r"warm-up of 400.*settling_slots"):
        mmlearn.train(Strongest, scenario, output_dir=tmp_path, references={}, **TINY)


def test_a_run_resumes_only_with_the_warm_up_that_it_began_with(tmp_path):
    def run(scenario, reference):
        mmlearn.train(Strongest, scenario, output_dir=tmp_path, references={"a": reference}, **TINY)

    run(FAIR, Greedy())
    run(FAIR, SlowToSettle(8))
    with pytest.raises(InputError, match="least_warm_up was 0, and is now 9"):
        run(FAIR, SlowToSettle(9))
    with pytest.raises(InputError, match="settling_slots was None, and is now 0"):
        run(replace(FAIR, settling_slots=0), Greedy())


def test_a_run_from_before_the_warm_up_goes_on_without_one(tmp_path):
    keys = TINY | {"output_dir": tmp_path, "references": {}}
    cold = replace(FAIR, settling_slots=0)
    mmlearn.train(Strongest, cold, warm_up_slots=0, long_run_reward=False, **keys)
    before = load(tmp_path)["training"]["validation_rate"]
    config = yaml.safe_load((tmp_path / "config.yaml").read_text())
    del config["least_warm_up"]
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    record = json.loads((tmp_path / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps(record | {"format": 5, "begun_in": 5}))
    (tmp_path / "checkpoints/last.ckpt").unlink()

    mmlearn.train(Strongest, FAIR, **keys)
    assert load(tmp_path)["training"]["validation_rate"] == before
    with pytest.raises(InputError, match="warm_up_slots was 0, and is now 2"):
        mmlearn.train(Strongest, FAIR, warm_up_slots=2, **keys)
