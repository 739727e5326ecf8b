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
from mmlearn import InputError, MCSLink, ProportionalFair, Scenario, SoundedCSI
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
