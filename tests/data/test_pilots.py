"""Hearing through the hardware, and the tracker."""

import copy
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import mmlearn
from baselines import Greedy, Joint, RoundRobin
from mmlearn import Cell, InputError, PilotCSI, Prioritised, RobustLink, Scenario, compare
from mmlearn.csi.pilots import pilot_noise
from mmlearn.csi.trackers import DAMPING, Hearing, KalmanTracker
from mmlearn.phy import to_antennas
from mmlearn.phy.quantiser import output_levels
from mmlearn.phy.symbols import quantise
from tests.helpers import SMALL, gaussian, small_source

PILOTS = PilotCSI(period=10, delay=2)


def moving(speed=3, beams="follow", csi=PILOTS, slots=40, precision="single", **sizes):
    channels = mmlearn.GeometricChannels(speed_kmh=speed, snr_spread_db=20)
    source = small_source(channels, beams, precision=precision, **sizes)
    return Scenario(source, csi, link=RobustLink(), slots=slots)


@pytest.mark.parametrize("bits, snr_db", [(1, 0), (3, 15), (math.inf, 0)])
def test_the_noise_is_that_of_simulated_pilots_through_the_real_quantiser(bits, snr_db):
    system, length, trials = replace(SMALL, bits=bits, snr_db=snr_db), 64, 600
    gains = torch.from_numpy(gaussian(0, 4))
    # Orthogonal pilots that look Gaussian to an ADC.
    pilots = torch.linalg.qr(torch.from_numpy(gaussian(1, trials, length, 4))).Q * length**0.5
    load = gains.abs().square().sum()
    signal = system.snr**0.5 * pilots @ gains + torch.from_numpy(gaussian(2, trials, length))
    if bits != math.inf:
        levels = torch.from_numpy(output_levels(bits))
        signal = quantise(signal, (1 + system.snr * load)[None, None], levels)
    scale = (1 - system.distortion) * system.snr**0.5 * length
    error = (pilots.mH @ signal[..., None])[..., 0] / scale - gains
    expected = pilot_noise(load, system, length).item()
    # The formula takes the quantisation error to be independent of the pilots, as AQNM does.
    assert error.abs().square().mean().item() == pytest.approx(expected, rel=0.15)


def test_the_tracker_is_a_literal_kalman_filter(monkeypatch):
    monkeypatch.setattr("mmlearn.csi.trackers._DOPPLER_STEP", 0)
    monkeypatch.setattr("mmlearn.csi.trackers._LEAST_ERROR", 0)
    power, noise, omega = 2.0, 0.05, math.tau * 0.02 / math.sqrt(2)
    step = expm(omega * np.array([[0, 1], [-1, -2 * DAMPING]]))
    drive = power * (np.eye(2) - step @ step.T)
    state, covariance = np.zeros(2, complex), power * np.eye(2)
    tracker, rng = KalmanTracker(torch.zeros(1, 1).double(), 0), np.random.default_rng(0)
    for slot in range(60):
        if slot == 0 or rng.random() < 0.4:
            # Every hearing shows the same power, so that the tracker's mean of them is `power`.
            heard = math.sqrt(power + noise) * np.exp(2j * rng.random())
            listened = float(slot == 0 or rng.random() < 0.7)
            values = torch.tensor([[heard]])
            others = (torch.tensor([[x]], dtype=torch.float64) for x in (noise, listened))
            tracker.take_in(Hearing(slot, torch.tensor([0]), values, *others))
            gain = listened * covariance[:, 0] / (covariance[0, 0] + noise)
            state = state + gain * (heard - state[0])
            covariance = covariance - np.outer(gain, covariance[0])
        real, imag, variance, _ = (x.item() for x in tracker.belief(slot))
        assert (real + 1j * imag, variance) == pytest.approx((state[0], covariance[0, 0]), abs=1e-6)
        state, covariance = step @ state, step @ covariance @ step.T + drive


@pytest.mark.parametrize("speed", [3, 30])
def test_the_stated_variance_is_near_the_real_error_and_ranks_it(speed):
    cell, fair = (
        Cell(moving(speed, csi=PilotCSI(period=40), slots=200), range(6)),
        Prioritised(Greedy()),
    )
    known, errors, stated = cell.reset(), [], []
    while not cell.done:
        if cell.slot >= 80:
            error = (known.channel_mean - cell.truth.channel).abs().square()
            errors.append(error.sum(-1) / cell.truth.mean_power)
            stated.append(known.channel_variance.sum(-1) / cell.truth.mean_power)
        known, _ = cell.step(fair.decide(known, cell.system))
    errors, stated = torch.stack(errors).flatten(), torch.stack(stated).flatten()
    for third in stated.argsort().chunk(3):
        assert 0.7 < errors[third].mean() / stated[third].mean() < 1.5


def test_a_sender_is_heard_on_the_beams_in_use_alone_and_only_after_the_delay():
    seen = []

    class Watching(PilotCSI):
        def hear(self, drops, users):
            seen.append(drops.beams_in_use)
            super().hear(drops, users)

    # Users 10 to 13 are not swept in the first slots.
    cell = Cell(moving(30, csi=Watching(period=80, delay=2, tracker="last")))
    known = [cell.reset()]
    for users in ([10, 11, 12, 13], [-1] * 4):
        known.append(cell.step(torch.tensor([users]))[0])
    before, waiting, after = (each.channel_mean[0, 10] for each in known)
    assert waiting.equal(before) and (after != before).nonzero()[:, 0].equal(seen[0][0])
    assert not any(name in known[0] for name in ("doppler", "mean_power", "directions", "paths"))


