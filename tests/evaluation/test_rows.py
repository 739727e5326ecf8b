import math
import time

import numpy as np
import pytest
import torch

from baselines import Greedy, Joint, Random, SingleUserBound
from mmlearn import (
    AQNMScoring,
    GeometricChannels,
    InputWarning,
    NoisyCSI,
    PerfectCSI,
    Scenario,
    Scheduler,
    compare,
)
from mmlearn.cell.energy import PowerModel
from mmlearn.cell.scoring import BussgangScoring
from mmlearn.evaluation.statistics import mean_interval, percent_of
from mmlearn.scheduling.tuned import Tuned
from tests.helpers import small_source


class First(Scheduler):
    """The first S users. It notes each call, and moves a clock by a second for each."""

    def __init__(self):
        self.calls, self.clock = [], [0.0]

    def warm_up(self, drops, system):
        self.clock[0] += 1000

    def schedule(self, drops, system):
        self.calls.append(len(drops))
        self.clock[0] += 1
        return torch.arange(system.scheduled).expand(len(drops), -1)


def test_a_percentage_is_a_ratio_of_means_whose_interval_covers_the_truth():
    rng = np.random.default_rng(0)
    base = rng.gamma(4, 10, (2000, 100))
    values = 0.8 * base + rng.normal(8, 3, base.shape)
    found = np.array([mean_interval(percent_of(*pair)) for pair in zip(values, base, strict=True)])
    np.testing.assert_allclose(found[:, 0], 100 * values.mean(1) / base.mean(1))
    assert np.mean(abs(found[:, 0] - 100) <= found[:, 1]) == pytest.approx(0.95, abs=0.015)
    np.testing.assert_allclose(percent_of(0.8 * base[0], base[0]), 80)
    np.testing.assert_allclose(percent_of(values[0], 50.0), 2 * values[0])


def test_users_with_no_rate_are_scheduled_but_not_served():
    class Twins(GeometricChannels):
        def draw(self, *arguments):
            drops = super().draw(*arguments)
            return drops.replace(beamspace=drops.beamspace[:, [0, 0, *range(2, 14)]])

    source = small_source(Twins(), beams="strongest")
    (row,) = compare({"first": First()}, Scenario(source), drops=3).rows
    assert (row["mean_scheduled"], row["mean_served"]) == (4, 2)


def test_doubts_reach_the_caller_and_one_repeated_drop_gets_no_interval():
    class Doubtful(GeometricChannels):
        def warnings(self, system):
            return ["set something"]

        def repeats_one_drop(self, system):
            return True

    with pytest.warns(InputWarning, match="set something") as caught:
        result = compare({"greedy": Greedy()}, Scenario(small_source(Doubtful())), drops=3)
    assert caught[0].filename == __file__ and "Warning: set something" in result.notes
    assert "set something" in str(result) and "±" not in str(result)
    assert result.rows[0]["ci95"] is None and set(result.rows[0]["candidates_ci95"]) == {None}


def test_several_scorings_take_one_run_of_each_scheduler():
    first, source = First(), small_source(bits=1)
    scenario = Scenario(source, scoring=BussgangScoring(), also_score=[AQNMScoring()])
    both = compare({"first": first, "greedy": Greedy()}, scenario, drops=9).rows[0]
    assert first.calls == [9]
    real, model = (
        compare({"first": first, "greedy": Greedy()}, Scenario(source, scoring=s), drops=9).rows[0]
        for s in (BussgangScoring(), AQNMScoring())
    )
    expected = {
        "mean_sum_rate": real["mean_sum_rate"],
        "mean_sum_rate_aqnm": model["mean_sum_rate"],
        "difference_aqnm_ci95": model["difference_ci95"],
        "mean_excess_aqnm": 100 * (model["mean_sum_rate"] / real["mean_sum_rate"] - 1),
    }
    assert {key: both[key] for key in expected} == pytest.approx(expected)


def test_the_best_is_never_a_bound():
    rivals = {"bound": SingleUserBound(), "random": Random(), "greedy": Greedy()}
    bound, random, greedy = compare(rivals, Scenario(small_source()), drops=8).rows
    assert bound["best"] == "greedy" and bound["mean_shortfall"] > 0 == greedy["mean_shortfall"]
    assert random["shortfall_ci95"] == random["difference_ci95"]


def test_energy_efficiency_is_bits_over_joules():
    def row(bits):
        scenario = Scenario(small_source(bits=bits), power=power)
        return compare({"first": First()}, scenario, drops=3).rows[0]

    free = dict.fromkeys(("lna", "phase_shifter", "splitter", "adder", "rf_chain"), 0)
    power = PowerModel(
        bandwidth_hz=1e8, adc_fj_per_step=1e5, fixed_mw=720, **{f"{k}_mw": 0 for k in free}
    )
    # 16 ADCs of 8 steps draw 1.28 W.
    assert row(3)["mean_energy_efficiency"] == pytest.approx(row(3)["mean_sum_rate"] * 100 / 2)
    assert "mean_energy_efficiency" not in row(math.inf)


def test_times_leave_out_the_warm_up_and_one_decision_is_one_drop(monkeypatch):
    first = First()
    monkeypatch.setattr(time, "perf_counter", lambda: first.clock[0])
    (row,) = compare({"first": first}, Scenario(small_source()), drops=8, timed_drops=5).rows
    assert (row["ms_per_drop"], row["ms_alone"]) == (1000 / 8, 1000)
    assert first.calls == [8] + [1] * 6


def test_the_back_end_is_set_on_copies_and_reported():
    rivals = {"greedy": Greedy(), "tuned": Tuned(Greedy(), 3, limit=4, stop=True)}
    scenario = Scenario(small_source(precision="single"))
    for backend in ("torch", "compiled"):
        rows = compare(rivals, scenario, drops=2, backend=backend).rows
        assert all(r["backend"] == backend and "backend" not in r["parameters"] for r in rows)
    assert rivals["greedy"].backend == rivals["tuned"].scheduler.backend == "auto"


def test_a_bound_sees_the_true_channel_and_gives_way_to_a_choice_of_beams():
    source = small_source()
    exact, noisy = (
        compare({"bound": SingleUserBound(True)}, Scenario(source, csi), drops=5, timed_drops=1)
        for csi in (PerfectCSI(), NoisyCSI(error_db=5))
    )
    assert (exact.arrays["bound.rates"] == noisy.arrays["bound.rates"]).all()
    result = compare({"bound": SingleUserBound(), "joint": Joint()}, Scenario(source), drops=1)
    assert "joint chooses its own" in result.left_out["bound"] and len(result.rows) == 1
