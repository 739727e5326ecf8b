import json
import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from mmlearn import InputError, SymbolScoring
from mmlearn.cell.scoring import scoring_named
from mmlearn.phy import bussgang_rates, correlation, distortion_factor, user_rates
from mmlearn.phy import rates as phy_rates
from mmlearn.phy.correlation import error_correlation
from mmlearn.phy.quantiser import QUANTISERS, exact_distortion, output_levels
from tests import literal
from tests.helpers import FIXTURES, case_channel, gaussian, small_source

CASES = [json.loads(line) for line in (FIXTURES / "quantised.jsonl").read_text().splitlines()]
receivers = pytest.mark.parametrize("receiver", ["zf", "mmse"])
precisions = pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
quantisers = pytest.mark.parametrize("quantiser", QUANTISERS)


@receivers
@precisions
@pytest.mark.parametrize("case", CASES)
def test_the_reference_cases(case, dtype, receiver):
    channel, snr = torch.from_numpy(case_channel(case)).to(dtype), 10 ** (case["snr_db"] / 10)
    rates = bussgang_rates(channel, snr, case["bits"], receiver, True, case["quantiser"])
    assert rates.dtype == dtype.to_real()
    np.testing.assert_allclose(rates, case[receiver], rtol=0, atol=1e-5)
    assert exact_distortion(case["bits"], case["quantiser"]) == pytest.approx(case["beta"])


@pytest.mark.parametrize("rho", [0.1, 10, 1e4])
def test_one_bit_follows_the_arcsine_law(rho):
    channel = small_source().draw([0]).channel[0, :3]
    expected = literal.one_bit_zf_rates(channel.numpy(), rho)
    np.testing.assert_allclose(bussgang_rates(channel, rho, 1), expected, atol=1e-5)


@quantisers
@pytest.mark.parametrize("bits", [2, 4, 6])
@pytest.mark.parametrize("r", [-0.6, 0.95, 0.9995])
def test_the_error_correlation_by_direct_integration(r, bits, quantiser):
    levels = output_levels(bits, quantiser)
    thresholds = (levels[1:] + levels[:-1]) / 2
    edges = [-9, *thresholds, 9]

    def mean_of_other(x):
        above = stats.norm.cdf((r * x[:, None] - thresholds) / math.sqrt(1 - r * r))
        return (levels[0] + above @ np.diff(levels)) * stats.norm.pdf(x)

    product = sum(
        level * integrate.fixed_quad(mean_of_other, low, high, n=200)[0]
        for level, low, high in zip(levels, edges, edges[1:], strict=False)
    )
    beta = exact_distortion(bits, quantiser)
    found = error_correlation(torch.tensor(r, dtype=torch.float64), bits, quantiser)
    assert float(found) == pytest.approx(product / (1 - beta) ** 2 - r, abs=1e-4 * beta)


@quantisers
def test_high_resolution_theory_continues_the_solved_quantisers(quantiser):
    angles = np.append(0, np.geomspace(1e-5, math.pi / 2, 200))
    exact = correlation._by_price(angles, 8, quantiser)
    approximate = correlation._by_high_resolution(angles, 8, quantiser)
    np.testing.assert_allclose(approximate, exact, atol=0.01 * exact[0])
    beta = np.array([distortion_factor(bits, quantiser) for bits in range(7, 30)])
    assert (beta[:-1] / beta[1:] > 3.4).all() and (beta[:-1] / beta[1:] <= 4).all()


def test_the_best_uniform_quantiser_has_the_known_steps_and_errors():
    steps = [np.diff(output_levels(bits, "uniform")) for bits in range(1, 6)]
    for step, expected in zip(steps, [1.5958, 0.9957, 0.5860, 0.3352, 0.1881], strict=True):
        np.testing.assert_allclose(step, expected, atol=6e-5)
    errors = [distortion_factor(bits, "uniform") for bits in range(1, 6)]
    assert errors == pytest.approx([0.36338, 0.11885, 0.03744, 0.01154, 0.00350], abs=6e-6)


