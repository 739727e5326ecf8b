from collections import deque
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import norm

import mmlearn
from baselines import CSS, Greedy, Index, Random
from mmlearn import (
    BussgangScoring,
    Cell,
    Decision,
    Files,
    Frames,
    GeometricChannels,
    InputError,
    InputWarning,
    Link,
    MCSLink,
    PowerModel,
    Prioritised,
    ProportionalFair,
    Scenario,
    SoundedCSI,
    System,
    Traffic,
    check_scheduler,
    compare,
)
from mmlearn.cell.metrics.base import Totals
from mmlearn.cell.metrics.packets import Delay, LateShare, PerceivedThroughput
from mmlearn.cell.queues import Queues
from mmlearn.cell.scoring import AQNMScoring, quickest
from mmlearn.channels.base import DropKey
from mmlearn.phy.mcs import TABLES, thresholds
from tests.helpers import SMALL, gaussian, small_source, weights_given

# One bit/s/Hz is 1,000 bits a slot, and a slot is 1 ms.
SLOW = {"bandwidth_hz": 1e6, "slot_us": 1000, "carrier_hz": 3e9}
FRAMES = Frames(rate_mbps=0.7, budget_ms=8, per_second=100)


def moving(slots=40, step_db=0.5, precision="single", **parts):
    source = small_source(GeometricChannels(speed_kmh=[3, 30]), precision=precision, **SLOW)
    link = MCSLink(step_db=step_db)
    parts = {"link": link, "settling_slots": 0} | parts
    return Scenario(source, SoundedCSI(period=10, delay=2), slots=slots, **parts)


def failure(sinr, efficiency):
    g = sinr / 10 ** ((0.99 + 0.2 * efficiency) / 10)
    dispersion = (1 - (1 + g) ** -2) / np.log(2) ** 2
    return norm.sf((np.log2(1 + g) - efficiency) / (1.21 * np.sqrt(dispersion * efficiency / 2000)))


def test_thresholds_are_near_those_measured_on_ldpc_codes():
    efficiencies, needed = (values.numpy() for values in thresholds(2, 0.1))
    measured = {2: -1.66, 5: 4.22, 14: 12.68, 19: 17.62, 26: 24.25}
    assert 10 * np.log10(needed[list(measured)]) == pytest.approx(list(measured.values()), abs=0.45)
    assert failure(needed, efficiencies) == pytest.approx(0.1, abs=1e-6)
    assert [sum(map(len, table.values())) for table in TABLES.values()] == [29, 28]


@pytest.mark.parametrize("scoring", [AQNMScoring(), BussgangScoring()])
def test_the_link_takes_the_highest_mcs_that_is_safe_under_the_schedulers_margin(scoring):
    scenario = moving(slots=1, precision="double", scoring=scoring)
    cell, system = Cell(scenario, range(150)), scenario.source.system
    known = cell.reset()
    users, margins = Greedy()(known, system), 6 * known.uniform(14) - 1
    _, outcome = cell.step(Decision(users, margins_db=margins))
    expected, true = (
        2 ** scoring.set_rates(d.channel, users, system) - 1 for d in (known, cell.truth)
    )
    table = thresholds(2, 0.1)[0].numpy()
    lowered = (expected / 10 ** (margins.gather(1, users) / 10)).numpy()
    chosen = table[((failure(lowered[..., None], table) <= 0.1).sum(-1) - 1).clip(0)]
    failed, chances = outcome.failed[:, 0].numpy(), failure(true.numpy(), chosen)
    assert outcome.delivered.gather(1, users).numpy() == pytest.approx(chosen * ~failed)
    assert failed[chances > 0.999].all() and not failed[chances < 1e-4].any()
    assert failed.mean() == pytest.approx(chances.mean(), abs=0.02) and 0.05 < failed.mean() < 0.6


