"""The Gymnasium environment, and its agents as schedulers."""

import math
import runpy
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.io import savemat

import mmlearn
from baselines import Greedy
from examples.age import Age
from mmlearn import InputError, MCSLink, ProportionalFair, Scenario, SoundedCSI
from tests import literal
from tests.helpers import ROOT, gaussian

checker = pytest.importorskip("gymnasium.utils.env_checker")

SYSTEM = mmlearn.System(antennas=8, rf_chains=4, users=6, scheduled=2, bandwidth_hz=1e8)
STILL = mmlearn.DropSource(SYSTEM)
MOVING = mmlearn.DropSource(SYSTEM, mmlearn.GeometricChannels(speed_kmh=30), beams="follow")
BAND = mmlearn.DropSource(replace(SYSTEM, subcarriers=2), precision="double")


class Bursts(mmlearn.Traffic):
    def __init__(self, budget_ms):
        self.budget_ms = budget_ms

    def arrivals(self, user, seconds, rng):
        return rng.uniform(0, seconds, 3), np.full(3, 60_000)


SCENARIOS = {
    "one slot": Scenario(STILL),
    "goodput": Scenario(MOVING, SoundedCSI(period=4), link=MCSLink(), slots=8, settling_slots=2),
    "fair band": Scenario(
        BAND, fairness=ProportionalFair(slots=8), link=MCSLink(step_db=1), settling_slots=0
    ),
    "deadlines": Scenario(MOVING, traffic=Bursts(0.5), slots=12, settling_slots=2),
    "files": Scenario(STILL, traffic=Bursts(None), slots=12, settling_slots=0),
}
every_scenario = pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)


def agent(observation):
    """Both halves of its action depend on every feature."""
    mix = np.sin(3 * observation.reshape(-1, SYSTEM.users).sum(0))
    return np.concatenate([mix / 3, mix / 2])


def episode(env, act, drop):
    (observation, _), done, rewards = env.reset(options={"drop": drop}), False, []
    while not done:
        observation, reward, done, _, info = env.step(act(observation))
        assert observation in env.observation_space
        rewards.append(reward)
    return rewards, info


@every_scenario
@pytest.mark.parametrize("truncate", [False, True])
def test_gymnasiums_checker_has_nothing_to_say(scenario, truncate):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        checker.check_env(mmlearn.CellEnv(scenario, truncate=scenario.slots > 1 and truncate))


@every_scenario
@pytest.mark.filterwarnings("ignore::mmlearn.InputWarning")
def test_rewards_add_up_to_the_objective_and_a_comparison_repeats_the_episode(scenario):
    env = mmlearn.CellEnv(scenario, "test")
    rewards, info = episode(env, agent, 1)
    start = 6 * math.log(1e-3) if scenario.objective == "sum_log_throughput" else 0
    assert start + sum(rewards) == pytest.approx(scenario.merit(info), rel=1e-5)
    assert scenario.slots == 1 or np.count_nonzero(rewards) > 1
    arrays = mmlearn.compare({"a": env.scheduler(agent)}, scenario, drops=2, tuning_drops=1).arrays
    assert {name: arrays[f"a.{name}"][1] for name in info} == info


def steps(env, drop=1):
    """The observations, the rewards and the two flags of each slot of an episode."""
    observation, played = env.reset(options={"drop": drop})[0], []
    for _ in range(env.scenario.slots):
        played.append(env.step(agent(observation))[:4])
        observation = played[-1][0]
    return [np.array(each) for each in zip(*played, strict=True)]


MIX = mmlearn.Mixed(
    {"a": mmlearn.Packets(per_second=4000, budget_ms=0.5), "b": mmlearn.FullBuffer()}
)


@pytest.mark.parametrize(
    "scenario",
    [*list(SCENARIOS.values())[1:], Scenario(MOVING, traffic=MIX, slots=9, settling_slots=0)],
)
def test_a_truncated_episode_is_the_same_drop(scenario):
    seen, _, terminated, truncated = steps(mmlearn.CellEnv(scenario))
    env = mmlearn.CellEnv(scenario, truncate=True)
    cut_seen, _, cut_terminated, cut_truncated = steps(env)
    np.testing.assert_allclose(cut_seen[:-1], seen[:-1], atol=1e-5)
    assert terminated.tolist() == cut_truncated.tolist() == [0] * (scenario.slots - 1) + [1]
    assert not (truncated.any() or cut_terminated.any())
    with pytest.raises(InputError, match="reset"):
        env.step(np.zeros(12))


