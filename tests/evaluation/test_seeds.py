import numpy as np
import pytest
from scipy import stats

from baselines import Greedy
from mmlearn import InputError, Scenario, Scheduler, Seeds, compare
from mmlearn.evaluation.statistics import mean_interval, seeds_interval
from tests.helpers import small_source


class Fixed(Scheduler):
    def __init__(self, count):
        self.count = count

    def schedule(self, drops, system):
        users = drops.channel.abs().square().sum(-1).argsort(descending=True)[:, : system.scheduled]
        users[:, self.count :] = -1
        return users


def test_the_interval_is_that_of_the_two_way_analysis_of_variance():
    values = np.array([[1.0, 2, 6, 3], [3, 5, 7, 5], [5, 5, 11, 7]])
    # The mean squares of seeds, drops and the residual are 16, 14 and 2/3, from 12 values.
    squares = np.array([16, 14, -2 / 3])
    freedom = squares.sum() ** 2 / (squares**2 / [2, 3, 6]).sum()
    width = stats.t.ppf(0.975, freedom) * np.sqrt(squares.sum() / 12)
    assert seeds_interval([values]) == pytest.approx((5, width))
    assert seeds_interval([values[:1]]) == mean_interval(values[0])
    assert seeds_interval([values[:, :1]]) == (3, None)


@pytest.mark.parametrize("spread, rivals", [(0, 0), (0.2, 0), (2, 0), (1, 3)])
def test_the_interval_covers_the_true_mean(spread, rivals):
    rng, covered = np.random.default_rng(0), []
    for _ in range(1000):
        drops = rng.normal(size=40)
        parts = [
            sign * (drops + spread * rng.normal(size=(seeds, 1)) + rng.normal(size=(seeds, 40)) / 2)
            for sign, seeds in ((1, 3), (-1, rivals))
            if seeds
        ]
        mean, width = seeds_interval(parts)
        covered.append(abs(mean) <= width)
    assert 0.92 <= np.mean(covered) <= 0.98


def test_a_row_of_seeds_is_their_mean_and_its_differences_carry_their_spread():
    schedulers = {
        "greedy": Greedy(),
        "mine": Seeds(map(Fixed, (1, 2, 3))),
        "one": Seeds([Fixed(2)]),
    }
    result = compare(schedulers, Scenario(small_source()), drops=30, timed_drops=1)
    greedy, mine, one = result.rows
    each = np.stack([result.arrays[f"mine.seed{n}.sum_rate"] for n in (1, 2, 3)])
    assert (each[1] == result.arrays["one.sum_rate"]).all() and "seeds" not in one
    assert mine["seeds"] == 3 and mine["parameters"] == {"count": [1, 2, 3]}
    assert mine["mean_sum_rate"] == pytest.approx(each.mean())
    assert result.arrays["mine.sum_rate"] == pytest.approx(each.mean(0))
    paired = each - result.arrays["greedy.sum_rate"]
    assert mine["difference_ci95"] == pytest.approx(seeds_interval([paired])[1])
    assert mine["difference_ci95"] > 3 * mean_interval(paired.mean(0))[1]
    assert greedy["difference_ci95"] == 0


@pytest.mark.parametrize("counts, noted", [((1, 2), True), ((1, 2, 3), False)])
def test_two_seeds_are_said_to_be_too_few(counts, noted):
    mine = Seeds([Fixed(count) for count in counts])
    notes = compare({"mine": mine}, Scenario(small_source()), drops=4).notes
    assert any(note.startswith("mine: two seeds") for note in notes) == noted


def test_seeds_that_lead_have_no_interval_against_themselves():
    schedulers = {"mine": Seeds([Fixed(3), Fixed(4)]), "one": Fixed(1)}
    mine, one = compare(schedulers, Scenario(small_source()), drops=8).rows
    assert (mine["best"], mine["shortfall_ci95"]) == ("mine", 0) and one["mean_shortfall"] < 0


@pytest.mark.parametrize("given", [[], ["a.ckpt"], Fixed(1), [Fixed(1)] * 2])
def test_seeds_must_be_different_schedulers(given):
    with pytest.raises(InputError, match=r"list of schedulers|seeds 1 and 2 are the same"):
        Seeds(given)