def test_the_outer_loop_obeys_its_identity():
    cell = Cell(moving(), range(3))
    known, blocks, failures = cell.reset(), torch.zeros(3, 14), torch.zeros(3, 14)
    while not cell.done:
        known, outcome = cell.step(Random().decide(known, cell.system))
        blocks.scatter_add_(1, outcome.users[:, 0], torch.ones(3, 4))
        failures.scatter_add_(1, outcome.users[:, 0], outcome.failed[:, 0].float())
    assert torch.allclose(
        failures / blocks, 0.1 + 0.9 * known.margin_db / (blocks * 0.5), atol=1e-5
    )
    assert cell.figures()["block_error_rate"][0] == pytest.approx(failures.sum(1) / 160)


@pytest.mark.parametrize("receiver", ["zf", "mmse"])
@pytest.mark.parametrize("bits", [3, np.inf])
@pytest.mark.parametrize("snr_db", [-30, 6, 60])
def test_the_kernel_of_the_rates_is_torch(snr_db, bits, receiver):
    channel = torch.from_numpy(gaussian(0, 30, 1, 4, 8)).to(torch.complex64)
    channel[0, 0, 1], channel[1, 0, 2], channel[2] = 0, 2j * channel[1, 0, 0], 0
    system = replace(SMALL, snr_db=snr_db, bits=bits, receiver=receiver)
    twin = quickest(AQNMScoring(), system, channel)
    found, expected = (s.score(channel, None, system).rates for s in (twin, AQNMScoring()))
    assert type(twin) is not AQNMScoring and torch.allclose(found, expected, 1e-4, 1e-7)


class Listed(Traffic):
    def __init__(self, arrivals, budget_ms=None):
        self.listed, self.budget_ms = arrivals, budget_ms

    def arrivals(self, user, seconds, rng):
        return self.listed()


def queues(traffic, slots, users=1, copies=1):
    system = System(antennas=1, rf_chains=1, scheduled=1, users=users, **SLOW)
    return Queues(traffic, system, [DropKey(0, "test", 0)], slots, copies)


@pytest.mark.parametrize("seed, budget", [(0, None), (1, 4), (2, 9)])
def test_queues_are_the_literal_lists_of_packets(seed, budget):
    rng = np.random.default_rng(seed)
    when, sizes = np.sort(rng.integers(0, 60, 40)), rng.integers(1, 900, 40)
    capacity = rng.integers(0, 1600, 60) * (rng.random(60) < 0.5)
    ours = queues(Listed(lambda: (when / 1e3, sizes), budget), range(5, 60))
    waiting, fate, held = deque(), {}, 0
    for slot, room in enumerate(capacity):
        waiting += [[i, sizes[i]] for i in np.flatnonzero(when == slot)]
        known = {name: value.item() for name, value in ours.known().items()}
        assert known["backlog"] == sum(bits for _, bits in waiting)
        assert known["wait"] == (slot - when[waiting[0][0]] if waiting else 0)
        assert known["oldest_bits"] == (waiting[0][1] if waiting else 0)
        assert ours.offered == ours.sent + ours.discarded + ours.backlog
        ours.serve(torch.tensor([[[float(room)]]]))
        held += len(waiting)
        while waiting and room >= waiting[0][1]:
            room -= waiting[0][1]
            fate[waiting.popleft()[0]] = (slot, False)
        if waiting:
            waiting[0][1] -= room
        while budget and waiting and slot + 1 - when[waiting[0][0]] >= budget:
            fate[waiting.popleft()[0]] = (slot, True)
    delays, late = (values[0, 0, 0, :40].numpy() for values in (ours.delays(), ours.late))
    assert {i: (when[i] + delays[i] - 1, late[i]) for i in fate} == fate
    # Little's law, and no packet that is still queued looks finished.
    assert np.minimum(delays, 60 - when).sum() == held
    assert all(delays[i] > 60 - when[i] for i, _ in waiting)
    counted = (when >= 5) & (when <= 60 - (budget or 1))
    totals = Totals(mean=None, memory={}, user_goodput=torch.zeros(1, 1), queues=ours, kept=None)
    assert Delay(95).over_slots(totals).item() == pytest.approx(np.percentile(delays[counted], 95))
    if budget:
        assert 0 < LateShare().over_slots(totals).item() == late[counted].mean()
    else:
        assert PerceivedThroughput().over_slots(totals) == pytest.approx(
            (sizes / delays)[counted].mean() / 1e3
        )


