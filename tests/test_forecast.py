"""The index's prediction of the channel."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import j0

import mmlearn
from baselines import Index
from mmlearn.scheduling.forecast import forecast, outlook
from tests.helpers import small_source

USERS = torch.arange(4)


class NoDoppler(mmlearn.SoundedCSI):
    """As a trace is known."""

    def observe(self, drops):
        return super().observe(drops).replace(doppler=None, staleness=None)


def cell(speed_kmh=10, kind=mmlearn.SoundedCSI, error_db=None, **parts):
    channels = mmlearn.RayleighChannels(speed_kmh=speed_kmh)
    source = small_source(channels, "follow", precision="single", bandwidth_hz=1e8)
    csi, link = kind(period=6, delay=2, error_db=error_db), mmlearn.MCSLink(step_db=0.3)
    return mmlearn.Scenario(source, csi, link=link, **{"slots": 30, "settling_slots": 0} | parts)


def slots_of(scenario, drops, hearings=8):
    """The true drops, what is known, and its forecast, while users 0 to 3 are served."""
    running = mmlearn.Cell(scenario, range(drops))
    known = running.reset()
    while not running.done:
        yield running.truth, known, forecast(known, hearings)
        known, _ = running.step(USERS.expand(drops, -1))


def error_of(estimate, truth):
    return float((estimate - truth.channel).abs().square().mean())


@pytest.mark.parametrize("error_db", [None, -10])
def test_it_is_the_wiener_filter_of_each_users_last_hearings(error_db):
    heard = {}
    for _, known, ahead in slots_of(cell([3, 60], error_db=error_db), 2, 3):
        for at in np.ndindex(known.age.shape):
            own = heard.setdefault(at, {})
            own[known.slot - float(known.age[at])] = known.channel[at].numpy()
            slots = np.array(sorted(own)[-3:])
            values, turn = np.array([own[t] for t in slots]), 2 * np.pi * float(known.doppler[at])
            noise = 1e-8 + (0 if error_db is None else 0.1 / np.mean(abs(values) ** 2))
            between = j0(turn * np.subtract.outer(slots, slots)) + noise * np.eye(len(slots))
            with_now = j0(turn * (known.slot - slots))
            x = np.linalg.solve(between, with_now)
            assert ahead.staleness[at] == pytest.approx(1 - x @ with_now, abs=1e-4)
            expected = x @ values / np.sqrt(x @ with_now)
            np.testing.assert_allclose(ahead.channel[at], expected, atol=1e-3)


def test_its_staleness_is_the_error_that_it_makes():
    *_, (truth, known, ahead) = slots_of(cell(speed_kmh=20), 16)
    mean = ahead.channel * (1 - ahead.staleness[..., None]).sqrt()
    assert error_of(mean, truth) == pytest.approx(float(ahead.staleness.mean()), rel=0.1)
    assert ahead.staleness.mean() < 0.5 * known.staleness.mean()


def test_one_hearing_gives_the_estimate_and_its_staleness():
    for _, known, ahead in slots_of(cell(speed_kmh=3), 2, hearings=1):
        torch.testing.assert_close(ahead.channel, known.channel)
        torch.testing.assert_close(ahead.staleness, known.staleness)


def test_it_gauges_the_speed_of_a_trace():
    *_, (truth, known, ahead) = slots_of(cell(kind=NoDoppler, speed_kmh=3), 8)
    assert error_of(ahead.channel, truth) < 0.1 * error_of(known.channel, truth)


def test_a_user_with_no_data_stays_silent_and_is_not_heard_as_zero():
    frames = mmlearn.Frames(rate_mbps=5, budget_ms=0.5, per_second=1000)
    woken = 0
    for truth, known, ahead in slots_of(cell(speed_kmh=0, traffic=frames), 2):
        waiting = known.backlog > 0
        woken += int((waiting & (known.wait == 0)).sum())
        expected = truth.channel * waiting[..., None]
        torch.testing.assert_close(ahead.channel, expected, rtol=0, atol=1e-3)
    assert woken > 2 * known.backlog.numel()


def test_the_outlook_is_the_true_sinr_less_the_one_that_the_link_expects():
    scenario = cell(speed_kmh=3)
    running, users = mmlearn.Cell(scenario, range(8)), USERS.expand(8, -1)
    known = running.reset()
    while not running.done:
        ahead = outlook(known, forecast(known, 8), scenario.source.seen_system, users)
        known, outcome = running.step(users)
    rates = (outcome.rates, outcome.expected_rates)
    true, hoped = (10 * (2 ** each[:, 0] - 1).log10() for each in rates)
    assert (true - hoped).abs().mean() > 0.1
    torch.testing.assert_close(ahead.change_db, true - hoped, rtol=0, atol=0.02)


def test_an_empty_place_changes_nobodys_outlook():
    scenario, users = cell(), torch.tensor([[1, 2, 3, -1]] * 4)
    *_, (_, known, ahead) = slots_of(scenario, 4)
    system = scenario.source.seen_system
    padded, three = (outlook(known, ahead, system, picks) for picks in (users, users[:, :3]))
    assert three.change_db.any() and not padded.change_db[:, 3].any()
    torch.testing.assert_close(padded.change_db[:, :3], three.change_db, rtol=0, atol=1e-3)


@pytest.mark.slow
def test_the_index_gains_by_it():
    scenario = replace(cell(speed_kmh=20), settling_slots=10)
    rivals = {"eight": Index(), "one": Index(hearings=1)}
    row = mmlearn.compare(rivals, scenario, drops=8, reference="one").rows[0]
    assert row["mean_difference"] > row["difference_ci95"]


@pytest.mark.parametrize("hearings", [0, 2.5])
def test_hearings_are_counted(hearings):
    with pytest.raises(mmlearn.InputError, match=r"scheduler\.hearings"):
        Index(hearings=hearings)


def test_hearings_with_a_noise_that_nobody_reports_are_not_extrapolated():
    class Unreported(mmlearn.SoundedCSI):
        def observe(self, drops):
            return super().observe(drops).replace(error_variance=None)

    *_, (_, known, ahead) = slots_of(cell(1, Unreported, error_db=-30), 2)
    torch.testing.assert_close(ahead.channel, known.channel)


def test_a_trace_that_is_not_smooth_is_known_by_its_last_hearings():
    steps = np.random.default_rng(0).normal(size=(4, 60, 8, 6, 2)).view(complex)[..., 0]
    axes = ["drop", "time", "user", "beam"]
    walk = mmlearn.ArrayChannels(steps[:, :1] + steps.cumsum(1) / 50, axes)
    source = mmlearn.DropSource(mmlearn.System(antennas=6, rf_chains=6, users=8, scheduled=4), walk)
    *_, (_, known, ahead) = slots_of(replace(cell(), source=source, slots=60), 4)
    torch.testing.assert_close(ahead.channel, known.channel)
