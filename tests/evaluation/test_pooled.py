"""Metrics of all the users, packets or blocks of the drops together."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import mmlearn
from baselines import Greedy, Random, RoundRobin
from mmlearn import Cell, InputError, InputWarning, Metric, Packets, Scenario, Seeds, compare
from mmlearn.cell.metrics.samples import Sample
from mmlearn.cell.rehearsal import taking_turns
from mmlearn.evaluation.rows import summarise
from mmlearn.evaluation.runner import Outcome
from mmlearn.evaluation.statistics import mean_interval, terms_of
from mmlearn.report.merging import merge
from tests.helpers import small_source

SOURCE = small_source(bandwidth_hz=2e7)
OVER_TIME = Scenario(SOURCE, slots=12, settling_slots=0)
BUSY = Packets(rate_mbps=8, per_second=3000, budget_ms=1)


def sample_of(values, percentile):
    return Sample.of(values, np.ones(values.shape), percentile)


def outcome_of(values, percentile):
    outcome, sample = Outcome(len(values)), sample_of(values, percentile)
    outcome.samples["x"], outcome.per_drop["x"] = sample, sample.of_each_drop()
    outcome.per_slot = {name: np.zeros((1, 1, 1, 1)) for name in ("users", "rates")}
    return outcome


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("percentile", [5, 50, 99])
def test_a_sample_s_statistics_are_numpy_s_on_the_values_written_out(seed, percentile):
    rng = np.random.default_rng(seed)
    values, counts = rng.normal(size=(6, 9)).round(seed), rng.integers(0, 4, (6, 9))
    counts[seed] = 0
    written = [np.repeat(*pair) for pair in zip(values, counts, strict=True)]
    parts = [Sample.of(values[rows], counts[rows], percentile) for rows in np.s_[:1, 1:4, 4:]]
    sample, everything = Sample.joined(parts), np.concatenate(written)
    assert sample.overall() == pytest.approx(np.percentile(everything, percentile))
    assert Sample.of(values, counts, None).overall() == pytest.approx(everything.mean())
    own = [np.percentile(each, percentile) if len(each) else np.nan for each in written]
    np.testing.assert_allclose(sample.of_each_drop(), own, atol=1e-12)
    repeats = rng.multinomial(6, [1 / 6] * 6, 5)
    resamples = [np.repeat(values, (counts * times[:, None]).ravel()) for times in repeats]
    expected = [np.percentile(each, percentile) for each in resamples]
    assert sample.resampled(repeats) == pytest.approx(expected)


def test_a_large_sample_is_resampled_nearly_as_by_brute_force():
    rng = np.random.default_rng(0)
    values = rng.lognormal(rng.normal(size=(50, 1)) / 3, size=(50, 1000))
    sample, repeats = sample_of(values, 99), rng.multinomial(50, [0.02] * 50, 20)
    exact = np.array([np.percentile(values.repeat(times, 0), 99) for times in repeats])
    assert np.abs(sample.resampled(repeats) - exact).max() < 0.08 * exact.std()


@pytest.mark.parametrize(("percentile", "drops", "size"), [(5, 24, 16), (50, 6, 10)])
def test_the_intervals_hold_the_true_percentile_and_the_true_difference(percentile, drops, size):
    """A drop's users share a level, so its values are not independent. They sum to N(0, 1.25)."""
    rng, truth = np.random.default_rng(0), stats.norm.ppf(percentile / 100) * 1.25**0.5
    held = []
    for _ in range(150):
        values = rng.normal(size=(drops, 1)) / 2 + rng.normal(size=(drops, size))
        other = 0.96 * values + 0.28 * 1.25**0.5 * rng.normal(size=values.shape) - 1
        own, rival = (terms_of(sample_of(each, percentile)) for each in (values, other))
        (mean, width), (gap, gap_width) = mean_interval(own), mean_interval(own - rival)
        held.append([abs(mean - truth) < width, abs(gap - 1) < gap_width, gap_width / width])
    alone, paired, ratio = np.mean(held, 0)
    assert 0.9 <= alone < 1 and paired >= 0.9 and ratio < 0.8


def test_the_interval_of_a_pooled_share_holds_when_busy_drops_have_more_events():
    rng, held = np.random.default_rng(0), []
    for _ in range(300):
        packets = rng.choice([10, 90], (32, 1))
        late = rng.binomial(packets, packets / 200) / packets
        mean, width = mean_interval(terms_of(Sample.of(late, packets, None)))
        held.append(abs(mean - (10 * 0.05 + 90 * 0.45) / 100) < width)
    assert 0.92 < np.mean(held) < 0.98


