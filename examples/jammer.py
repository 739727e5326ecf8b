"""A jammer with a direction and random bursts. The link cannot foresee it, and pilots hear it."""

import math
from dataclasses import dataclass, replace

import torch

import mmlearn
from baselines import Greedy


@dataclass(frozen=True)
class Jammer(mmlearn.Air):
    power_db: float = 10  # above a user of mean power 1
    duty: float = 0.3  # the share of the slots in which it sends

    def sent(self, sending: mmlearn.Sending, memory: mmlearn.AirMemory) -> mmlearn.Sending:
        """It changes only the true sending. With no `expected`, the link knows nothing of it."""
        if "direction" not in memory:
            memory["direction"] = 2 * memory.uniform(1, 1) - 1  # [drops, one jammer, 1]
        antennas = torch.arange(sending.system.antennas, device=sending.users.device)
        steering = torch.exp(-1j * math.pi * memory["direction"] * antennas)
        is_on = memory.uniform(1, 1) < self.duty
        return sending.with_interferers(steering * is_on * 10 ** (self.power_db / 20))


if __name__ == "__main__":
    system = mmlearn.System(antennas=32, rf_chains=16, users=16, scheduled=4)
    source = mmlearn.DropSource(system, mmlearn.GeometricChannels(speed_kmh=3), beams="follow")
    quiet = mmlearn.Scenario(source, mmlearn.PilotCSI(), link=mmlearn.RobustLink(), slots=100)
    for name, scenario in {"quiet": quiet, "jammed": replace(quiet, air=[Jammer()])}.items():
        print(mmlearn.compare({name: mmlearn.Prioritised(Greedy())}, scenario, drops=8))
