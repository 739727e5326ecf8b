import math

import numpy as np
import pytest
import torch

import baselines
from baselines import Exhaustive, Greedy, Joint, Random, RoundRobin, Search, Swap
from mmlearn import (
    DropSource,
    Formula,
    InputError,
    Pointer,
    PointerSearch,
    Scenario,
    System,
    compare,
)
from tests import literal
from tests.helpers import small_source, sum_rates


def everyone():
    made = {name: getattr(baselines, name)() for name in baselines.__all__}
    del made["TunedFairness"]  # It needs a cell's past.
    ours = {"pointer": Pointer(), "pointer_search": PointerSearch(), "formula": Formula()}
    return made | ours | {"Search": Search(restarts=2)}


def fixed(system):
    return everyone() | {
        "CSS": baselines.CSS(0.9, 2),
        "SUS": baselines.SUS(1.0),
        "MBAS": baselines.MBAS(math.inf),
        "Chordal": baselines.Chordal(0.5),
        "RandomBeamforming": baselines.RandomBeamforming(system.rf_chains),
    }


def test_the_six_baselines_agree_with_the_reference_at_the_papers_point():
    reference = {
        "random": (baselines.Random(), 45.38, 0.27),
        "mbas": (baselines.MBAS(0), 61.53, 0.07),
        "sus": (baselines.SUS(0.2), 62.21, 0.07),
        "chordal": (baselines.Chordal(0.95), 62.30, 0.09),
        "css": (baselines.CSS(0.2, math.inf), 66.94, 0.05),
        "greedy": (baselines.Greedy(), 67.46, 0.04),
    }
    for row in compare({name: entry[0] for name, entry in reference.items()}, drops=600).rows:
        _, mean, interval = reference[row["scheduler"]]
        assert abs(row["mean_sum_rate"] - mean) < interval + row["ci95"], row["scheduler"]


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize(
    "changes",
    [
        {"scheduled": 1},
        {"scheduled": 4, "rf_chains": 4},
        {"bits": math.inf, "snr_db": 60},
        {"users": 4, "receiver": "mmse"},
        {"antennas": 1, "rf_chains": 1, "users": 1, "scheduled": 1},
    ],
)
def test_degenerate_drops_give_valid_schedules_and_finite_rates(changes, precision):
    source = small_source(precision=precision, **{"users": 8} | changes)
    drops = source.draw(range(5))
    for channel in (drops.channel, drops.beamspace):
        channel[0] = 0
        channel[1] = channel[1, :1]
        channel[2, 1:] = 0
        channel[3, 1::2] = channel[3, :-1:2]
    for name, scheduler in fixed(source.system).items():
        rates = sum_rates(drops, scheduler(drops, source.system), source.system)
        assert rates.isfinite().all() and rates[0] == 0, name


def test_no_scheduler_depends_on_its_batch_or_alters_the_drops():
    source = small_source()
    drops = source.draw(range(7))
    for name, scheduler in fixed(source.system).items():
        together = scheduler(drops, source.system)
        alone = torch.cat([scheduler(source.draw([i]), source.system) for i in range(7)])
        assert torch.equal(together, alone), name
    assert torch.equal(drops.channel, source.draw(range(7)).channel)


@pytest.mark.parametrize("receiver", ["zf", "mmse"])
def test_each_stronger_reference_is_at_least_as_good_on_every_drop(receiver):
    source = small_source(snr_db=20, receiver=receiver)
    drops, system = source.draw(range(24)), source.system
    ladder = (Greedy(), Swap(), Search(restarts=8), Exhaustive())
    rates = torch.stack([sum_rates(drops, step(drops, system), system) for step in ladder])
    assert (rates.diff(dim=0) > -1e-9).all()
    assert rates[1].mean() > rates[0].mean() and rates[2].mean() > 0.998 * rates[3].mean()


def test_no_exchange_improves_on_swap():
    source = small_source(snr_db=20)
    drops = source.draw(range(10))
    for h, users in zip(drops.channel.numpy(), Swap()(drops, source.system).tolist(), strict=True):
        neighbours = [
            literal.sum_rate(h, [*users[:place], k, *users[place + 1 :]], 100, 0.03454)
            for place in range(4)
            for k in set(range(14)) - set(users)
        ]
        assert max(neighbours) <= literal.sum_rate(h, users, 100, 0.03454) + 1e-9


def test_the_bound_sums_the_best_lone_rates():
    source = small_source()
    arrays = compare({"bound": baselines.SingleUserBound()}, Scenario(source), drops=4).arrays
    expected = [
        sum(sorted(literal.sum_rate(h, [k], source.system.snr, 0.03454) for k in range(14))[-4:])
        for h in source.draw(range(4)).channel.numpy()
    ]
    np.testing.assert_allclose(arrays["bound.sum_rate"], expected)


def test_exhaustive_refuses_the_papers_point():
    with pytest.raises(InputError, match="max_sets=1,000,000"):
        Exhaustive()(DropSource().draw([0]), System())


def test_random_is_uniform_and_round_robin_takes_turns():
    source = small_source(users=10)
    counts = Random()(source.draw(range(1000)), source.system).flatten().bincount()
    assert (counts - 400).abs().max() < 60
    turns = [RoundRobin()(source.draw([0], slot=slot), source.system) for slot in range(5)]
    assert torch.cat(turns).flatten().tolist() == [*range(10)] * 2


def test_joint_is_scored_on_its_own_beams_and_meets_its_target():
    result = compare({"joint": Joint()}, drops=16)
    beamspace = DropSource().draw(range(16)).beamspace.numpy().astype(complex)
    chosen = zip(beamspace, result.arrays["joint.users"], result.arrays["joint.beams"], strict=True)
    expected = [
        literal.sum_rate(h[:, beams], users, 10**0.6, 0.03454) for h, users, beams in chosen
    ]
    np.testing.assert_allclose(result.arrays["joint.sum_rate"], expected, atol=1e-3)
    assert np.mean(expected) > 73.5