def test_a_slotted_md1_queue_has_its_known_wait():
    ours = queues(Files(rate_mbps=0.6, megabytes=1000 / 8e6), range(100, 1000), users=150)
    for _ in range(1000):
        ours.serve(torch.full((1, 1, 150), 1000.0))
    assert ours.delays()[:, :, 0][ours.counted].mean() - 1 == pytest.approx(0.75, rel=0.05)


def test_frames_have_their_rate_spacing_and_spread():
    times, bits = Frames(rate_mbps=30).arrivals(0, 100, np.random.default_rng(0))
    assert np.diff(times) == pytest.approx(1 / 60) and bits.sum() == pytest.approx(3e9, rel=0.005)
    assert bits.std() / bits.mean() == pytest.approx(0.105, rel=0.03)


def test_schedulers_meet_the_same_draws_in_any_company_and_only_users_with_data_send():
    scenario = moving(traffic=FRAMES, settling_slots=10)
    mlwdf = Prioritised(Greedy(), "mlwdf")
    alone = compare({"a": mlwdf}, scenario, drops=1)
    together = compare({"random": Random(), "a": mlwdf, "b": mlwdf}, scenario, drops=3)
    for key in ("users", "failed", "late_share", "queued_bits"):
        assert (together.arrays[f"a.{key}"] == together.arrays[f"b.{key}"]).all()
        assert (together.arrays[f"a.{key}"][:1] == alone.arrays[f"a.{key}"]).all()
    users, queued = together.arrays["random.users"][0], together.arrays["random.queued_bits"][0]
    assert (users < 0).any() and (np.take_along_axis(queued, users, 1)[users >= 0] > 0).all()
    random, best, _ = together.rows
    assert best["best"] == "a" and best["mean_late_share"] < random["mean_late_share"]
    rates = together.arrays["a.rates"][:, 10:].sum(-1)
    assert best["mean_sum_rate"] == pytest.approx(rates.mean(), rel=1e-5)


@pytest.mark.parametrize(
    "priority, formula",
    [
        ("proportional_fair", lambda d, u: 1 / d.throughput.clamp_min(1e-3)),
        ("max_weight", lambda d, u: d.backlog),
        ("mlwdf", lambda d, u: (d.wait + 1) / d.served_rate),
        ("exp_rule", lambda d, u: (u / (1 + u[d.backlog > 0].mean().sqrt())).exp() / d.served_rate),
        ("earliest_deadline", lambda d, u: (8 - d.wait) ** -2.0),
    ],
)
def test_a_priority_is_its_textbook_weight_and_drives_any_scheduler(priority, formula):
    cell, inner = Cell(moving(traffic=FRAMES, precision="double")), CSS(0.5, 1, 1)
    scheduler, known = Prioritised(inner, priority, sharpness=2), cell.reset()
    for _ in range(25):
        known, _ = cell.step(scheduler.decide(known, cell.system))
    weights, has_data = formula(known, 2 * known.wait / 8), known.backlog > 0
    ratio = (
        weights_given(lambda core: Prioritised(core, priority, sharpness=2), known, cell.system)
        / weights
    )[has_data]
    assert len(ratio) > 4 and torch.allclose(ratio, ratio[0])
    assert scheduler(known, cell.system).equal(inner(known.replace(weights=weights), cell.system))


def test_what_a_priority_cannot_drive_is_left_out():
    rivals = {"a": Prioritised(Random()), "b": Prioritised(Greedy(), "mlwdf"), "c": Greedy()}
    left_out = compare(rivals, moving(slots=2), drops=2).left_out
    assert "weights" in left_out["a"] and "traffic=" in left_out["b"]