def test_the_drops_of_a_trace_widen_a_percentile_s_interval():
    rng = np.random.default_rng(0)
    values = np.repeat(rng.normal(size=20), 10)[:, None] + rng.normal(size=(200, 8))
    alone, in_time = (summarise(outcome_of(values, 50), None, None, "x", t) for t in (False, True))
    assert in_time["x_ci95"] > 2 * alone["x_ci95"]


def test_the_parts_that_workers_play_join_into_the_same_row():
    values = np.random.default_rng(0).normal(size=(9, 20))
    joined = Outcome.joined([outcome_of(part, 5) for part in np.split(values, [2, 3])])
    assert summarise(joined, None, None, "x") == summarise(outcome_of(values, 5), None, None, "x")


def test_a_percentile_needs_values_beyond_it():
    none, few, enough = (compare({"a": RoundRobin()}, OVER_TIME, drops=n) for n in (1, 2, 5))
    assert "mean_rate_p5" not in none.rows[0] and "rate_p5 is not reported" in str(none)
    assert few.rows[0]["rate_p5_ci95"] is None and enough.rows[0]["rate_p5_ci95"] > 0


def test_rate_p5_ranks_pairs_and_limits_by_all_users_whatever_the_batches(monkeypatch):
    rivals = {"greedy": Greedy(), "turns": RoundRobin(), "two": Seeds([Random(), RoundRobin()])}
    scenario = replace(OVER_TIME, objective="rate_p5", constraints={"rate_p5": 1e-3})
    result = compare(rivals, scenario, drops=7)
    names = "greedy", "turns", "two.seed1"
    worst, turns, random = (np.percentile(result.arrays[f"{n}.user_goodput"], 5) for n in names)
    expected = np.array([worst, turns, (turns + random) / 2])
    for key, values in (
        ("mean_rate_p5", expected),
        ("mean_difference", expected - worst),
        ("mean_shortfall", expected - expected.max()),
        ("feasible", expected >= 1e-3),
    ):
        assert [row[key] for row in result.rows] == pytest.approx(list(values))
    assert result.arrays["turns.rate_p5"].mean() > 1.02 * turns
    monkeypatch.setattr(mmlearn.DropSource, "batch_size", 3)
    for row, again in zip(result.rows, compare(rivals, scenario, drops=7).rows, strict=True):
        for key in ("mean_rate_p5", "rate_p5_ci95", "shortfall_ci95"):
            assert row[key] == pytest.approx(again[key], rel=1e-5)


def test_the_cells_of_a_layout_are_pooled():
    system = mmlearn.System(antennas=8, rf_chains=4, users=6, scheduled=2)
    scenario = Scenario(
        mmlearn.DropSource(system, mmlearn.Sites(sites=1)), slots=6, settling_slots=0
    )
    result = compare({"a": RoundRobin()}, scenario, drops=4)
    goodputs = result.arrays["a.user_goodput"]
    assert result.rows[0]["mean_rate_p5"] == pytest.approx(np.percentile(goodputs, 5))
    assert result.arrays["a.rate_p5"] == pytest.approx(np.percentile(goodputs, 5, 1))


def test_each_class_s_packets_are_pooled_over_the_drops():
    files = mmlearn.Files(rate_mbps=6, megabytes=0.002)
    traffic = mmlearn.Mixed({"video": BUSY, "bulk": files})
    cell = Cell(Scenario(SOURCE, traffic=traffic, slots=30, settling_slots=4), range(5))
    list(taking_turns(cell))
    found, queues = cell.overall_figures(), cell.queues
    video, bulk = (queues.counting(users=users).counted for users in (range(7), range(7, 14)))
    delays_us = 125 * queues.delays()[:, :, 0]
    for name, expected in {
        "video_late_share": queues.late[:, :, 0][video].double().mean(),
        "video_delay_p50_ms": delays_us[video].quantile(0.5) / 1e3,
        "bulk_delay_p95_ms": delays_us[bulk].quantile(0.95) / 1e3,
        "bulk_perceived_mbps": (queues.sizes / delays_us)[bulk].mean(),
    }.items():
        assert found[name].item() == pytest.approx(expected.item()), name


