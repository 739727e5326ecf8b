"""The Gymnasium environment, and its agents as schedulers."""

import math
import runpy
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest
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
    "fair band": Scenario(BAND, fairness=ProportionalFair(slots=8), link=MCSLink(step_db=1)),
    "deadlines": Scenario(MOVING, traffic=Bursts(0.5), slots=12, settling_slots=2),
    "files": Scenario(STILL, traffic=Bursts(None), slots=12),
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
def test_gymnasiums_checker_has_nothing_to_say(scenario):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        checker.check_env(mmlearn.CellEnv(scenario))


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
    with pytest.raises(InputError, match="needs the channel"):
        mmlearn.CellEnv(Scenario(STILL, mmlearn.AngleCSI()))
    with pytest.raises(InputError, match="6 users"):
        env.scheduler(agent)(mmlearn.DropSource().draw([0]), mmlearn.System())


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
    assert len(rows) == 4 and all(row["mean_goodput"] > 0 for row in rows)


def test_a_vector_of_cells_is_gymnasiums_own_vector_of_single_ones():
    from gymnasium.vector import SyncVectorEnv

    scenario = SCENARIOS["deadlines"]
    ours = mmlearn.VectorCellEnv(scenario, 3)
    theirs = SyncVectorEnv([lambda: mmlearn.CellEnv(scenario)] * 3)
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
    scenario = replace(SCENARIOS["one slot"], slots=5, metrics=[Age()])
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


def test_the_single_file_example_runs(capsys):
    result = runpy.run_path(str(ROOT / "examples/vector_ppo.py"))["main"](1, 2)
    assert [row["scheduler"] for row in result.rows] == ["ppo", "mlwdf"]
    assert 0 < result.rows[0]["mean_late_share"] < 1
