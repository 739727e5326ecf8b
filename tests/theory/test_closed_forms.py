import itertools
import math

import numpy as np
import pytest
from scipy import integrate

from baselines import Chordal
from mmlearn import DropSource, GeometricChannels, InputError, Scenario, System, compare, theory
from tests import literal
from tests.helpers import gaussian

GRID = list(itertools.product([-30, 0, 25, 60], [1, 3, 8, 14, 40, math.inf]))


def full_array(**changes):
    return System(rf_chains=128, **changes)


def over_fading(sinr):
    """S E[log2(1 + sinr(x))] for x ~ Exp(1), integrating over log x."""

    def integrand(u):
        return math.log1p(sinr(math.exp(u))) / math.log(2) * math.exp(u - math.exp(u))

    return 12 * integrate.quad(integrand, -50, 5, limit=200, epsabs=0, epsrel=1e-10)[0]


@pytest.mark.parametrize(
    "snr_db, expected",
    [
        (-10, (32.666, 38.353, 33.680)),
        (0, (50.343, 74.724, 52.572)),
        (10, (56.699, 113.973, 58.504)),
    ],
)
def test_the_reference_values(snr_db, expected):
    forms = (theory.aligned_rate, theory.unquantised_rate, theory.leakage_rate)
    assert [form(full_array(snr_db=snr_db)) for form in forms] == pytest.approx(expected, abs=6e-4)


@pytest.mark.parametrize("snr_db, bits", GRID)
def test_the_propositions_against_quadrature(snr_db, bits):
    system = full_array(snr_db=snr_db, bits=bits)
    gain, beta = 128 * 10 ** (snr_db / 10), literal.beta_of(bits)
    first, second = theory.fejer_integrals(128)
    aligned = over_fading(lambda x: (1 - beta) * gain * x / (1 + beta * gain * x))
    leaky = over_fading(
        lambda x: (1 - beta) * gain * x / (1 + beta * gain * 128 * (first * x + 11 * second))
    )
    assert theory.aligned_rate(system) == pytest.approx(aligned, rel=1e-7)
    assert theory.leakage_rate(system) == pytest.approx(leaky, rel=1e-7)
    assert theory.unquantised_rate(system) == pytest.approx(over_fading(lambda x: gain * x))
    loss = -over_fading(lambda x: beta * gain * x)
    assert theory.quantisation_loss(system) == pytest.approx(loss, rel=1e-5, abs=1e-12)


@pytest.mark.parametrize("antennas", [2, 9, 128])
def test_the_fejer_integrals_against_the_midpoint_rule(antennas):
    offsets = (np.arange(20_000) + 0.5) / 20_000
    kernel = np.sin(antennas * np.pi * offsets / 2) / (antennas * np.sin(np.pi * offsets / 2))
    expected = ((kernel**4).mean(), (kernel**2).mean() ** 2)
    assert theory.fejer_integrals(antennas) == pytest.approx(expected)


@pytest.mark.parametrize("aligned", [True, False])
def test_the_propositions_against_simulation(aligned):
    system = full_array(snr_db=0)
    source = DropSource(system, GeometricChannels(mean_paths=0, aligned=aligned))
    (row,) = compare({"chordal": Chordal(0.99)}, Scenario(source), drops=400).rows
    if aligned:
        assert row["mean_sum_rate"] == pytest.approx(theory.aligned_rate(system), rel=0.01)
    else:
        assert row["mean_sum_rate"] == pytest.approx(54.6, abs=0.6)
        assert row["mean_sum_rate"] - row["ci95"] > theory.leakage_rate(system)


@pytest.mark.parametrize("snr_db, bits", GRID)
def test_lemma_1_is_the_rate_of_an_even_channel(snr_db, bits):
    system = System(snr_db=snr_db, bits=bits)
    channel = np.array([[1, 1j, -1, 0]]) * np.sqrt(5 / 3)
    expected = literal.zf_rates(channel, system.snr, literal.beta_of(bits))[0]
    assert theory.best_single_user_rate(system, 5, 3) == pytest.approx(expected)
    assert expected < theory.rate_ceiling(system, 3)


def test_corollary_1_is_the_limit_of_a_strong_channel():
    expected = literal.zf_rates(np.full((1, 4), 1e7), 1, 0.1175)[0]
    assert theory.rate_ceiling(System(bits=2), 4) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(20))
def test_theorem_1_is_reached_by_the_optimal_channel_and_lost_by_perturbing_it(seed):
    system, gains, paths = System(snr_db=10, bits=2), np.array([3.0, 8, 20]), [2, 3, 1]

    def rate(channel):
        channel = channel * np.sqrt(gains / (np.abs(channel) ** 2).sum(1))[:, None]
        return literal.zf_rates(channel, 10, 0.1175).sum()

    support = np.repeat(np.eye(3), paths, 1)
    best = support * np.exp(1j * np.angle(gaussian(seed, 3, 6)))
    bound = theory.sum_rate_bound(system, gains, paths)
    assert rate(best) == pytest.approx(bound)
    assert rate(best + 0.1 * support * gaussian(seed + 50, 3, 6)) < bound
    shared = best.copy()
    shared[0, [1, 2 + seed % 4]] = shared[0, [2 + seed % 4, 1]]
    assert rate(shared) < bound


def test_theorem_1_refuses_more_paths_than_chains():
    with pytest.raises(InputError, match="rf_chains"):
        theory.sum_rate_bound(System(), [1, 1], [30, 30])
