"""Packets, classes of users, the stated load, a band's places, and the check for drift."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import mmlearn
from baselines import Greedy, Index, Random, RoundRobin
from mmlearn import (
    Cell,
    Files,
    FullBuffer,
    InputError,
    InputWarning,
    Mixed,
    Packets,
    Prioritised,
    Scenario,
    Traffic,
    compare,
)
from tests.helpers import small_source

SOURCE = small_source(mmlearn.GeometricChannels(speed_kmh=3), precision="single", bandwidth_hz=2e7)
URGENT = Packets(rate_mbps=10, per_second=2000, budget_ms=0.5)
MIX = Mixed({"video": URGENT, "lax": replace(URGENT, budget_ms=2), "bulk": FullBuffer()}, [3, 2, 2])


def test_packets_are_poisson_with_uniform_sizes():
    times, bits = Packets().arrivals(0, 100, np.random.default_rng(0))
    counts = np.bincount((100 * times).astype(int))
    assert (counts.mean(), counts.var()) == pytest.approx((4, 4), rel=0.05)
    assert bits.sum() == pytest.approx(7e9, rel=0.02)
    assert (bits.min(), bits.max()) == pytest.approx((87_500, 262_500), rel=0.001)


def test_each_class_has_its_own_budget_and_metrics():
    scenario = Scenario(SOURCE, traffic=MIX, slots=60)
    result = compare({"a": RoundRobin()}, scenario, drops=3, trace=True)
    (row,), goodputs = result.rows, result.arrays["a.user_goodput"]
    assert row["objective"] == "video_late_share" and "the first class's" in " ".join(result.notes)
    for name, users in (("video", slice(6)), ("lax", slice(6, 10)), ("bulk", slice(10, 14))):
        assert result.arrays[f"a.{name}_goodput"] == pytest.approx(goodputs[:, users].sum(1))
    assert row["mean_video_delay_p99_ms"] == 0.5 < row["mean_lax_delay_p99_ms"] <= 2
    assert row["mean_video_late_share"] > row["mean_lax_late_share"]
    bulk = result.blocks().query("user >= 10")
    rates = np.log2(1 + 10 ** (bulk.sinr_db / 10))
    assert bulk.delivered_bits.to_numpy() == pytest.approx(2500 * rates, abs=1)
    assert "video late (%)" in str(result) and "video delay" not in str(result)


def test_a_mix_of_one_class_is_that_traffic():
    plain, mixed = (
        compare(
            {"a": Prioritised(Greedy(), "mlwdf")}, Scenario(SOURCE, traffic=t, slots=40), drops=2
        ).arrays
        for t in (URGENT, Mixed({"only": URGENT}))
    )
    assert (plain["a.late_share"] == mixed["a.only_late_share"]).all()


@pytest.mark.parametrize("rule", ["max_weight", "mlwdf", "exp_rule", "earliest_deadline", "index"])
def test_a_priority_puts_full_buffers_behind_deadlines_and_still_serves_them(rule):
    scheduler = Index(backoff_db=0, slowness=0.7, urgency=0.9, patience=1.3)
    if rule != "index":
        scheduler = Prioritised(Greedy(), rule, sharpness=1)
    mix = Mixed({"video": replace(URGENT, rate_mbps=5, budget_ms=1), "bulk": FullBuffer()})
    rivals = {"rule": scheduler, "greedy": Greedy()}
    ruled, blind = compare(rivals, Scenario(SOURCE, traffic=mix, slots=80), drops=4).rows
    assert ruled["mean_video_late_share"] < 0.5 * blind["mean_video_late_share"]
    assert ruled["mean_bulk_geometric_throughput"] > 0.2


def test_a_users_traffic_may_give_some_users_full_buffers():
    class Half(Traffic):
        budget_ms = 0.5

        def arrivals(self, user, seconds, rng):
            return (URGENT if user < 7 else FullBuffer()).arrivals(user, seconds, rng)

    result = compare({"a": RoundRobin()}, Scenario(SOURCE, traffic=Half(), slots=40), drops=2)
    assert result.arrays["a.user_goodput"][:, 7:].min() > 0
    assert "7 users have full buffers" in str(result)


@pytest.mark.slow
def test_a_mix_comes_from_the_command_line(evaluate):
    run = [
        "traffic=mixed",
        "traffic.classes.video.per_second=900",
        "traffic.shares=[1,6]",
        "slots=90",
    ]
    document = evaluate(*run, "scheduler=mlwdf", "drops=2", "objective=bulk_goodput")
    assert document["results"][0]["objective"] == "bulk_goodput"
    assert "Offered load of bulk: 12 users have full buffers." in document["notes"]


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Mixed({"a b": URGENT}), "letters"),
        (lambda: Mixed({"a": URGENT}, [1, 2]), "one number for each"),
        (
            lambda: Scenario(SOURCE, traffic=Mixed({"a": URGENT, "b": URGENT}, [99, 1]), slots=9),
            "no user for the class b",
        ),
        (lambda: Scenario(SOURCE, traffic=mmlearn.Frames(), slots=10**9), "past the limit"),
        (lambda: Scenario(SOURCE, traffic=Packets(per_second=1e4), slots=10**7), "about 17"),
    ],
)
def test_bad_traffic_is_refused_at_once(make, message):
    with pytest.raises(InputError, match=message):
        make()


class Listed(Traffic):
    budget_ms = 0.5

    def __init__(self, times):
        self.times = np.asarray(times)

    def arrivals(self, user, seconds, rng):
        return (self.times, np.full(len(self.times), 1000)) if user else ([], [])


def test_the_offered_load_is_stated_and_times_in_another_unit_are_noticed():
    def notes(times):
        scenario = Scenario(SOURCE, traffic=Listed(times), slots=80, settling_slots=0)
        return compare({"a": Random()}, scenario, drops=1).notes

    times = np.arange(20) / 2000
    # 13 of the 14 users have 20 packets of 1,000 bits in 10 ms.
    assert [note for note in notes(times) if "not reported" not in note] == [
        "Offered load: 1.86 Mbit/s for each user, in 1.86e+03 packets a second; "
        "1 of 14 users in a drop had none."
    ]
    with pytest.warns(InputWarning, match="95.0% of the packets .* must be in seconds"):
        notes(1000 * times)
    with pytest.raises(InputError, match=r"the first at 1.7e\+09: times must be in seconds"):
        notes(1.7e9 + times)


@pytest.mark.parametrize(
    "scheduler", [Prioritised(Greedy(), "mlwdf"), Index()], ids=["mlwdf", "index"]
)
def test_over_a_band_no_place_goes_to_data_that_another_subcarrier_carries(scheduler):
    source = replace(SOURCE, system=replace(SOURCE.system, subcarriers=4))
    scenario = Scenario(
        source, traffic=Packets(rate_mbps=0.8, per_second=8000, budget_ms=0.25), slots=12
    )
    cell, scheduler = Cell(scenario, range(3)), scheduler.adapted_to(scenario)
    known = cell.reset()
    while not cell.done:
        backlog = known.backlog[::4]
        known, outcome = cell.step(scheduler.decide(known, cell.system))
        granted = torch.zeros_like(backlog)
        for users, rates in zip(outcome.users.unbind(1), outcome.rates.unbind(1), strict=True):
            at = users.clamp_min(0)
            assert (granted.gather(1, at) < 1.3 * backlog.gather(1, at))[users >= 0].all()
            granted.scatter_add_(1, at, rates * 2500 / 4)
    assert cell.figures()["late_share"].mean() < 0.03


def drifts(scenario, drops=12):
    with warnings.catch_warnings(action="ignore"):
        notes = compare({"a": RoundRobin()}, scenario, drops=drops).notes
    return any("has not settled" in note and "settling_slots" in note for note in notes)


def test_queues_that_are_still_filling_are_warned_of_and_settled_ones_are_not():
    heavy = Scenario(SOURCE, traffic=Packets(rate_mbps=22, per_second=4000, budget_ms=3), slots=90)
    assert drifts(replace(heavy, settling_slots=0)) and not drifts(heavy)


def test_the_check_for_drift_seldom_fires_on_a_settled_run():
    class Noise(mmlearn.Metric):
        def in_slot(self, outcome, memory):
            return outcome.rates[:, 0, 0]

    scenarios = (
        Scenario(small_source(seed=seed), slots=4, metrics=[Noise()], objective="Noise")
        for seed in range(60)
    )
    assert sum(drifts(scenario, 6) for scenario in scenarios) <= 2


def test_a_file_is_paid_for_in_the_slot_in_which_it_is_finished():
    files = Files(rate_mbps=8, megabytes=0.004)
    env = mmlearn.CellEnv(Scenario(SOURCE, traffic=files, slots=40, settling_slots=0))
    env.reset(seed=0)
    steps = [env.step(np.zeros(28)) for _ in range(40)]
    assert steps[0][1] == 0 <= min(step[1] for step in steps)
    assert sum(step[1] for step in steps) == pytest.approx(steps[-1][4]["perceived_mbps"])


def test_for_their_goodput_the_index_stops_being_fair_among_the_full_buffers():
    urgent = mmlearn.Packets(rate_mbps=100, per_second=2000, budget_ms=0.5)
    mix = mmlearn.Mixed({"urgent": urgent, "bulk": mmlearn.FullBuffer()})
    source = small_source(mmlearn.GeometricChannels(snr_spread_db=20), precision="single")
    scenario = mmlearn.Scenario(
        source, traffic=mix, slots=12, settling_slots=0, objective="bulk_goodput"
    )
    rivals = {"tuned": Index(), "fair": Index(background_fairness=1)}
    tuned, _ = mmlearn.compare(rivals, scenario, drops=8, reference="fair").rows
    assert tuned["parameters"]["background_fairness"] == 0
    assert tuned["mean_difference"] > tuned["difference_ci95"]
