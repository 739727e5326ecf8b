import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from baselines import Greedy
from mmlearn import DropSource, Scenario, SymbolScoring, System, compare
from mmlearn.cell.scoring import scoring_named
from mmlearn.phy import distortion_factor, take_users, user_rates
from mmlearn.phy import symbols as link
from mmlearn.phy.array import subcarrier_gains
from mmlearn.phy.quantiser import output_levels
from tests import literal
from tests.helpers import gaussian, small_source


@pytest.mark.parametrize(
    "bits, expected", list(enumerate([0.363380, 0.117482, 0.034548, 0.009501, 0.002505], 1))
)
def test_lloyd_max_distortion_by_quadrature(bits, expected):
    levels = output_levels(bits)
    edges = [-12, *(levels[1:] + levels[:-1]) / 2, 12]
    error = sum(
        integrate.quad(lambda x, level=level: (x - level) ** 2 * stats.norm.pdf(x), low, high)[0]
        for level, low, high in zip(levels, edges, edges[1:], strict=False)
    )
    assert error == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("bits", [6, 7, 8])
def test_many_bits_approach_the_high_resolution_formula(bits):
    signal = torch.from_numpy(3 * gaussian(0, 400_000))
    quantised = link.quantise(
        signal, torch.tensor(9.0).double(), torch.from_numpy(output_levels(bits))
    )
    error = (quantised - signal).abs().square().mean() / 9
    assert error == pytest.approx(distortion_factor(bits), rel=0.08)


@pytest.mark.parametrize("receiver", ["zf", "mmse"])
def test_without_a_quantiser_the_measured_rate_is_the_formula(receiver):
    source = small_source(bits=math.inf, receiver=receiver)
    measured, model = (
        compare({"greedy": Greedy()}, scenario, drops=3).arrays["greedy.rates"]
        for scenario in (Scenario(source, scoring=SymbolScoring(symbols=40_000)), Scenario(source))
    )
    np.testing.assert_allclose(measured, model, atol=0.04)


@pytest.mark.parametrize("order, snr", [(4, 4.0), (16, 20.0)])
def test_bit_error_rate_in_white_noise(order, snr):
    indices = torch.from_numpy(np.random.default_rng(0).integers(order**0.5, size=(200_000, 2)))
    sent = link.qam_symbols(indices, order, torch.float64)
    received = sent + torch.from_numpy(gaussian(1, 200_000)) / snr**0.5
    tail = stats.norm.sf(np.sqrt(3 * snr / (order - 1)) * np.array([1, 3, 5]))
    expected = tail[0] if order == 4 else tail @ [3, 2, -1] / 4
    assert sent.abs().square().mean() == pytest.approx(1, rel=0.01)
    assert link.qam_bit_error_rate(received, indices, order) == pytest.approx(expected, rel=0.04)


def test_qam_carries_no_more_than_its_symbols_hold():
    scenario = Scenario(small_source(bits=5, snr_db=20), scoring=SymbolScoring(modulation="qpsk"))
    result = compare({"greedy": Greedy()}, scenario, drops=4)
    assert result.arrays["greedy.rates"].max() == 2 and result.rows[0]["mean_sinr_db"] > 10
    assert result.rows[0]["mean_bit_error_rate"] < 1e-3


@pytest.mark.parametrize(
    "bits, combiner, reference",
    [
        (3, "one_stage", (67.47, 66.23)),
        (1, "one_stage", (26.58, 24.11)),
        (3, "two_stage", (74.71, 74.27)),
        (1, "two_stage", (31.81, 30.73)),
    ],
)
def test_greedy_gets_the_reference_rates_under_each_scoring(bits, combiner, reference):
    """The reference, by AQNM and through the real quantiser, is of the first 256 drops."""
    system = System(bits=bits, combiner=combiner)
    drops = DropSource(system).draw(range(48))
    channel = take_users(drops.channel, Greedy()(drops, system))[:, None]
    model, real, sent = (
        float(scoring_named(name).score(channel, drops, system).rates.sum(-1).mean())
        for name in ("aqnm", "bussgang", "symbols")
    )
    assert (model, real) == pytest.approx(reference, abs=0.4)
    assert model - real == pytest.approx(reference[0] - reference[1], abs=0.15)
    assert sent == pytest.approx(real, abs=0.1)


def test_wideband_noise_follows_the_band_average_in_a_time_domain_link():
    """OFDM with a cyclic prefix, a tapped channel and a real quantiser, in plain NumPy."""
    subcarriers, taps, users, chains, blocks, rho = 16, 4, 2, 6, 3000, 100.0
    impulse = gaussian(0, users, chains, taps)
    sent = gaussian(1, users, blocks, subcarriers)
    in_time = np.fft.ifft(sent, norm="ortho")
    stream = np.concatenate([in_time[..., -taps:], in_time], -1).reshape(users, -1)
    heard = gaussian(2, chains, stream.shape[1])
    for user, chain in np.ndindex(users, chains):
        heard[chain] += rho**0.5 * np.convolve(stream[user], impulse[user, chain])[: heard.shape[1]]
    levels = output_levels(3)
    scale = np.sqrt((np.abs(heard) ** 2).mean(1, keepdims=True) / 2)
    real, imag = (
        levels[np.abs((part / scale)[..., None] - levels).argmin(-1)] * scale
        for part in (heard.real, heard.imag)
    )
    bins = np.fft.fft((real + 1j * imag).reshape(chains, blocks, -1)[..., taps:], norm="ortho")

    delays = torch.arange(taps).expand(1, users, chains, taps)
    channel = subcarrier_gains(torch.from_numpy(impulse)[None], delays, subcarriers)[0].sum(-1)
    measured = np.empty((subcarriers, users))
    for index in range(subcarriers):
        estimate = np.linalg.pinv(channel[index].numpy().T) @ bins[..., index]
        for user, own in enumerate(sent[..., index]):
            gain = np.vdot(own, estimate[user]) / np.vdot(own, own)
            measured[index, user] = np.log2(
                1 + abs(gain) ** 2 / np.var(estimate[user] - gain * own)
            )

    beta = literal.beta_of(3)
    averaged = user_rates(channel, rho, beta, wideband=True).numpy()
    error = np.abs(averaged - measured).mean()
    assert error < 0.08
    assert np.abs(user_rates(channel, rho, beta).numpy() - measured).mean() > 3 * error

    symbols = torch.from_numpy(sent).permute(2, 0, 1)
    noise = torch.from_numpy(gaussian(3, subcarriers, chains, blocks))
    estimates = link.receive(channel, symbols, noise, rho, 3, "zf")
    ours = link.measure_sinr(estimates, symbols)[0].log1p() / math.log(2)
    assert np.abs(ours.numpy() - measured).mean() < 0.05
