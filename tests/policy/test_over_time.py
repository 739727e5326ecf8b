"""The pointer over time, a user's own network in its place, and the one learner of both."""

import sys
from dataclasses import replace
from functools import partial

import pytest
import torch

import mmlearn
from baselines import Greedy, RoundRobin
from mmlearn import Cell, EpisodePPO, InputError, Pointer, PointerOverTime, Scenario, compare, phy
from mmlearn.policy import pointing
from mmlearn.policy.inputs import policy_inputs
from mmlearn.policy.probe import awakened
from mmlearn.search.candidates import CandidateRates
from mmlearn.training.batches import weighted_sum_rate
from mmlearn.training.episodes import play, with_long_run_rewards
from tests.helpers import ROOT, gaussian, small_source

sys.path.insert(0, str(ROOT / "examples"))
from age import Age
from graph import GraphPolicy
from graph_over_time import SCENARIO, Graph

sys.path.pop(0)

MOVING = mmlearn.GeometricChannels(speed_kmh=3, snr_spread_db=20)
PACKETS = mmlearn.Packets(rate_mbps=500, per_second=2000, budget_ms=0.5)
QUEUED = Scenario(small_source(MOVING), traffic=PACKETS, slots=12, settling_slots=0)


def network(powers=True):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return awakened(PointerOverTime(16, powers=powers)).double().eval()


def known_after(slots, scenario=QUEUED, drops=6):
    cell = Cell(scenario, range(drops))
    known = cell.reset()
    for _ in range(slots):
        known, _ = cell.step(Greedy()(known, cell.system))
    return known, cell.system


def decision_of(policy, known, system):
    return policy.decide(policy_inputs(known.with_memory({}), system, "perfect", policy.needs))


def trained(policy, scenario, folder, steps, **options):
    sizes = {"drops_per_step": 32, "validate_every": steps, "validation_episodes": 2}
    usual = {"loss": EpisodePPO(epochs=2, parts=4), "references": {}, "progress": False}
    options = sizes | usual | {"learning_rate": 0.01} | options
    return mmlearn.train(policy, scenario, output_dir=folder, max_steps=steps, **options)


@pytest.mark.parametrize("receiver", ["zf", "mmse"])
def test_the_rates_beside_the_picks_are_those_of_each_whole_set(receiver):
    channel, users = torch.from_numpy(gaussian(0, 2, 6, 8)), torch.tensor([[4, 1], [2, -1]])
    found = CandidateRates(channel, 5, 0.1, receiver).user_rates_with_each_added(users)
    for drop, picks in enumerate(([4, 1], [2])):
        for added in {*range(6)} - {*picks}:
            rates = phy.user_rates(channel[drop, [*picks, added]], 5, 0.1, receiver)
            assert found[drop, added, [*range(len(picks)), -1]].numpy() == pytest.approx(rates)
    assert not found[1, :, 1].any()


def test_outputs_that_value_only_the_rates_make_it_greedy():
    drops, system = known_after(0, Scenario(small_source(MOVING)), drops=20)
    outputs = torch.zeros(20, system.users, pointing.output_count(False), dtype=torch.float64)
    outputs[..., 0], outputs[..., 3], outputs[..., 7] = 1e3, 1, 1
    decision, _ = pointing.point(outputs, drops, system, False, False, 1)
    assert decision.users.equal(Greedy()(drops, system))


def test_it_stops_only_where_that_is_likelier_than_going_on():
    logits = torch.tensor([[-0.5, -0.6, -0.7, 0], [-2, -2, -2, 0]])
    assert pointing._pick(logits, noise=None).tolist() == [[0], [-1]]


def test_it_is_the_same_for_any_order_of_the_users_and_serves_only_those_with_data():
    (known, system), policy = known_after(5), network()
    order = torch.randperm(system.users, generator=torch.Generator().manual_seed(0))
    per_user = [name for name in known.held_fields if getattr(known, name).shape[1:2] == (14,)]
    shuffled = known.replace(**{name: getattr(known, name)[:, order] for name in per_user})
    first, second = (decision_of(policy, each, system) for each in (known, shuffled))
    assert order[second.users].where(second.users >= 0, -1).equal(first.users)
    assert second.power_db.equal(first.power_db[:, order]) and first.power_db.any()
    backlogs = known.backlog.gather(1, first.users.clamp_min(0))[first.users >= 0]
    assert backlogs.min() > 0 and len(backlogs) > 6