@receivers
@pytest.mark.parametrize(
    "snr_db, changes",
    [
        (-10, {"bits": 1}),
        (10, {"bits": 2, "quantiser": "uniform", "subcarriers": 4}),
        (25, {"bits": 1, "combiner": "two_stage"}),
        (40, {"bits": 3}),
        (40, {"bits": 4, "quantiser": "uniform"}),
    ],
)
def test_it_is_what_symbols_measure(snr_db, changes, receiver):
    source = small_source(snr_db=snr_db, receiver=receiver, **changes)
    drops, symbols = source.draw(range(2)), SymbolScoring(symbols=40_000)
    channel = drops.channel[:, :3].unflatten(0, (2, -1))
    measured, closed = (
        scoring.score(channel, drops, source.system).rates
        for scoring in (symbols, symbols.closed_form())
    )
    np.testing.assert_allclose(closed, measured, atol=0.05)


@receivers
@pytest.mark.parametrize("wideband", [False, True])
@pytest.mark.parametrize("bits", [1, 3])
def test_gradients_in_the_channel_and_the_snr(bits, wideband, receiver):
    channel = torch.from_numpy(gaussian(0, 2, 2, 3)).requires_grad_()
    snr = torch.tensor([0.5, 20.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda h, rho: bussgang_rates(h, rho, bits, receiver, wideband), (channel, snr)
    )


@receivers
@precisions
@pytest.mark.parametrize("bits", [1, 3, 12])
@pytest.mark.parametrize("rho", [1e-6, 4.0, 1e12])
def test_zero_duplicate_and_very_strong_users_are_finite(rho, bits, dtype, receiver):
    channel = torch.from_numpy(gaussian(1, 5, 6))
    channel[1], channel[4], channel[:, 5] = 2j * channel[0], 0, channel[:, 4]
    channel[2] *= 1e3
    channel = channel.to(dtype).requires_grad_()
    rates = bussgang_rates(channel, rho, bits, receiver)
    rates.sum().backward()
    assert rates.isfinite().all() and channel.grad.isfinite().all()
    assert rates[4] == 0 and rates[2] > 0 and (rates >= 0).all()


@quantisers
@pytest.mark.parametrize("bits", [9, 16, 28, 60, math.inf])
def test_fine_steps_leave_unrelated_errors_as_aqnm_has_them(bits, quantiser):
    channel = torch.from_numpy(gaussian(2, 4, 8))
    expected = user_rates(channel, 1e6, distortion_factor(bits, quantiser))
    found = bussgang_rates(channel, 1e6, bits, quantiser=quantiser)
    np.testing.assert_allclose(found, expected, atol=0.01)


@pytest.mark.parametrize("wideband", [False, True])
def test_working_in_blocks_changes_nothing_and_bounds_the_memory(wideband, monkeypatch):
    channel = torch.from_numpy(gaussian(3, 5, 4, 3, 20))
    whole = bussgang_rates(channel, 30, 2, wideband=wideband)
    sizes = []

    def recorded(values, *settings):
        sizes.append(values.numel() // 2)
        return error_correlation(values, *settings)

    monkeypatch.setattr(phy_rates, "_BLOCK_ELEMENTS", 640)
    monkeypatch.setattr(phy_rates, "error_correlation", recorded)
    torch.testing.assert_close(bussgang_rates(channel, 30, 2, wideband=wideband), whole)
    assert max(sizes) <= 640


@pytest.mark.parametrize("name", ["aqnm", "bussgang", "symbols"])
def test_set_rates_scores_each_set_in_closed_form(name):
    source = small_source(bits=1)
    channel = source.draw(range(2)).channel
    users = torch.tensor([[3, -1, 0], [5, 2, 1]]).expand(2, -1, -1)
    rates = scoring_named(name).set_rates(channel, users, source.system)
    pair, rho = channel[1, [3, 0]].numpy(), source.system.snr
    aqnm, real = literal.zf_rates(pair, rho, 0.3634), literal.one_bit_zf_rates(pair, rho)
    np.testing.assert_allclose(rates[1, 0, ::2], aqnm if name == "aqnm" else real, atol=1e-5)
    assert rates.shape == users.shape and (rates[:, 0, 1] == 0).all()
    with pytest.raises(InputError, match="scoring"):
        scoring_named(name + "s")
