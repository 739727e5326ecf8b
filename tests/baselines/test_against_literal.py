import math

import numpy as np
import pytest
import torch

from baselines import CSS, MBAS, SUS, Chordal, Exhaustive, Greedy, RandomBeamforming
from mmlearn import Drops, GeometricChannels, System
from tests import literal
from tests.helpers import CASES, case_channel, random_weights, small_source, unpadded


def random_setting(seed, **changes):
    rng = np.random.default_rng(seed)
    source = small_source(
        seed=seed,
        users=int(rng.integers(8, 25)),
        scheduled=int(rng.integers(1, 8)),
        bits=[1, 2, 3, math.inf][seed % 4],
        snr_db=float(rng.uniform(-10, 25)),
        **changes,
    )
    return source.system, source.draw(range(6)), rng


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_the_reference_cases(case, dtype):
    bits = math.inf if case["bits"] == "inf" else case["bits"]
    system = System(users=16, rf_chains=8, scheduled=4, bits=bits, snr_db=case["snr_db"])
    channel = torch.from_numpy(case_channel(case))[None].to(dtype)
    drops = Drops(channel=channel, paths=torch.tensor([case["paths"]]))
    schedulers = {
        "greedy": Greedy(),
        "css": CSS(case["epsilon"], case["max_overlap"]),
        "sus": SUS(case["epsilon"]),
        "mbas": MBAS(case["max_overlap"]),
        "best_of_exactly_4": Exhaustive(),
    }
    for name, scheduler in schedulers.items():
        assert unpadded(scheduler(drops, system)[0]) == case["expected"][name]["users"], name


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_the_filtering_schedulers_pick_and_filter_as_printed(seed, weighted):
    system, drops, rng = random_setting(seed)
    if weighted:
        drops = drops.replace(weights=random_weights(drops))
    epsilon, overlap = rng.uniform(0.2, 0.9), [0, 1, 2, math.inf][rng.integers(4)]
    schedulers = (CSS(epsilon, overlap), SUS(epsilon), MBAS(overlap))
    decisions = [scheduler.decide(drops, system) for scheduler in schedulers]
    for row, (h, paths) in enumerate(zip(drops.channel.numpy(), drops.paths.numpy(), strict=True)):
        weights = drops.weights[row].numpy() if weighted else None
        common = (h, system.scheduled, system.snr)
        expected = [
            literal.css(*common, system.distortion, epsilon, overlap, paths, weights),
            literal.sus(*common, epsilon, weights),
            literal.mbas(*common, overlap, paths, weights),
        ]
        for decision, (users, sizes) in zip(decisions, expected, strict=True):
            padding = system.scheduled - len(users)
            assert decision.users[row].tolist() == users + [-1] * padding
            assert decision.candidates[row].tolist() == sizes + [0] * padding


@pytest.mark.parametrize("receiver", ["zf", "mmse"])
@pytest.mark.parametrize("seed", range(8))
def test_greedy_picks_as_printed(seed, receiver):
    system, drops, _ = random_setting(seed, receiver=receiver)
    weights = random_weights(drops) ** (seed % 2)
    chosen = Greedy()(drops.replace(weights=weights), system)
    for users, h, own in zip(chosen, drops.channel.numpy(), weights.numpy(), strict=True):
        common = (system.scheduled, system.snr, system.distortion, literal.RATES[receiver])
        assert users.tolist() == literal.greedy(h, *common, own)


@pytest.mark.parametrize("count_paths", ["visible", "all"])
@pytest.mark.parametrize("seed", range(10))
def test_chordal_picks_as_printed_after_its_random_first_user(seed, count_paths):
    system, drops, rng = random_setting(seed, channels=GeometricChannels(aligned=seed % 3 == 0))
    threshold = rng.uniform(0.3, 0.95)
    chosen = Chordal(threshold, count_paths)(drops, system)
    for users, padded, beams in zip(chosen, drops.angles.numpy(), drops.beams.numpy(), strict=True):
        angles = [own[~np.isnan(own)] for own in padded]
        counts = [len(own) for own in literal.visible_angles(angles, beams, 16)]
        first = int(users[0])
        assert counts[first] == max(counts)
        common = (16, system.scheduled, threshold, first, count_paths == "all")
        assert unpadded(users) == literal.chordal(angles, beams, *common)


def test_exhaustive_is_brute_force_and_may_schedule_fewer():
    source = small_source(users=7, rf_chains=4, snr_db=0)
    drops, system = source.draw(range(20)), source.system
    chosen = [unpadded(users) for users in Exhaustive()(drops, system)]
    assert chosen == [literal.brute_force(h, 4, 1, 0.03454) for h in drops.channel.numpy()]
    assert min(map(len, chosen)) < 4


def test_random_beamforming_gives_each_beam_its_best_user():
    source = small_source()
    drops = source.draw(range(5))
    chosen = RandomBeamforming(8)(drops, source.system)
    for users, h in zip(chosen, drops.channel.numpy(), strict=True):
        gains = source.system.snr * np.abs(h) ** 2
        pairs = [
            (gains[k, n] / (1 + np.delete(gains[k], n).sum()), k, n) for k, n in np.ndindex(14, 8)
        ]
        served = {}
        for _, user, beam in sorted(pairs, reverse=True):
            if user not in served and beam not in served.values():
                served[user] = beam
        assert users.tolist() == list(served)[:4]
