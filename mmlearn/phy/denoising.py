"""Removing noise from a channel estimate that is sparse over the beams.

The prior is a rough fit to the default geometric channel on a line, on which it overstates the
error that remains. It is not fitted again for other channels.
"""

import torch
from torch import Tensor

from mmlearn.phy.tensors import power

# A beam carries either leakage or a path. The mean power is about 1.
PRIOR_VARIANCES = (0.2, 12.0)
PRIOR_PROBABILITIES = (0.93, 0.07)


def denoised(estimate: Tensor, error_variance: float | Tensor) -> tuple[Tensor, Tensor]:
    """E[h | y] and Var[h | y] for each element of y = h + CN(0, s), both of y's shape.

    h is CN(0, v_i) with probability p_i. Given i, its mean is y v_i / (v_i + s), and i has a
    posterior proportional to p_i CN(y; 0, v_i + s).
    """
    observed = power(estimate)[..., None]
    variances = observed.new_tensor(PRIOR_VARIANCES)
    total = variances + error_variance
    prior = observed.new_tensor(PRIOR_PROBABILITIES)
    posterior = torch.softmax((prior / total).log() - observed / total, -1)
    gains = variances / total
    gain = (posterior * gains).sum(-1, keepdim=True)
    spread = gains * error_variance + (gains - gain).square() * observed
    return estimate * gain[..., 0], (posterior * spread).sum(-1)