def test_its_choices_are_drawn_with_the_probabilities_that_learning_gives_them():
    (known, system), policy = known_after(5), network().train()
    copies = known[[0] * 4000].with_memory({})
    with torch.random.fork_rng():
        torch.manual_seed(0)
        policy.decide(policy_inputs(copies, system, "perfect", policy.needs))
    (slot,) = copies.memory["played"]
    replay = policy.replay_of(copies.memory, system.scheduled)
    assert not replay.log_ratios(torch.tensor([0])).any()
    choices = torch.cat([slot.pointed.users, slot.pointed.levels * (slot.pointed.users >= 0)], 1)
    # The first pick, all the picks, and then those with the first sender's level.
    for count in (1, 4, 5):
        _, kind, counts = choices[:, :count].unique(dim=0, return_inverse=True, return_counts=True)
        likelihood = replay.log_probabilities[0, :, :count].sum(1).exp()
        assert (counts[kind] / 4000 - likelihood).abs().max() < 0.025 and len(counts) > 1


@pytest.mark.slow
def test_stored_weights_keep_their_meaning():
    """They are from recipe=pointer_deadlines. A change to a feature or a term would spoil them."""
    rivals = {"stored": Pointer(ROOT / "tests/fixtures/pointer_over_time.ckpt"), "new": Pointer()}
    rivals["new"].network = PointerOverTime()
    rivals["mlwdf"] = mmlearn.Prioritised(Greedy(), "mlwdf")
    scenario = replace(SCENARIO, slots=200, settling_slots=0)
    stored, new, mlwdf = (x["mean_late_share"] for x in compare(rivals, scenario, drops=32).rows)
    assert stored < 0.8 * mlwdf < 0.8 * new


def beside_an_untrained_one(name, scenario, drops, **further):
    """The rows of shipped weights, of their network untrained, and of any further schedulers."""
    rivals = {"shipped": Pointer(name, adapt=False), "untrained": Pointer(), **further}
    arguments = rivals["shipped"].network.arguments_for_checkpoint()
    rivals["untrained"].network = PointerOverTime(**arguments)
    unseen = replace(scenario, source=replace(scenario.source, seed=5))
    return compare(rivals, unseen, drops=drops).rows


@pytest.mark.slow
def test_the_shipped_battery_weights_save_energy_with_few_late_packets():
    scenario = replace(SCENARIO, slots=200, settling_slots=0)
    mlwdf = mmlearn.Prioritised(Greedy(), "mlwdf")
    shipped, untrained, rule = beside_an_untrained_one("battery", scenario, 32, mlwdf=mlwdf)
    assert shipped["mean_user_energy"] < 0.7 * rule["mean_user_energy"]
    assert shipped["mean_late_share"] < 0.85 * rule["mean_late_share"]
    assert untrained["mean_late_share"] > 2 * rule["mean_late_share"]


@pytest.mark.slow
def test_the_shipped_weights_of_many_cells_beat_proportional_fairness():
    system = mmlearn.System(antennas=32, rf_chains=8, users=40, scheduled=4)
    source = mmlearn.DropSource(system, replace(MOVING, speed_kmh=10), "follow")
    parts = mmlearn.PilotCSI(), mmlearn.ProportionalFair()
    scenario = Scenario(source, *parts, link=mmlearn.RobustLink(), slots=300, settling_slots=50)
    rows = beside_an_untrained_one("full_buffers", scenario, 3, fair=mmlearn.Prioritised(Greedy()))
    shipped, untrained, fair = (row["mean_geometric_throughput"] for row in rows)
    assert untrained < fair < shipped / 1.05