def test_the_last_observation_of_a_truncated_episode_is_the_next_slot():
    class Beats(mmlearn.Traffic):
        """In every other slot, from a random phase. A longer drop begins with the same."""

        def arrivals(self, user, seconds, rng):
            times = np.arange(rng.uniform(0, 250e-6), seconds, 250e-6)
            return times, np.full(len(times), 60_000)

    cut = mmlearn.CellEnv(
        Scenario(MOVING, traffic=Beats(), slots=8, settling_slots=0), truncate=True
    )
    longer = mmlearn.CellEnv(Scenario(MOVING, traffic=Beats(), slots=10, settling_slots=0))
    np.testing.assert_allclose(steps(cut)[0], steps(longer)[0][:8], atol=1e-6)


def test_a_truncated_episode_pays_for_no_unfinished_file():
    scenario = Scenario(
        STILL, traffic=mmlearn.Files(rate_mbps=1e5, megabytes=5), slots=6, settling_slots=0
    )
    assert steps(mmlearn.CellEnv(scenario))[1][-1] > 0
    assert not steps(mmlearn.CellEnv(scenario, truncate=True))[1].any()


def test_poisson_packets_after_the_cut_are_as_many_and_new():
    traffic = mmlearn.Files(rate_mbps=4e5, megabytes=10)
    env = mmlearn.VectorCellEnv(
        Scenario(STILL, traffic=traffic, slots=4, settling_slots=0),
        200,
        features=["backlog"],
        truncate=True,
    )
    env.reset(seed=0)
    seen = np.stack([env.step(np.zeros((200, 12)))[0].ravel() for _ in range(4)]).astype(float)
    bits = 100 * seen / (1 - seen) * SYSTEM.symbols_a_slot
    *_, before, after = np.diff(bits / 8e7, axis=0).round()
    # 5,000 files a second for 125 us, at 1,200 users. The limits are 4 standard errors.
    assert after.mean() == pytest.approx(0.625, abs=0.09)
    assert abs(np.corrcoef(before, after)[0, 1]) < 0.12


WARM = Scenario(
    MOVING, traffic=mmlearn.Frames(rate_mbps=300, per_second=4000, budget_ms=0.5), slots=6
)


def play_out(envs, act):
    """The observations and the rewards of one episode, by slot, and its last `info`."""
    seen, rewards = [envs.reset(options={"drop": range(envs.num_envs)})[0]], []
    while True:
        observations, reward, terminated, truncated, info = envs.step(act(seen[-1]))
        seen.append(observations)
        rewards.append(reward)
        if (terminated | truncated).all():
            return np.stack(seen), np.stack(rewards), info


def zeros(observations):
    return np.zeros((len(observations), 12))


def test_an_episode_is_the_slots_after_the_warm_up():
    envs = mmlearn.VectorCellEnv(WARM, 3, "test", features=["backlog"])
    seen, rewards, info = play_out(envs, zeros)
    assert WARM.warm_up_slots == 16 and len(rewards) == 6
    # Greedy plays the warm-up, and an action of zeros is greedy too.
    late = mmlearn.compare({"a": envs.scheduler(zeros)}, WARM, drops=3).arrays["a.late_share"]
    assert late.any() and info["late_share"] == pytest.approx(late)
    assert -rewards.sum(0) == pytest.approx(late)
    cut = mmlearn.VectorCellEnv(WARM, 3, "test", features=["backlog"], truncate=True)
    np.testing.assert_allclose(play_out(cut, zeros)[0][:-1], seen[:-1], atol=1e-6)


def test_an_agent_observes_in_a_comparison_what_it_did_in_its_environment():
    scenario = Scenario(STILL, slots=3)
    envs = mmlearn.VectorCellEnv(scenario, 2, "test", features=["mean_throughput", "slot"])
    seen, compared = play_out(envs, zeros)[0], []

    def watching(observations):
        compared.append(observations)
        return zeros(observations)

    (row,) = mmlearn.compare({"a": envs.scheduler(watching)}, scenario, drops=2).rows
    assert scenario.warm_up_slots == 0 and row["warm_up_slots"] == 400
    np.testing.assert_allclose(compared[-3:], seen[:3], atol=1e-5)
    assert seen[:3, 0, 0, 1] == pytest.approx([0, 1 / 201, 2 / 202])


