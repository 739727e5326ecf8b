"""The additive quantisation noise model (AQNM): y_q = alpha y + q, with alpha = 1 - beta."""

import math

from torch import Tensor

from mmlearn.phy.tensors import power

_LLOYD_MAX_DISTORTION = (0.3634, 0.1175, 0.03454, 0.009497, 0.002499)


def distortion_factor(bits: float) -> float:
    """beta: tabulated for 1 to 5 bits, (pi sqrt(3) / 2) 4^-b above, and so 0 for `inf`."""
    if not (bits == math.inf or (bits >= 1 and bits == int(bits))):
        raise ValueError(f"bits must be a whole number of at least 1, or inf, not {bits!r}")
    if bits <= len(_LLOYD_MAX_DISTORTION):
        return _LLOYD_MAX_DISTORTION[int(bits) - 1]
    return math.pi * math.sqrt(3) / 2 * 4.0**-bits


def chain_noise(received: Tensor, distortion: float, wideband: bool = False) -> Tensor:
    """d_n = 1 + beta sum_j |g_nj|^2: thermal plus quantisation noise of each chain, over alpha.

    received: g = sqrt(rho) h of the scheduled users, [..., users, N]. Returns [..., 1, N].
    With `wideband`, the axis before the users counts subcarriers. An ADC sees the time signal,
    so the power is averaged over them.
    """
    load = power(received).sum(-2, keepdim=True)
    return 1 + distortion * (load.mean(-3, keepdim=True) if wideband else load)