@pytest.mark.slow
def test_it_learns_a_users_objective_from_that_users_field(tmp_path):
    source = small_source(MOVING, precision="single")
    scenario = Scenario(
        source, slots=24, settling_slots=0, metrics=[Age()], objective="age_of_information"
    )
    pointer = trained(partial(PointerOverTime, width=16), scenario, tmp_path, 16)
    control = Pointer()
    control.network = PointerOverTime(16, ["information_age"])
    learned, untrained = compare({"a": pointer, "b": control}, scenario, drops=8).rows
    assert learned["mean_age_of_information"] < 0.4 * untrained["mean_age_of_information"]


@pytest.mark.slow
def test_a_policy_that_decodes_step_by_step_learns_by_it_too(tmp_path):
    scenario = Scenario(small_source(precision="single"), slots=4, settling_slots=0)
    rivals = {
        str(rate): trained(GraphPolicy, scenario, tmp_path / str(rate), 12, learning_rate=rate)
        for rate in (0, 0.03)
    }
    _, learned = compare(rivals, scenario, drops=30, reference="0").rows
    assert learned["mean_difference"] > learned["difference_ci95"]


@pytest.mark.slow
@pytest.mark.parametrize("policy", [Graph, partial(PointerOverTime, powers=True)])
def test_it_trains_on_a_band_with_pilots_a_mix_and_an_open_loop(policy, tmp_path):
    mix = mmlearn.Mixed({"urgent": PACKETS, "bulk": mmlearn.FullBuffer()})
    parts = {"csi": mmlearn.PilotCSI(period=4, delay=1), "link": mmlearn.RobustLink()}
    source = small_source(MOVING, "follow", subcarriers=2, receiver="mmse")
    scenario = Scenario(
        source, traffic=mix, transmit=mmlearn.OpenLoop(), slots=10, settling_slots=0, **parts
    )
    pointer = trained(policy, scenario, tmp_path, 1, drops_per_step=2, warm_up_slots=3)
    assert "traffic_class" in pointer.network.needs
    assert compare({"a": pointer}, scenario, drops=2).rows[0]["mean_goodput"] > 0


def test_an_episode_starts_after_the_warm_up_in_which_nothing_is_explored(tmp_path):
    class Noting(EpisodePPO):
        def learn(self, policy, episode):
            seen.append((len(episode.memory["played"]), len(episode.rewards)))
            assert episode.memory["played"][0].features[..., 0].sum(1).min() > 3
            return super().learn(policy, episode)

    seen, options = [], {"loss": Noting(epochs=1, parts=1), "drops_per_step": 2}
    trained(PointerOverTime, QUEUED, tmp_path / "a", 1, warm_up_slots=9, **options)
    assert set(seen) == {(3, 3)}
    with pytest.raises(InputError, match="warm_up_slots=12 leaves none"):
        trained(PointerOverTime, QUEUED, tmp_path / "b", 1, warm_up_slots=12)


def test_a_network_that_was_left_in_training_mode_explores_nothing_in_a_comparison():
    rivals = {"training": Pointer(), "set": Pointer()}
    rivals["training"].network, rivals["set"].network = network().train(), network()
    arrays = compare(rivals, QUEUED, drops=4).arrays
    assert (arrays["training.users"] == arrays["set.users"]).all()
    assert rivals["training"].network.training


def test_in_the_long_run_a_bit_is_worth_one_over_its_user_s_mean_so_far():
    scenario = Scenario(
        small_source(beams="follow"),
        fairness=mmlearn.ProportionalFair(),
        slots=60,
        settling_slots=0,
    )
    cell, turns = Cell(scenario, range(3)), partial(RoundRobin(), system=scenario.source.system)
    all_slots = play(cell, turns, weighted_sum_rate, 50).outcomes.delivered
    episode = play(cell, turns, weighted_sum_rate, 40, warm_up_slots=10)
    rewarded = with_long_run_rewards(episode, cell)
    expected = [all_slots[slot] / all_slots[:slot].mean(0) for slot in range(10, 50)]
    torch.testing.assert_close(rewarded.user_rewards, torch.stack(expected))
    torch.testing.assert_close(rewarded.rewards, rewarded.user_rewards.sum(-1))
    # The objective's own rise pays far more in the first slots than in the last.
    assert episode.rewards[:7].mean() > 3 * episode.rewards[-7:].mean()
    assert rewarded.rewards[:7].mean() < 1.2 * rewarded.rewards[-7:].mean()
    charged = rewarded.with_further_rewards(torch.ones(40, 3))
    torch.testing.assert_close(charged.user_rewards.sum(-1), rewarded.rewards + 1)


