"""Small systems and channels that many tests share."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from mmlearn import DropSource, GeometricChannels, Scheduler, System
from mmlearn.phy import take_users, user_rates
from mmlearn.policy.checkpoint import policy_entries, write_checkpoint

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
RAY_TRACED = ROOT.parent / "shared" / "data" / "Channels_B_16_U_16_Ch_100.mat"
CASES = [json.loads(line) for line in (FIXTURES / "cases.jsonl").read_text().splitlines()]
SMALL = System(antennas=16, rf_chains=8, users=14, scheduled=4)
SMALL_OVERRIDES = [
    "system.antennas=16",
    "system.rf_chains=8",
    "system.users=14",
    "system.scheduled=4",
]


def small_source(channels=None, beams="random", seed=0, precision="double", **changes):
    system = replace(SMALL, **changes)
    return DropSource(system, channels or GeometricChannels(), beams, seed, precision)


def gaussian(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def case_channel(case):
    return np.array(case["h_real"]) + 1j * np.array(case["h_imag"])


def sum_rates(drops, users, system):
    channel = take_users(drops.channel, users)
    return user_rates(channel, system.snr, system.distortion, system.receiver).sum(-1)


def unpadded(users):
    return [user for user in users.tolist() if user >= 0]


def random_weights(drops, seed=0):
    shape = drops.channel.shape[:2]
    return torch.from_numpy(np.exp(np.random.default_rng(seed).standard_normal(shape)))


def perturbed(network):
    """Random weights in every layer, as the output layers start at zero."""
    generator = torch.Generator().manual_seed(0)
    for parameter in network.parameters():
        parameter.data += 0.05 * torch.randn(parameter.shape, generator=generator)
    return network.requires_grad_(False)


def saved(network, path, csi="perfect"):
    write_checkpoint(policy_entries(network, csi, {}), path)
    return path


def weights_given(wrap, known, system):
    """The weights that reach a scheduler within the layers that `wrap` puts around it."""
    seen = []

    class Spy(Scheduler):
        uses = ("weights",)

        def schedule(self, drops, system):
            seen.append(drops.weights)
            return torch.arange(system.scheduled).expand(len(drops), -1)

    wrap(Spy())(known.with_memory(None), system)
    return torch.cat(seen)
