import math

import numpy as np
import pytest
import torch
from scipy import stats

from baselines import CSS, SUS, Greedy, Random, RoundRobin
from mmlearn import (
    DropSource,
    FileChannels,
    GeometricChannels,
    ProportionalFair,
    Scenario,
    Scheduler,
    System,
    compare,
)
from mmlearn.evaluation.tuning import plan_folds
from tests import literal
from tests.helpers import gaussian, small_source, sum_rates


def test_the_statistics_against_scipy():
    result = compare({"random": Random(), "greedy": Greedy()}, Scenario(small_source()), drops=30)
    row, rates = result.rows[0], result.arrays["random.sum_rate"]
    for test, mean, width in (
        (stats.ttest_1samp(rates, 0), "mean_sum_rate", "ci95"),
        (
            stats.ttest_rel(rates, result.arrays["greedy.sum_rate"]),
            "mean_difference",
            "difference_ci95",
        ),
    ):
        assert tuple(test.confidence_interval()) == pytest.approx(
            (row[mean] - row[width], row[mean] + row[width])
        )


def test_results_depend_on_neither_the_chunk_size_nor_the_other_schedulers(monkeypatch):
    scenario = Scenario(small_source())
    alone = compare({"random": Random()}, scenario, drops=11).arrays
    monkeypatch.setattr(DropSource, "batch_size", 3)
    together = compare(
        {"sus": SUS(), "random": Random()}, scenario, drops=11, tuning_drops=4
    ).arrays
    assert (alone["random.users"] == together["random.users"]).all()
    np.testing.assert_allclose(alone["random.sum_rate"], together["random.sum_rate"])


def test_tuning_finds_the_best_of_the_grid_on_the_tuning_split():
    source = small_source(scheduled=6)
    drops, system, untuned = source.draw(range(20), "tuning"), source.system, SUS()
    (row,) = compare({"sus": untuned}, Scenario(source), drops=2, tuning_drops=20).rows
    grid = untuned.tuning_grid(drops, system)["epsilon"]
    best = max(
        grid, key=lambda epsilon: sum_rates(drops, SUS(epsilon)(drops, system), system).sum()
    )
    assert row["parameters"] == {"epsilon": best} and untuned.epsilon is None


class Witness(Scheduler):
    """Notes the drops that each of its tuned copies is shown."""

    def __init__(self):
        self.choice, self.seen = None, []

    def tuning_grid(self, drops, system):
        return {"choice": (0, 1)}

    def schedule(self, drops, system):
        self.seen.append(set(drops.channel[:, 0, 0].tolist()))
        return torch.full((len(drops), 1), self.choice)


@pytest.mark.parametrize("from_file, drops, folds", [(False, 10, 1), (True, 10, 2), (True, 4, 1)])
def test_no_drop_is_scored_with_parameters_tuned_on_it(from_file, drops, folds, tmp_path):
    np.save(tmp_path / "h.npy", gaussian(0, 10, 3, 4))
    system = System(antennas=4, rf_chains=4, users=3, scheduled=1)
    file = FileChannels(tmp_path / "h.npy", ["drop", "user", "beam"])
    witness = Witness()
    source = DropSource(system, file if from_file else GeometricChannels())
    compare({"witness": witness}, Scenario(source), drops=drops)
    tuning, tests = witness.seen[0::3], witness.seen[2::3]
    assert len(tests) == folds and len(set().union(*tests)) == drops
    assert all(used and not used & scored for used, scored in zip(tuning, tests, strict=True))


@pytest.mark.parametrize("available", range(2, 12))
def test_folds_cover_the_test_drops_once(available):
    for drops in range(1, available + 1):
        folds = plan_folds(drops, 3, available)
        assert [number for fold in folds for number in fold.test] == list(range(drops))
        assert all(set() < set(f.tuning) <= set(range(available)) - set(f.test) for f in folds)


def test_proportional_fairness_against_a_literal_loop():
    source = small_source(GeometricChannels(snr_spread_db=20))
    scenario = Scenario(source, fairness=ProportionalFair(slots=25, window=10), settling_slots=0)
    arrays = compare({"greedy": Greedy(), "turns": RoundRobin()}, scenario, drops=2).arrays
    average, total = np.zeros(14), np.zeros(14)
    for slot in range(25):
        h = source.draw([1], slot=slot).channel[0].numpy()
        users = literal.greedy(h, 4, 10**0.6, 0.03454, weights=1 / np.maximum(average, 1e-3))
        assert arrays["greedy.users"][1, slot].tolist() == users
        served = np.zeros(14)
        served[users] = literal.zf_rates(h[users], 10**0.6, 0.03454)
        average, total = 0.9 * average + 0.1 * served, total + served / 25
    expected = {
        "sum_rate": total.sum(),
        "jain_index": total.sum() ** 2 / (14 * (total**2).sum()),
        "rate_p5": np.percentile(total, 5),
        "sum_log_throughput": np.log(total).sum(),
        "geometric_throughput": stats.gmean(total),
    }
    assert {name: arrays[f"greedy.{name}"][1] for name in expected} == pytest.approx(expected)
    assert (arrays["greedy.sum_log_throughput"] > arrays["turns.sum_log_throughput"]).all()


def test_a_flat_band_reproduces_the_narrowband_result():
    narrow, wide = (
        compare({"greedy": Greedy()}, Scenario(source), drops=5).arrays
        for source in (small_source(), small_source(GeometricChannels(max_delay=0), subcarriers=4))
    )
    assert (wide["greedy.users"] == narrow["greedy.users"][:, None]).all()
    np.testing.assert_allclose(wide["greedy.sum_rate"], narrow["greedy.sum_rate"])


def test_wideband_rates_share_each_chains_noise_and_css_drops_its_overlap_filter():
    source = small_source(subcarriers=4)
    result = compare({"greedy": Greedy(), "css": CSS()}, Scenario(source), drops=2, tuning_drops=2)
    assert result.rows[1]["parameters"]["max_overlap"] == math.inf
    band = zip(source.draw([1]).channel.numpy(), result.arrays["greedy.users"][1], strict=True)
    chosen = np.stack([h[users] for h, users in band])
    rho, beta = 10**0.6, 0.03454
    noise = 1 + rho * beta * (np.abs(chosen) ** 2).sum(1).mean(0)
    sinr = [(1 - beta) * rho / (np.abs(np.linalg.pinv(h.T)) ** 2 @ noise) for h in chosen]
    assert result.arrays["greedy.sum_rate"][1] == pytest.approx(
        np.log2(1 + np.array(sinr)).sum() / 4
    )
