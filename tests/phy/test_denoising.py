import numpy as np
import pytest
import torch

from mmlearn.phy.denoising import PRIOR_PROBABILITIES, PRIOR_VARIANCES, denoised


@pytest.mark.parametrize("observed, noise", [(0j, 1.0), (1 - 2j, 1.0), (0.5j, 0.1), (4 + 1j, 3.0)])
def test_the_posterior_by_integration_over_the_plane(observed, noise):
    axis = np.linspace(-14, 14, 561)
    h = axis[:, None] + 1j * axis
    prior = sum(
        p / v * np.exp(-(abs(h) ** 2) / v)
        for p, v in zip(PRIOR_PROBABILITIES, PRIOR_VARIANCES, strict=True)
    )
    posterior = prior * np.exp(-(abs(observed - h) ** 2) / noise)
    mean = np.average(h, weights=posterior)
    variance = np.average(abs(h - mean) ** 2, weights=posterior)
    ours = denoised(torch.tensor([observed], dtype=torch.complex128), noise)
    np.testing.assert_allclose([value.item() for value in ours], [mean, variance], atol=1e-6)