def test_a_slot_in_which_nobody_sends_is_no_part_of_the_measured_sinr():
    sparse = Packets(rate_mbps=0.3, per_second=300, budget_ms=0.25)
    scoring = mmlearn.SymbolScoring(symbols=100)
    scenario = replace(OVER_TIME, scoring=scoring, traffic=sparse)
    result = compare({"a": mmlearn.Prioritised(Greedy())}, scenario, drops=3, trace=True)
    assert (result.arrays["a.users"] < 0).all(-1).mean() > 0.3
    expected = result.blocks().sinr_db.mean()
    assert result.rows[0]["mean_sinr_db"] == pytest.approx(expected, rel=1e-4)


class Rates(Metric):
    name, pooled_percentile, keeps_slots = "rate_p90", 90, True

    def in_slot(self, outcome, memory):
        return outcome.rates


def test_a_users_percentile_is_of_all_that_its_slots_gave():
    scenario = replace(OVER_TIME, metrics=[Rates()], settling_slots=3)
    result = compare({"a": RoundRobin()}, scenario, drops=4)
    expected = np.percentile(result.arrays["a.rates"][:, 3:], 90)
    assert result.rows[0]["mean_rate_p90"] == pytest.approx(expected)


@pytest.mark.parametrize(
    "sample",
    [lambda g: g, lambda g: (g.T, 1), lambda g: (g, 0.5), lambda g: (g, g.T), lambda g: (None, 1)],
)
def test_a_wrong_sample_is_refused(sample):
    class Wrong(Rates):
        def pooled_sample(self, totals):
            return sample(totals.user_goodput)

    with pytest.raises(InputError, match=r"rate_p90\.pooled_sample must return"):
        compare({"a": RoundRobin()}, replace(OVER_TIME, metrics=[Wrong()]), drops=2)


def test_tuning_takes_the_best_pooled_percentile_and_not_the_best_mean_of_them():
    class Level(Metric):
        """User 0 gives 1 in every drop. User 1 gives 0 in the first drop, and 5 in the others."""

        name, pooled_percentile, keeps_slots = "level", 1, True

        def in_slot(self, outcome, memory):
            risky = 5.0 * (torch.arange(len(outcome.users)) % 4 > 0)
            return risky.where(outcome.users[:, 0, 0] == 1, 1)

    class Fixed(mmlearn.Scheduler):
        def __init__(self, user=None):
            self.user = user

        def tuning_grid(self, drops, system):
            return {"user": [1, 0]} if self.user is None else {}

        def schedule(self, drops, system):
            return torch.tensor([self.user, -1, -1, -1]).repeat(len(drops), 1)

    scenario = replace(OVER_TIME, metrics=[Level()], objective="level")
    (row,) = compare({"a": Fixed()}, scenario, drops=4, tuning_drops=4).rows
    assert row["parameters"] == {"user": 0}


def test_energy_over_a_band_counts_each_block_at_its_own_power():
    source = small_source(subcarriers=4, scheduled=2)
    power_db = -torch.rand(4, 14, generator=torch.Generator().manual_seed(0)) * 10

    class Uneven(mmlearn.Scheduler):
        def schedule(self, drops, system):
            users = torch.tensor([[0, 1], [0, 2], [0, 1], [0, -1]]).repeat(len(drops) // 4, 1)
            return mmlearn.Decision(users, power_db=power_db.repeat(len(drops) // 4, 1))

    result = compare({"a": Uneven()}, Scenario(source), drops=1, trace=True)
    powers = 10 ** (power_db[[0, 0, 1, 1, 2, 2, 3], [0, 1, 0, 2, 0, 1, 0]].numpy() / 10)
    assert result.blocks().transmit_power.to_numpy() == pytest.approx(powers)
    assert result.rows[0]["mean_user_energy"] == pytest.approx(powers.sum() / 4 + 3 * 0.1)


def test_runs_that_do_not_compare_are_not_merged_in_silence():
    def run(scheduler, **keys):
        row = {"scheduler": scheduler, "variant": None, "point": {}, "mean_rate_p5": 1.0, **keys}
        return {"config": {}, "results": [row]}

    with pytest.raises(InputError, match=r"a played a warm-up of 16 .* settling_slots"):
        merge({"a": run("x", warm_up_slots=16), "b": run("y", warm_up_slots=400)})
    with pytest.warns(InputWarning, match="do not compare in rate_p5: old took the mean"):
        assert len(merge({"old": run("x"), "new": run("y", pooled=["rate_p5"])})) == 2