def test_the_sweeps_cost_their_share_of_the_symbols():
    for beams, symbols in (("follow", 2), ("random", 1)):
        scenario = replace(moving(beams=beams, slots=4), link=mmlearn.ShannonLink())
        (row,) = compare({"turns": RoundRobin()}, scenario, drops=2).rows
        share = 14 * symbols / (14 * 8 * 10)
        assert row["objective"] == "goodput"
        assert row["mean_goodput"] == pytest.approx((1 - share) * row["mean_sum_rate"])
    with pytest.raises(InputError, match="200% of all symbols"):
        moving(csi=PilotCSI(period=1, shared_by=1))


def test_the_same_channels_give_the_same_result_from_a_trace():
    class StillBeforeSlot0(mmlearn.Channels):
        def generate(self, system, lasting, fading, slot):
            return antennas[0, max(slot, 0)]

    source = moving(precision="double").source
    slots = source.draw_slots([0], "test", range(40))
    antennas = to_antennas(torch.stack([drops.channel for drops in slots], 1))
    trace = mmlearn.ArrayChannels(antennas, ["drop", "time", "user", "antenna"], normalize="none")
    results = [
        compare(
            {"a": Prioritised(Greedy())},
            replace(moving(), source=replace(source, channels=c), settling_slots=0),
            drops=1,
        )
        for c in (trace, StillBeforeSlot0(), source.channels)
    ]
    traced, generated, with_a_past = (result.arrays for result in results)
    assert (traced["a.users"] == generated["a.users"]).all()
    assert traced["a.goodput"] == pytest.approx(generated["a.goodput"])
    assert traced["a.goodput"] == pytest.approx(with_a_past["a.goodput"], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"beams": "random"},
        {"beams": "subarray"},
        {"beams": "random", "combiner": "two_stage"},
        {"combiner": "two_stage", "rf_chains": 6},
        {"subcarriers": 3},
        {"rows": 2, "polarisations": 2, "receiver": "mmse"},
    ],
    ids=str,
)
def test_still_users_are_known_almost_exactly_on_any_hardware(changes):
    scenario = moving(0, csi=replace(PILOTS, period=4, pilot_length=10**6), slots=50, **changes)
    scenario = replace(scenario, settling_slots=40)
    rivals = {"greedy": Prioritised(Greedy()), "joint": Joint()}
    heard, exact = (
        compare(rivals, replace(scenario, csi=csi), drops=3)
        for csi in (scenario.csi, mmlearn.PerfectCSI())
    )
    assert ("joint" in heard.left_out) == bool({"beams", "subcarriers"} & changes.keys())
    for row, ideal in zip(heard.rows, exact.rows, strict=False):
        ratio = row["mean_goodput"] / scenario.data_share / ideal["mean_goodput"]
        assert 0.88 < ratio < 1.05


def test_every_scheduler_meets_the_same_noise_in_any_company_and_a_copy_plays_on_alike():
    scenario, fair = moving(10), Prioritised(Greedy())
    alone = compare({"a": fair}, scenario, drops=1).arrays
    together = compare({"turns": RoundRobin(), "a": fair}, scenario, drops=3).arrays
    assert (together["a.users"][:1] == alone["a.users"]).all()
    cell = Cell(scenario)
    known, _ = cell.step(fair.decide(cell.reset(), cell.system))
    twin, decision = copy.deepcopy(cell), fair.decide(known, cell.system)
    for _ in range(4):
        assert twin.step(decision)[0].channel.equal(cell.step(decision)[0].channel)


def test_the_tracker_and_the_robust_link_each_gain():
    def goodput(**parts):
        scenario = replace(moving(3, csi=PilotCSI(), slots=150), settling_slots=50, **parts)
        return compare({"a": Prioritised(Greedy())}, scenario, drops=6).rows[0]["mean_goodput"]

    loop = mmlearn.MCSLink(step_db=0.3)
    assert goodput(csi=PilotCSI(tracker="last"), link=loop) < goodput(link=loop) < goodput()


def test_the_kernel_of_the_kalman_filter_is_torch():
    rng, lines, beams = np.random.default_rng(0), 9, 5
    compiled, on_torch = (KalmanTracker(torch.zeros(lines, beams), -3) for _ in range(2))
    on_torch.backend = "torch"
    gains = torch.from_numpy(10 ** rng.uniform(-2, 2, (lines, beams))).float()
    for slot in range(-3, 200, 3):
        some = torch.from_numpy(rng.permutation(lines)[:4])
        heard = torch.from_numpy(rng.random((4, beams)) < 0.7).float()
        turned = gains * torch.polar(torch.ones(lines, 1), slot * torch.arange(lines)[:, None] / 60)
        values = turned[some] + 0.2 * torch.from_numpy(rng.normal(size=(4, beams))).float()
        for tracker in (compiled, on_torch):
            tracker.take_in(Hearing(slot, some, values * heard, 0.04 * heard, heard))
        real, imag, variance, power = (
            x - y for x, y in zip(compiled.belief(slot + 2), on_torch.belief(slot + 2), strict=True)
        )
        assert (torch.stack([real, imag]).abs() < 1e-3 * (gains + 0.1)).all()
        assert (torch.stack([variance, power]).abs() < 1e-3 * (gains + 0.1) ** 2).all()
    assert compiled.backend == "compiled" and compiled.doppler.max() > 3 * compiled.doppler.min()
    assert compiled.doppler == pytest.approx(on_torch.doppler, rel=1e-2)
