import math

import numpy as np
import pytest
import torch

from mmlearn.phy import beamspace_channel, to_antennas, to_beamspace
from mmlearn.phy.array import Panel
from mmlearn.phy.combiner import subarray_beamspace
from mmlearn.phy.feedback import feedback_bits, reported_channel
from tests import literal
from tests.helpers import gaussian


@pytest.mark.parametrize("antennas", [1, 2, 7, 12, 128])
def test_the_closed_form_equals_steering_vectors_times_the_dft(antennas):
    angles = np.random.default_rng(antennas).uniform(-1, 1, (6, 3))
    angles[0] = [-1, 1 - 1e-12, -1 + 2 / antennas]
    angles[1, 1:] = np.nan
    gains = gaussian(0, 6, 3)
    expected = [
        literal.dft_matrix(antennas).conj().T
        @ literal.antenna_channel(own[~np.isnan(own)], gain[~np.isnan(own)], antennas)
        for own, gain in zip(angles, gains, strict=True)
    ]
    channel = beamspace_channel(torch.from_numpy(angles), torch.from_numpy(gains), antennas)
    np.testing.assert_allclose(channel, expected, atol=1e-8)


@pytest.mark.parametrize("antennas", [5, 16])
def test_the_fft_is_the_dft_combiner(antennas):
    channel = gaussian(1, 3, antennas)
    beamspace = to_beamspace(torch.from_numpy(channel))
    np.testing.assert_allclose(beamspace, channel @ literal.dft_matrix(antennas).conj())
    np.testing.assert_allclose(to_antennas(beamspace), channel)


def test_the_channel_is_differentiable_in_its_paths():
    angles = torch.tensor([[0.3, -0.501]], dtype=torch.float64, requires_grad=True)
    gains = torch.from_numpy(gaussian(5, 1, 2)).requires_grad_()
    assert torch.autograd.gradcheck(lambda *paths: beamspace_channel(*paths, 8), (angles, gains))


def test_each_subarray_hears_only_its_own_antennas():
    channel = gaussian(2, 12)
    combiner = np.kron(np.eye(3), literal.dft_matrix(4))
    combined = subarray_beamspace(to_beamspace(torch.from_numpy(channel)), 3, Panel(1, 1, 12))
    np.testing.assert_allclose(combined, combiner.conj().T @ channel)


def test_a_report_keeps_the_strongest_beams_to_within_half_a_step():
    channel = torch.from_numpy(2 * gaussian(3, 50, 16))
    report = reported_channel(channel, 3, 8)
    kept = channel.abs() >= channel.abs().sort().values[:, -3:-2]
    assert ((report != 0) == kept).all()
    ratio = report[kept] / channel[kept]
    assert (20 * ratio.abs().log10()).abs().max() <= 36 / 16 / 2
    assert ratio.angle().abs().max() <= math.pi / 16
    assert (reported_channel(channel, 16, math.inf) == channel).all()
    assert feedback_bits(40, 3, 8) == 3 * (6 + 8)


def test_a_report_takes_no_more_values_than_its_bits_allow():
    report = reported_channel(
        torch.from_numpy(gaussian(4, 4000, 1)) * torch.logspace(-2, 2, 4000)[:, None], 1, 5
    )
    assert len(np.unique(report.numpy().round(9))) == 2**5
