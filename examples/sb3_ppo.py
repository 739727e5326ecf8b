"""Train Stable-Baselines3's PPO on a small cell, and compare it with two rules.

Usage: pip install stable-baselines3 && python examples/sb3_ppo.py [STEPS [DROPS [SLOTS]]]
"""

import sys

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import baselines
import mmlearn


def main(steps: int = 25_000, drops: int = 32, slots: int = 200) -> mmlearn.Comparison:
    system = mmlearn.System(antennas=16, rf_chains=4, users=6, scheduled=2, bandwidth_hz=1e8)
    channels = mmlearn.GeometricChannels(speed_kmh=[3, 30], snr_spread_db=20)
    scenario = mmlearn.Scenario(
        mmlearn.DropSource(system, channels, beams="follow"),
        mmlearn.SoundedCSI(period=40),
        mmlearn.ProportionalFair(slots=slots),
        link=mmlearn.MCSLink(),
    )
    env = mmlearn.CellEnv(scenario)
    # The observations are scaled already, so the agent needs no statistics to go with it.
    scaled = VecNormalize(DummyVecEnv([lambda: env]), norm_obs=False, gamma=0.9)
    # The usual spread of 1 would swing a margin by 10 dB, and a weight by a factor of 150.
    narrow = {"log_std_init": -1.5}
    model = PPO(
        "MlpPolicy", scaled, n_steps=min(steps, 1024), gamma=0.9, policy_kwargs=narrow, seed=0
    )
    model.learn(steps)
    schedulers = {
        "ppo": env.scheduler(lambda seen: model.predict(seen, deterministic=True)[0]),
        "zero_action": env.scheduler(lambda seen: [0] * 2 * system.users),
        "proportional_fair": mmlearn.Prioritised(baselines.Greedy()),
        "index_tuned": baselines.Index(),
    }
    return mmlearn.compare(schedulers, scenario, drops=drops, tuning_drops=max(1, drops // 4))


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(main(*map(int, sys.argv[1:])))