def test_the_slot_that_an_agent_sees_does_not_depend_on_a_longer_warm_up():
    envs, slots = mmlearn.VectorCellEnv(WARM, 1, features=["slot"]), []

    def watching(observations):
        slots.append(observations[0, 0, 0])
        return zeros(observations)

    mmlearn.compare({"a": envs.scheduler(watching)}, replace(WARM, least_warm_up=20), drops=2)
    assert slots[-26:] == pytest.approx([0] * 20 + [slot / (slot + 200) for slot in range(6)])


def test_what_libraries_hand_over_is_taken():
    scenario = SCENARIOS["goodput"]
    env = mmlearn.CellEnv(scenario, render_mode=None, features=np.array(["rate", "age"]))
    assert env.reset(seed=np.int64(3))[1] == env.reset(seed=3)[1]
    expected = env.step(np.full(12, 0.5))[1]
    learning = torch.full((12,), 0.5, requires_grad=True)
    for action in (learning, learning.bfloat16(), list(learning)):
        env.reset(seed=3)
        assert env.step(action)[1] == expected
    envs = mmlearn.VectorCellEnv(scenario, np.int64(2), render_mode=None)
    drops = [envs.reset(seed=s)[1]["drop"].tolist() for s in (3, np.uint32(3), np.arange(3, 5))]
    assert drops[0] == drops[1] == drops[2]
    assert env.render() is envs.render() is None


def test_the_action_sets_weights_and_then_margins():
    env = mmlearn.CellEnv(SCENARIOS["one slot"])
    known = mmlearn.Cell(env.scenario, range(8)).reset()
    assert env.scheduler(lambda _: np.zeros(12))(known, SYSTEM).equal(Greedy()(known, SYSTEM))
    action = [-1, -1, -1, 9, -1, -1, 0.5, 0, 0, 0, 0, -2]
    decision = env.scheduler(lambda _: action).decide(known, SYSTEM)
    assert (decision.users[:, 0] == 3).all()
    assert decision.margins_db[0].tolist() == [5, 0, 0, 0, 0, -10]


def test_an_agent_is_never_tested_on_what_it_trained_on(tmp_path):
    scenario = SCENARIOS["one slot"]
    envs = [mmlearn.CellEnv(scenario), *(mmlearn.CellEnv(scenario, s) for s in ("train", "test"))]
    default, train, test = (episode(env, agent, 0) for env in envs)
    assert default == train != test
    savemat(tmp_path / "H.mat", {"H": gaussian(0, 8, 6, 8)})
    channels = mmlearn.FileChannels(tmp_path / "H.mat", axes=["drop", "user", "antenna"])
    scenario = Scenario(mmlearn.DropSource(SYSTEM, channels))
    schedulers = {"a": mmlearn.CellEnv(scenario).scheduler(agent), "greedy": Greedy()}
    result = mmlearn.compare(schedulers, scenario, drops=2)
    assert [row["scheduler"] for row in result.rows] == ["greedy"]
    assert "trained or validated on these drops" in str(result)


def test_bad_input_is_refused():
    env = mmlearn.CellEnv(SCENARIOS["one slot"])
    with pytest.raises(InputError, match="reset"):
        env.step(np.zeros(12))
    env.reset(seed=0)
    for action in (np.zeros(6), np.full(12, np.nan), (np.zeros(12), None)):
        with pytest.raises(InputError, match="12 finite numbers"):
            env.step(action)
    with pytest.raises(InputError, match="options"):
        env.reset(options={"drops": 1})
    with pytest.raises(InputError, match="seed"):
        env.reset(seed=-1)
    with pytest.raises(InputError, match="render_mode"):
        mmlearn.CellEnv(env.scenario, render_mode="human")
    with pytest.raises(InputError, match="num_envs=1000000000 needs"):
        mmlearn.VectorCellEnv(env.scenario, 10**9)
    with pytest.raises(InputError, match="slots above 1"):
        mmlearn.CellEnv(env.scenario, truncate=True)
    trace = mmlearn.ArrayChannels(gaussian(0, 9, 3, 6, 8), ["drop", "time", "user", "antenna"])
    with pytest.raises(InputError, match="truncate=True needs one slot after"):
        mmlearn.CellEnv(
            Scenario(mmlearn.DropSource(SYSTEM, trace), slots=3, settling_slots=0), truncate=True
        )
    with pytest.raises(InputError, match="needs the channel"):
        mmlearn.CellEnv(Scenario(STILL, mmlearn.AngleCSI()))
    with pytest.raises(InputError, match="6 users"):
        env.scheduler(agent)(mmlearn.DropSource().draw([0]), mmlearn.System())


