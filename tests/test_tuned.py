import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch

from baselines import CSS, Chordal, Greedy, Joint, SingleUserBound
from mmlearn import (
    AngleCSI,
    Drops,
    FileChannels,
    Formula,
    InputError,
    NoisyCSI,
    ProportionalFair,
    Scenario,
    Scheduler,
    System,
    Tuned,
    compare,
)
from mmlearn.evaluation.entrant import enter
from mmlearn.evaluation.runner import Outcome, run
from mmlearn.evaluation.tuning import tune
from mmlearn.phy.tensors import take_beams
from tests import literal
from tests.helpers import gaussian, random_weights, small_source, sum_rates, unpadded


class Backwards(Scheduler):
    """A user's scheduler whose order means nothing, and which takes no weights."""

    def schedule(self, drops, system):
        return torch.arange(system.scheduled).flip(0).expand(len(drops), -1)


def crowd(drops=12, users=14):
    """Users who lie nearly in three dimensions."""
    return (
        3 * gaussian(0, drops, users, 3) @ gaussian(1, drops, 3, 8)
        + gaussian(2, drops, users, 8) / 30
    )


def test_a_back_off_is_the_scheduler_told_a_lower_snr():
    source = small_source(snr_db=25)
    drops, system = source.draw(range(10)), source.system
    users = Tuned(Greedy(), 15, stop=False)(drops, system)
    assert users.tolist() == [
        literal.greedy(h.numpy(), 4, 10.0, system.distortion) for h in drops.channel
    ]
    assert not users.equal(Greedy()(drops, system))


@pytest.mark.parametrize("inner", [Greedy(), Backwards()])
@pytest.mark.parametrize("weighted", [False, True])
def test_stopping_is_at_least_any_prefix_and_no_removal_helps_it(inner, weighted):
    system = System(antennas=8, rf_chains=8, users=14, scheduled=6)
    drops = Drops(channel=torch.from_numpy(crowd()))
    weights = random_weights(drops).numpy() if weighted else np.ones((12, 14))
    drops = drops.replace(weights=torch.from_numpy(weights) if weighted else None)
    full = Tuned(inner, 10, stop=False)(drops, system).tolist()
    trimmed = Tuned(inner, 10)(drops, system)
    assert (trimmed[:, -1] == -1).all()
    for h, w, every, kept in zip(crowd(), weights, full, map(unpadded, trimmed), strict=True):

        def value(users, h=h, w=w):
            return w[users] @ literal.zf_rates(h[users], system.snr, system.distortion)

        others = [every[:size] for size in range(1, 7)]
        others += [list(fewer) for fewer in itertools.combinations(kept, len(kept) - 1) if fewer]
        assert set(kept) <= set(every) and value(kept) >= max(map(value, others)) - 1e-9


def test_over_a_band_stopping_is_judged_by_the_whole_band():
    scenario = Scenario(small_source(subcarriers=4, scheduled=7, snr_db=20, bits=2))
    rivals = {"plain": Backwards(), "free": Tuned(Backwards(), 0, limit=7, stop=True)}
    arrays = compare(rivals, scenario, drops=12).arrays
    gain = arrays["free.sum_rate"] - arrays["plain.sum_rate"]
    assert gain.min() > -1e-9 and gain.max() > 1


def test_chosen_beams_are_kept_and_stopping_is_judged_on_them():
    source = small_source(rf_chains=4, users=6, snr_db=20, bits=1)
    drops, system = source.draw(range(8)), source.system
    plain, free = Joint().decide(drops, system), Tuned(Joint(), 0).decide(drops, system)
    assert free.beams.equal(plain.beams)
    on_beams = Drops(channel=take_beams(drops.beamspace, free.beams))
    gain = sum_rates(on_beams, free.users, system) - sum_rates(on_beams, plain.users, system)
    assert gain.min() > -1e-9


def test_the_search_comes_close_to_the_whole_joint_grid():
    source = small_source(snr_db=30, bits=2, users=30)
    drops, system = source.draw(range(32), "tuning"), source.system
    tuned = Tuned("baselines.CSS", limit=4, stop=False, max_overlap=float("inf"))
    (row,) = compare({"css": tuned}, Scenario(source), drops=1, tuning_drops=32).rows

    def rate(epsilon, backoff_db):
        users = CSS(epsilon, float("inf"))(drops, replace(system, snr_db=30 - backoff_db))
        return sum_rates(drops, users, system).mean()

    grid = tuned.tuning_grid(drops, system)
    rates = {s: rate(*s) for s in itertools.product(grid["epsilon"], grid["backoff_db"][::2])}
    chosen = rate(row["parameters"]["epsilon"], row["parameters"]["backoff_db"])
    assert chosen > 0.995 * max(rates.values())
    assert chosen > 1.01 * max(value for (_, backoff), value in rates.items() if backoff == 0)
    assert tuned.backoff_db is None and tuned.scheduler.epsilon is None


def test_in_a_crowd_tuned_greedy_serves_fewer_and_far_more(tmp_path):
    np.save(tmp_path / "h.npy", crowd(24))
    file = FileChannels(tmp_path / "h.npy", ["drop", "user", "beam"])
    source = small_source(file, antennas=8, scheduled=8)
    plain, tuned = compare({"greedy": Greedy(), "tuned": Tuned(Greedy())}, Scenario(source)).rows
    assert tuned["mean_sum_rate"] > 2 * plain["mean_sum_rate"]
    assert tuned["mean_scheduled"] < 4 and plain["mean_scheduled"] == 8


def test_a_scheduler_that_knows_only_angles_is_shown_no_channel():
    def compared(**scenario):
        rivals = {"formula": Tuned(Formula("aoa")), "chordal": Tuned(Chordal(0.5))}
        source = small_source(scheduled=8, snr_db=20)
        return compare(rivals, Scenario(source, **scenario), drops=6, tuning_drops=16)

    angles, everything = compared(csi=AngleCSI()), compared()
    assert all("stop" not in row["parameters"] for row in everything.rows)
    for name in ("formula.users", "chordal.users"):
        assert (angles.arrays[name] == everything.arrays[name]).all()


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Tuned("baselines.Nothing"), "cannot import"),
        (lambda: Tuned("baselines.CSS", epsilom=1), "epsilom"),
        (lambda: Tuned("os.getcwd"), "takes a mmlearn.Scheduler"),
        (lambda: Tuned(CSS(), epsilon=1), "to the scheduler itself"),
        (lambda: Tuned(Tuned(CSS())), "already"),
        (lambda: Tuned(SingleUserBound()), "bound"),
        (lambda: Tuned(Greedy(), "3"), "backoff_db"),
        (lambda: Tuned(Greedy(), stop="no"), "true or false"),
        (lambda: Tuned(Greedy())(small_source().draw([0]), small_source().system), "not set"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize(
    "condition",
    [
        {"csi": NoisyCSI(error_db=5)},
        {"fairness": ProportionalFair(slots=6, window=4), "settling_slots": 0},
    ],
    ids=["noisy", "fairness"],
)
def test_on_the_tuning_drops_it_is_never_below_its_plain_form(condition):
    scenario = Scenario(small_source(scheduled=6, snr_db=20), **condition)
    rivals = tune(
        scenario, enter({"plain": Greedy(), "tuned": Tuned(Greedy())}, scenario), range(8)
    )
    outcomes = {name: Outcome(8, scenario.fairness.slots) for name in rivals}
    run(rivals, range(8), "tuning", outcomes)
    plain, tuned = (o.per_drop[scenario.fairness.objective].mean() for o in outcomes.values())
    assert tuned >= plain
