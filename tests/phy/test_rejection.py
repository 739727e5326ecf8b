"""Interference rejection combining, against NumPy and against simulated symbols."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import mmlearn
from baselines import Greedy, Swap
from examples.jammer import Jammer
from mmlearn.cell.air.meter import Meter
from mmlearn.cli.build import Builder
from mmlearn.cli.launch import job_of
from mmlearn.phy import bussgang_rates, distortion_factor, user_rates
from mmlearn.phy.quantiser import output_levels
from mmlearn.phy.rejection import known_covariance, samples_for
from mmlearn.phy.symbols import measure_sinr, quantise
from tests.helpers import gaussian, small_source

SENDERS, INTERFERERS = gaussian(0, 3, 6), 3 * gaussian(1, 2, 6)


def true_covariance(rho, beta):
    g, x = rho**0.5 * SENDERS.T, rho**0.5 * INTERFERERS.T
    noise = 1 + beta * ((abs(g) ** 2).sum(1) + (abs(x) ** 2).sum(1))
    return np.diag(noise / (1 - beta)) + x @ x.conj().T


def literal_irc(rho, true, known):
    """The combiners [N, S] that are built from `known`, and their rates against `true`."""
    g = rho**0.5 * SENDERS.T
    w = np.linalg.inv(g @ g.conj().T + known) @ g
    passed = abs(w.conj().T @ g) ** 2
    rest = passed.sum(1) - passed.diagonal() + (w.conj().T @ true @ w).diagonal().real
    return w, np.log2(1 + passed.diagonal() / rest)


def rates(beta, receiver="irc", samples=None, senders=SENDERS):
    given = {"interference": torch.from_numpy(INTERFERERS), "samples": samples}
    return user_rates(torch.as_tensor(senders), 4.0, beta, receiver, **given)


@pytest.mark.parametrize("beta", [0, 0.12])
def test_with_the_exact_covariance_it_is_the_literal_receiver(beta):
    true = true_covariance(4, beta)
    assert rates(beta).numpy() == pytest.approx(literal_irc(4, true, true)[1])
    assert (rates(beta) > rates(beta, "mmse")).all()


def test_an_estimate_builds_the_receiver_and_the_truth_scores_it():
    true, samples = true_covariance(4, 0.03), samples_for(torch.tensor(5), 6, 16)
    root = np.linalg.cholesky(true)
    sampled = root @ samples.white.numpy() @ root.conj().T
    total, spread = true.diagonal().real, sampled.diagonal().real ** 0.5
    evidence = 0.1 * 16 * (4 * (abs(INTERFERERS) ** 2).sum(0) / total) ** 2
    trust = (evidence / (1 + evidence)) ** 0.5
    correlation = sampled / np.outer(spread, spread) * np.outer(trust, trust)
    np.fill_diagonal(correlation, 1)
    expected = literal_irc(4, true, correlation * np.outer(total, total) ** 0.5)[1]
    assert rates(0.03, samples=samples).numpy() == pytest.approx(expected)


def test_more_samples_come_closer_to_the_exact_covariance_and_few_still_beat_mmse():
    senders = torch.from_numpy(SENDERS).expand(127, -1, -1)
    estimated = [
        rates(0.03, "irc", samples_for(torch.arange(127), 6, count), senders).sum(1).mean()
        for count in (2, 8, 64, 4000)
    ]
    ladder = torch.stack([rates(0.03, "mmse").sum(), *estimated, rates(0.03).sum()])
    assert (ladder.diff() > 0).all() and ladder[-2] > 0.995 * ladder[-1]


@pytest.mark.parametrize("bits", [1, 3])
def test_simulated_symbols_through_the_real_quantiser_get_its_rates(bits):
    everyone, count = 2 * np.concatenate([SENDERS, INTERFERERS]), 200_000
    sent = gaussian(2, 5, count)
    signal = torch.from_numpy(everyone.T @ sent + gaussian(3, 6, count))
    mean_power = torch.from_numpy(1 + (abs(everyone) ** 2).sum(0))[:, None]
    beta = distortion_factor(bits)
    heard = quantise(signal, mean_power, torch.from_numpy(output_levels(bits, "lloyd_max")))
    true = true_covariance(4, beta)
    combiners = torch.from_numpy(literal_irc(4, true, true)[0])
    sinr, _ = measure_sinr(combiners.mH @ heard, torch.from_numpy(sent[:3]))
    given = torch.from_numpy(SENDERS), 4.0, bits, "irc"
    closed_form = bussgang_rates(*given, interference=torch.from_numpy(INTERFERERS))
    torch.testing.assert_close((1 + sinr).log2(), closed_form, rtol=0.02, atol=0.005)


@pytest.mark.parametrize("count", [None, 8])
def test_it_is_differentiable_in_senders_and_interferers(count):
    samples = samples_for(torch.tensor(1), 6, count)

    def of(senders, interferers):
        return user_rates(senders, 4.0, 0.1, "irc", interference=interferers, samples=samples)

    given = [torch.from_numpy(each).requires_grad_() for each in (SENDERS, INTERFERERS)]
    assert torch.autograd.gradcheck(of, given)


def test_silent_interferers_leave_the_noise_of_the_adcs():
    floor, silent = torch.tensor([[1.0, 2, 3]]), torch.zeros(2, 3, dtype=torch.complex64)
    known = known_covariance(floor, silent, samples_for(torch.tensor(0), 3, 4))
    torch.testing.assert_close(known, floor[0].diag().to(known))


@pytest.mark.parametrize("scheduler", [Greedy(), Swap(), mmlearn.Pointer()])
def test_schedulers_rank_by_mmse_and_without_interferers_that_is_the_rate(scheduler):
    irc, mmse = (
        mmlearn.compare(
            {"a": scheduler},
            mmlearn.Scenario(small_source(precision="single", receiver=receiver)),
            drops=8,
        ).arrays
        for receiver in ("irc", "mmse")
    )
    assert (irc["a.users"] == mmse["a.users"]).all() and (irc["a.rates"] == mmse["a.rates"]).all()


@pytest.mark.parametrize("scoring", [mmlearn.AQNMScoring(), mmlearn.BussgangScoring()])
@pytest.mark.parametrize("subcarriers", [1, 2])
def test_it_rejects_a_users_jammer_whatever_the_batch(scoring, subcarriers):
    def sum_rates(numbers, **changes):
        source = small_source(subcarriers=subcarriers, **changes)
        cell = mmlearn.Cell(mmlearn.Scenario(source, scoring=scoring, air=[Jammer(20, 1)]), numbers)
        known = cell.reset()
        return cell.step(Greedy()(known, cell.system))[1].rates.sum((1, 2))

    changes = {"receiver": "mmse"}, {"receiver": "irc"}, {"receiver": "irc", "irc_samples": None}
    mmse, estimated, exact = (sum_rates(range(24), **each) for each in changes)
    assert 1.03 * mmse.mean() < estimated.mean() < exact.mean()
    torch.testing.assert_close(sum_rates([7], receiver="irc"), estimated[7:8])


@pytest.mark.slow
def test_the_meter_foresees_what_irc_leaves(monkeypatch):
    misses, note = [], Meter._note_the_rises

    def noting(self, measured):
        misses.append((measured.forecasts.by_beams_db - measured.rise_db).nanmean())
        note(self, measured)

    monkeypatch.setattr(Meter, "_note_the_rises", noting)
    system = mmlearn.System(antennas=32, rf_chains=16, users=8, scheduled=2, receiver="irc")
    source = mmlearn.DropSource(replace(system, bandwidth_hz=2e7), mmlearn.Sites(sites=1), "follow")
    scenario = mmlearn.Scenario(source, link=mmlearn.RobustLink(), slots=150, settling_slots=0)

    def mean_miss_db():
        mmlearn.compare({"a": mmlearn.Prioritised(Greedy())}, scenario, drops=4)
        return torch.stack(misses[-80:]).mean()

    learned = mean_miss_db()
    monkeypatch.setattr(Meter, "_note_what_was_rejected", lambda *given: None)
    assert abs(learned) < 0.2 * mean_miss_db()


def test_null_on_the_command_line_is_the_exact_covariance():
    job = job_of("evaluate", ["receiver=irc", "system.irc_samples=null"])
    assert Builder().scenario(job).source.system.irc_samples is None
    with pytest.raises(mmlearn.InputError, match="irc_samples"):
        mmlearn.System(irc_samples=0)