@pytest.mark.slow
def test_the_package_does_without_gymnasium():
    code = (
        "import sys; from mmlearn import *; assert 'gymnasium' not in sys.modules; "
        "sys.modules['gymnasium'] = None; from mmlearn import CellEnv"
    )
    ran = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert "pip install gymnasium" in ran.stderr.splitlines()[-1]


def test_the_ppo_example_runs():
    pytest.importorskip("stable_baselines3")
    rows = runpy.run_path(str(ROOT / "examples/sb3_ppo.py"))["main"](64, 2, 4).rows
    assert len(rows) == 5 and all(row["mean_goodput"] > 0 for row in rows)


@pytest.mark.parametrize("truncate", [False, True])
def test_a_vector_of_cells_is_gymnasiums_own_vector_of_single_ones(truncate):
    from gymnasium.vector import SyncVectorEnv

    scenario = SCENARIOS["deadlines"]
    ours = mmlearn.VectorCellEnv(scenario, 3, truncate=truncate)
    theirs = SyncVectorEnv([lambda: mmlearn.CellEnv(scenario, truncate=truncate)] * 3)
    assert ours.observation_space == theirs.observation_space
    assert ours.action_space == theirs.action_space
    found, expected = ours.reset(seed=5), theirs.reset(seed=5)
    # Past the end of an episode, and on through the next.
    for _ in range(2 * scenario.slots):
        for own, other in zip(found[:-1], expected[:-1], strict=True):
            np.testing.assert_allclose(own, other, atol=1e-5)
        assert found[-1].keys() == expected[-1].keys()
        for key, values in expected[-1].items():
            np.testing.assert_allclose(found[-1][key], values, rtol=1e-5)
        actions = np.stack([agent(observation) for observation in expected[0]])
        found, expected = ours.step(actions), theirs.step(actions)


def test_features_are_chosen_by_name_and_the_agent_gets_a_whole_batch():
    scenario = replace(SCENARIOS["one slot"], slots=5, settling_slots=0, metrics=[Age()])
    env = mmlearn.VectorCellEnv(scenario, 4, "test", features=["rate", "information_age"])
    seen, _ = env.reset(options={"drop": range(4)})
    channel = STILL.draw(range(4)).channel.numpy()
    rate = literal.zf_rates(channel[2, [3]], SYSTEM.snr, SYSTEM.distortion)[0]
    assert seen.shape == (4, 6, 2) and seen[2, 3, 0] == pytest.approx(rate / (rate + 3), rel=1e-4)
    calls = []

    def oldest(observations):
        calls.append(len(observations))
        return np.concatenate([3 * observations[..., 1], np.zeros((len(observations), 6))], 1)

    for _ in range(5):
        seen, *_, info = env.step(oldest(seen))
    arrays = mmlearn.compare({"a": env.scheduler(oldest)}, scenario, drops=7).arrays
    assert calls == [4] * 5 + [7] * 5
    assert arrays["a.age_of_information"][:4] == pytest.approx(info["age_of_information"])
    with pytest.raises(InputError, match="Did you mean backlog"):
        mmlearn.VectorCellEnv(scenario, 2, features=["backlg"])


@pytest.mark.parametrize("make", [mmlearn.CellEnv, lambda s: mmlearn.VectorCellEnv(s, 2)])
def test_an_environment_warns_of_doubtful_input(make):
    faint = mmlearn.ArrayChannels(
        1e-6 * gaussian(0, 9, 6, 8), ["drop", "user", "antenna"], normalize="none"
    )
    with pytest.warns(mmlearn.InputWarning, match="normalize"):
        make(Scenario(mmlearn.DropSource(SYSTEM, faint)))


@pytest.mark.slow
def test_the_single_file_example_runs(capsys):
    result = runpy.run_path(str(ROOT / "examples/vector_ppo.py"))["main"](1, 2)
    assert [row["scheduler"] for row in result.rows] == ["ppo", "mlwdf"]
    assert 0 < result.rows[0]["mean_late_share"] < 1
