"""A run counts its steady state."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import mmlearn
from baselines import Greedy, Index, RoundRobin, TunedFairness
from mmlearn import Cell, InputError, Prioritised, ProportionalFair, Scenario, compare
from mmlearn.evaluation.plan import ComparisonPlan
from mmlearn.scheduling.priorities import mean_throughput
from tests.helpers import gaussian, small_source

MOVING = small_source(mmlearn.GeometricChannels(speed_kmh=3), bandwidth_hz=1e8)
MLWDF = Prioritised(Greedy(), "mlwdf")


def asking(base, slots, **methods):
    return type("Mine", (base,), {"warm_up_slots": lambda self, system: slots, **methods})()


class SlotNumber(mmlearn.Metric):
    name = "slot"

    def in_slot(self, outcome, memory):
        return torch.full((len(outcome.users),), float(outcome.slot))


@pytest.mark.parametrize(
    "parts, slots",
    [
        ({}, 0),
        ({"csi": mmlearn.NoisyCSI(), "link": mmlearn.RobustLink()}, 0),
        ({"fairness": ProportionalFair(window=7.5)}, 30),
        ({"traffic": mmlearn.Packets(budget_ms=2)}, 64),
        # 4 Mbit take 320 slots at 1 bit/s/Hz.
        ({"traffic": mmlearn.Files(rate_mbps=0.01)}, 1280),
        ({"traffic": mmlearn.Mixed({"a": mmlearn.FullBuffer(), "b": mmlearn.Frames()})}, 320),
        ({"csi": mmlearn.PilotCSI(period=20, delay=3)}, 23),
        ({"fairness": ProportionalFair(window=5), "traffic": mmlearn.Packets()}, 64),
        ({"metrics": [asking(SlotNumber, 9)]}, 9),
        ({"link": asking(mmlearn.ShannonLink, 8)}, 8),
        ({"scoring": asking(mmlearn.AQNMScoring, 7)}, 7),
        ({"csi": asking(mmlearn.PerfectCSI, 6)}, 6),
        ({"air": [asking(mmlearn.Air, 5, sent=lambda self, sending, memory: sending)]}, 5),
    ],
)
def test_the_longest_warm_up_that_a_part_asks_for_is_played(parts, slots):
    scenario = Scenario(MOVING, slots=100, **parts)
    assert scenario.counted_slots == range(slots, slots + 100)
    assert replace(scenario, settling_slots=3).counted_slots == range(3, 100)


def test_a_warm_up_is_as_many_settling_slots_but_leaves_no_arrays():
    parts = {"traffic": mmlearn.Packets(budget_ms=0.5, per_second=4000), "metrics": [SlotNumber()]}
    rivals = {"mlwdf": MLWDF, "tuned": Prioritised(Greedy(), "exp_rule")}
    warm, settled = (
        compare(rivals, Scenario(MOVING, **parts, **length), drops=3, tuning_drops=2, trace=True)
        for length in ({"slots": 10}, {"slots": 26, "settling_slots": 16})
    )
    for ours, theirs in zip(warm.rows, settled.rows, strict=True):
        same = [key for key in theirs if key.startswith("mean_") or key == "parameters"]
        assert {key: ours[key] for key in same} == {key: theirs[key] for key in same}
        assert ours["mean_slot"] == pytest.approx(np.mean(range(16, 26)))
    assert (warm.arrays["tuned.users"] == settled.arrays["tuned.users"][:, 16:]).all()
    assert warm.blocks().counts.all()


def test_all_schedulers_play_the_longest_warm_up_of_those_that_can_run():
    scenario = Scenario(MOVING, slots=2, metrics=[SlotNumber()])
    left_out = asking(Greedy, 50, needs=("backlog",))
    rivals = {"plain": Greedy(), "mine": mmlearn.Tuned(asking(Greedy, 6), 0), "out": left_out}
    rows = compare(rivals, scenario, drops=2, tuning_drops=1).rows
    assert [row["mean_slot"] for row in rows] == [6.5, 6.5]


@pytest.mark.parametrize(
    "scheduler, parts, slots",
    [
        (Greedy(), {"slots": 9}, 0),
        (mmlearn.Pointer(), {"slots": 9}, 0),
        (Index(), {"constraints": {"user_energy": 2}}, 0),
        (MLWDF, {"slots": 20, "traffic": mmlearn.Packets()}, 64),
        (Index(), {"slots": 20, "traffic": mmlearn.Packets()}, 64),
        (Prioritised(Greedy()), {}, 400),
        (Index(), {"slots": 9, "objective": "jain_index"}, 400),
        (TunedFairness(window=900), {"slots": 9}, 900),
        (mmlearn.Held(Greedy(), 12), {"slots": 9}, 12),
    ],
)
def test_a_scheduler_asks_only_for_the_past_that_it_reads(scheduler, parts, slots):
    plan = ComparisonPlan({"a": scheduler}, Scenario(MOVING, **parts), drops=2)
    assert plan.scenario.warm_up_slots == slots


def test_an_overloaded_queue_is_counted_at_its_steady_late_share():
    """Each user is offered twice what its turns carry, so in the long run half of it is lost."""

    class Steady(mmlearn.Traffic):
        budget_ms = 5

        def arrivals(self, user, seconds, rng):
            times = np.arange(0, seconds, 125e-6)
            return times, np.full(len(times), 25_000)

    class OneBit(mmlearn.ShannonLink):
        def send(self, blocks):
            return torch.ones_like(blocks.rates)

    source = small_source(users=4, bandwidth_hz=1e8)
    scenario = Scenario(source, traffic=Steady(), link=OneBit(), slots=40)
    cell, lost = Cell(scenario), []
    known = cell.reset()
    while not cell.done:
        known, outcome = cell.step(RoundRobin().decide(known, cell.system))
        lost += [float(outcome.discarded.mean())] * cell.last_slot.counts
    assert lost == pytest.approx([1] * 40)


@pytest.mark.parametrize(
    "parts, message",
    [
        ({"fairness": ProportionalFair(window=1e9)}, "ProportionalFair needs .* settling_slots"),
        ({"link": asking(mmlearn.ShannonLink, 2.5)}, r"Mine.warm_up_slots must be a whole"),
        ({"link": asking(mmlearn.ShannonLink, None)}, r"Mine.warm_up_slots must be a whole"),
    ],
)
def test_a_warm_up_that_cannot_be_played_names_its_part(parts, message):
    with pytest.raises(InputError, match=message):
        Scenario(MOVING, **parts)


def test_a_trace_that_is_too_short_says_what_to_set():
    axes = ["drop", "time", "user", "antenna"]
    source = small_source(mmlearn.ArrayChannels(gaussian(0, 2, 30, 14, 16), axes))
    with pytest.raises(InputError, match=r"30 snapshots.*warm-up of 40\..*settling_slots"):
        Scenario(source, fairness=ProportionalFair(slots=20, window=10))
    with pytest.raises(InputError, match=r"30 snapshots.*warm-up of 400\."):
        compare({"fair": Prioritised(Greedy())}, Scenario(source, slots=20))


def test_channels_with_no_time_axis_run_cold_and_say_so():
    source = small_source(
        mmlearn.ArrayChannels(gaussian(0, 4, 14, 16), ["drop", "user", "antenna"])
    )
    result = compare({"a": Greedy()}, Scenario(source, link=mmlearn.MCSLink(step_db=1)))
    assert any("cold start" in note for note in result.notes)


def test_a_schedulers_average_is_the_plain_mean_at_first_and_then_forgets():
    cell = Cell(Scenario(MOVING, slots=30))
    known, delivered, expected = cell.reset(), [], np.zeros(14)
    while not cell.done:
        if delivered:
            young = len(delivered) <= 10
            expected = np.mean(delivered, 0) if young else 0.9 * expected + 0.1 * delivered[-1]
        for _ in range(2):
            assert mean_throughput(known, 10)[0].numpy() == pytest.approx(expected.clip(1e-3))
        known, outcome = cell.step(RoundRobin().decide(known, cell.system))
        delivered.append(outcome.delivered[0].numpy())


def test_holding_keeps_the_limit_of_the_scheduler_within():
    held = mmlearn.Held(mmlearn.Tuned(MLWDF, 0, limit=2, stop=False), 16)
    scenario = Scenario(MOVING, traffic=mmlearn.Packets(), slots=60, settling_slots=0)
    users = compare({"a": held}, scenario, drops=3).arrays["a.users"]
    assert (users >= 0).sum(-1).max() == 2


@pytest.mark.slow
def test_under_unforeseen_interference_the_index_saves_as_much_as_any_fixed_power():
    class Noise(mmlearn.Air):
        def sent(self, sending, memory):
            jammer = torch.exp(-1j * math.pi * 0.3 * torch.arange(16))
            return sending.with_interferers(jammer.expand(len(sending.users), 1, 16))

    aim = {"objective": "user_energy", "constraints": {"late_share": 0.1}, "air": [Noise()]}
    traffic = mmlearn.Packets(rate_mbps=10, per_second=1000, budget_ms=1)
    scenario = Scenario(MOVING, traffic=traffic, slots=28, settling_slots=4, **aim)
    priority = {"slowness": 1, "urgency": 1, "patience": 2, "fairness": 0, "backoff_db": 0}
    fixed = {str(db): Index(power_db=db, **priority) for db in (0, -4, -8)}
    rivals = {"tuned": Index(**priority), **fixed}
    tuned, *others = compare(rivals, scenario, drops=16, tuning_drops=16).rows
    best = min(row["mean_user_energy"] for row in others if row["feasible"])
    assert tuned["mean_user_energy"] <= 1.05 * best and tuned["mean_late_share"] < 0.13


@pytest.mark.parametrize("key", ["power_price", "shrink", "power_db"])
def test_a_huge_constant_is_refused_by_name(key):
    with pytest.raises(InputError, match=key):
        Index(**{key: 1e300})