def test_the_tuned_index_beats_proportional_fair_with_its_own_tuned_outer_loop():
    scenario = moving(slots=70, settling_slots=20, step_db=None, fairness=ProportionalFair())
    fixed = dict(fairness=1, shrink=0.4, margin_db=0, outer_loop=0, backoff_db=4)
    rivals = {
        "fair": Prioritised(Greedy()),
        "index": Index(**fixed, distrust=0.3),
    }
    fair, index = compare(rivals, scenario, drops=8, reference="fair").rows
    assert index["mean_difference"] > index["difference_ci95"]
    assert fair["parameters"]["step_db"] > 0 and "stale_margin_db" in index["parameters"]
    check_scheduler(Index(), scenario=moving(traffic=FRAMES))


def test_the_index_does_not_serve_in_vain_for_ever():
    class Twins(mmlearn.Channels):
        def generate(self, system, lasting, fading, slot):
            return np.eye(4)[[0, 0, 1, 2]]

    class LooksApart(mmlearn.CSI):
        def observe(self, drops):
            channel = drops.channel.clone()
            channel[:, 1] = 4 * channel[:, 1] * torch.tensor([1, 1, -1, -1])
            channel[:, 0] *= 4
            return drops.replace(channel=channel)

    system = mmlearn.System(antennas=4, rf_chains=4, users=4, scheduled=2)
    source, fair = mmlearn.DropSource(system, Twins()), ProportionalFair()
    scenario = mmlearn.Scenario(source, LooksApart(), fair, link=mmlearn.MCSLink(), slots=200)
    cell, index = mmlearn.Cell(scenario), Index(fairness=1)
    known = cell.reset()
    while not cell.done:
        known, _ = cell.step(index.decide(known, system))
    assert known.failures[0, :2].min() > 5 and known.failures.max() < 120


def test_growing_queues_are_warned_of():
    def run(rate):
        files = Files(rate_mbps=rate, megabytes=5e-4)
        return compare(
            {"g": Prioritised(Greedy(), "max_weight")}, moving(80, traffic=files), drops=4
        )

    assert not any("Warning" in note for note in run(0.2).notes)
    with pytest.warns(InputWarning, match="under g the queues were still growing"):
        run(2)


def test_a_users_link_is_tuned_for_each_scheduler():
    class Backoff(Link):
        def tuning_grid(self):
            return {"share": (3.0, 0.7, 0.01)}

        def send(self, blocks):
            sent = blocks.settings["share"] * blocks.expected_rates
            return sent * (sent <= blocks.rates)

    (row,) = compare({"g": Greedy()}, moving(slots=5, link=Backoff()), drops=4).rows
    assert row["parameters"] == {"share": 0.7} and 0 < row["mean_goodput"] < row["mean_sum_rate"]


@pytest.mark.parametrize(
    "parts, message",
    [
        ({"traffic": FRAMES, "slots": 7}, "at least 8 slots"),
        ({"traffic": Files(rate_mbps=0.001)}, "no packet"),
        ({"traffic": Frames(budget_ms=0.5)}, "budget_ms"),
        ({"traffic": Listed(lambda: ([0.01], [np.nan]))}, "Listed.arrivals must return"),
    ],
)
def test_traffic_that_cannot_be_judged_is_refused_before_the_run(parts, message):
    with pytest.raises(InputError, match=message):
        compare({"never": Random()}, moving(**parts), drops=2)


def test_the_power_model_follows_the_systems_bandwidth_unless_it_has_its_own():
    narrow = System(bandwidth_hz=1e8)
    assert PowerModel().watts(narrow) == PowerModel(bandwidth_hz=1e8).watts(System())
    assert PowerModel(bandwidth_hz=1e9).watts(narrow) == PowerModel().watts(System())


def test_a_decision_with_margins_still_unpacks_into_three():
    users, beams, _ = decision = Decision(torch.zeros(1, 4), margins_db=torch.ones(1, 14))
    assert decision.replace(users=users + 1).margins_db.sum() == 14 and beams is None
