"""Train Stable-Baselines3's PPO in worker processes, and compare it with two rules and Random.

Usage: pip install stable-baselines3 && python examples/sb3_ppo.py [STEPS [DROPS [SLOTS]]]
"""

import sys
from dataclasses import replace
from functools import partial

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize

import baselines
import mmlearn

WORKERS = 2
DISCOUNT = 0.3  # a slot's reward holds nearly all that its decision did


def make_env(scenario: mmlearn.Scenario) -> mmlearn.CellEnv:
    torch.set_num_threads(1)
    # The train split shares no drop with the test split, on which `compare` reports.
    # The agent cannot see the time, so an episode's end is a cut, past which its value goes on.
    return mmlearn.CellEnv(scenario, "train", features=["mean_throughput", "rate"], truncate=True)


def main(steps: int = 40_000, drops: int = 32, slots: int = 100) -> mmlearn.Comparison:
    # The channels fade afresh in each slot, so it pays to serve each user when it is strong.
    system = mmlearn.System(antennas=16, rf_chains=4, users=6, scheduled=2)
    source = mmlearn.DropSource(system, mmlearn.GeometricChannels(snr_spread_db=20))
    scenario = mmlearn.Scenario(source, fairness=mmlearn.ProportionalFair(slots=slots))
    # A warm-up would take longer than the episode, so only the comparison below has one.
    workers = SubprocVecEnv([partial(make_env, replace(scenario, settling_slots=0))] * WORKERS)
    # The observations are scaled already, so the agent needs no statistics to go with it.
    scaled = VecNormalize(workers, norm_obs=False, gamma=DISCOUNT)
    # The usual spread of 1 would swing a weight by a factor of 150.
    narrow = {"log_std_init": -1.5}
    learning = {"learning_rate": 1e-3, "gamma": DISCOUNT, "n_steps": min(steps, 512)}
    model = PPO("MlpPolicy", scaled, policy_kwargs=narrow, seed=0, **learning)
    model.learn(steps)
    workers.close()
    schedulers = {
        "random": baselines.Random(),
        "zero_action": make_env(scenario).scheduler(lambda seen: [0] * 2 * system.users),
        "ppo": make_env(scenario).scheduler(
            lambda seen: model.predict(seen, deterministic=True)[0]
        ),
        "proportional_fair": mmlearn.Prioritised(baselines.Greedy()),
        "index_tuned": baselines.Index(),
    }
    return mmlearn.compare(schedulers, scenario, drops=drops, tuning_drops=max(1, drops // 4))


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(main(*map(int, sys.argv[1:])))