def test_a_long_run_reward_that_would_change_nothing_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"long_run_reward needs .* is late_share"):
        trained(PointerOverTime, QUEUED, tmp_path, 1, long_run_reward=True)


@pytest.mark.slow
def test_it_learns_from_a_reward_for_each_user(tmp_path):
    def weakest_served(batch, users):
        is_weak = batch.known.mean_power < 1
        return (is_weak * (batch.outcome.delivered > 0))[:, None].float()

    class Noting(EpisodePPO):
        def learn(self, policy, episode):
            parts.append(episode.user_rewards.sum(-1).equal(episode.rewards))
            return super().learn(policy, episode)

    parts, scenario = (
        [],
        Scenario(small_source(MOVING, precision="single"), slots=6, settling_slots=0),
    )
    options = {"reward": weakest_served, "loss": Noting(epochs=2, parts=4)}
    pointer = trained(partial(PointerOverTime, width=16), scenario, tmp_path, 12, **options)
    known, system = known_after(0, scenario, drops=30)
    is_weak = known.mean_power < 1
    assert is_weak.gather(1, pointer(known, system)).float().mean() > 0.85 > is_weak.float().mean()
    assert len(parts) >= 12 and all(parts)


class OneOutput(Graph):
    def forward(self, state):
        return super().forward(state)[..., 0]


class Silent(Graph):
    def decide(self, inputs):
        return inputs.users[:, :4]


class Direct(mmlearn.DirectPolicy):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1)

    decide = Silent.decide


class Wrapping(mmlearn.EpisodeLoss):
    def learn(self, policy, episode):
        return EpisodePPO().learn(policy, episode)


@pytest.mark.parametrize(
    "policy, loss, message",
    [
        (Graph, Wrapping(), "subclass it"),
        (OneOutput, EpisodePPO(), r"OneOutput.forward must return .* \[2, 14, 10\]"),
        (Silent, EpisodePPO(), "Silent.decide must call it"),
        (Direct, EpisodePPO(), "subclass mmlearn.UserNetwork"),
        (Graph, mmlearn.Reinforce(), "learns by an EpisodeLoss"),
    ],
)
def test_a_network_that_cannot_learn_is_told_why(policy, loss, message, tmp_path):
    with pytest.raises(InputError, match=message):
        trained(policy, replace(QUEUED, slots=6), tmp_path, 1, loss=loss)


def test_plays_of_one_drop_share_their_luck_so_that_it_teaches_nothing(tmp_path):
    """The reward is the drop's own channel, which no pick changes."""

    def luck(batch, users):
        return batch.channel.abs().sum((1, 2))[:, None].expand(users.shape[:2])

    class Still(mmlearn.EpisodePPO):
        def prepared_for_training(self, policy, seed):
            held = super().prepared_for_training(policy, seed)
            held._ppo_critic.requires_grad_(False)
            return held

    scenario = replace(SCENARIO, slots=6, settling_slots=0, traffic=mmlearn.FullBuffer())
    brief = {"max_steps": 1, "drops_per_step": 3, "references": {}, "progress": False}

    def moved(name, **settings):
        loss = Still(epochs=1, parts=1, **settings)
        mmlearn.train(
            PointerOverTime, scenario, loss=loss, reward=luck, output_dir=tmp_path / name, **brief
        )
        return Pointer(tmp_path / name / "checkpoints/last.ckpt").network.layers.out.weight.any()

    assert moved("once") and not moved("twice", repeats=2)
    assert moved("exploring", repeats=2, entropy_bonus=0.1)
