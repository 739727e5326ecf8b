"""How many slots a second an agent can play, in the cell of experiment=deadlines on one thread."""

import time
from typing import Any

import torch

import mmlearn
from benchmarks.timing import print_table

SYSTEM = mmlearn.System(antennas=16, rf_chains=16, users=16, scheduled=4, bandwidth_hz=1e8)
CHANNELS = mmlearn.GeometricChannels(speed_kmh=3, snr_spread_db=20)
STEPS = 600


def steps_a_second(environment: Any) -> float:
    """With one random action throughout, so that no agent's time is counted."""
    environment.reset(seed=0)
    action = environment.action_space.sample()
    environment.step(action)
    started = time.perf_counter()
    for _ in range(STEPS):
        environment.step(action)
    return STEPS / (time.perf_counter() - started)


def main() -> None:
    torch.set_num_threads(1)
    source = mmlearn.DropSource(SYSTEM, CHANNELS)
    scenario = mmlearn.Scenario(source, traffic=mmlearn.Packets(), slots=2 * STEPS)
    alone = steps_a_second(mmlearn.CellEnv(scenario))
    rows = [["CellEnv", 1, f"{alone:.0f}", "1.0"]]
    for cells in (16, 64, 256):
        slots = cells * steps_a_second(mmlearn.VectorCellEnv(scenario, cells))
        rows.append(["VectorCellEnv", cells, f"{slots:.0f}", f"{slots / alone:.1f}"])
    print_table(("environment", "cells", "slots a second", "times CellEnv"), rows)


if __name__ == "__main__":
    main()
