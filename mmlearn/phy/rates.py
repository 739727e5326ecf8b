"""Per-user uplink rates under AQNM. Baselines, reward and evaluation all use `user_rates`."""

import math

import torch
from torch import Tensor

from mmlearn.phy.quantiser import chain_noise
from mmlearn.phy.tensors import power, unit_rows

RECEIVERS = ("zf", "mmse")


def user_rates(
    channel: Tensor,
    snr: float | Tensor,
    distortion: float,
    receiver: str = "zf",
    wideband: bool = False,
) -> Tensor:
    """Rates [..., users] in bit/s/Hz of users who send together over channel [..., users, N].

    With d_n = 1 + rho beta sum_j |h_nj|^2 and alpha = 1 - beta,
      zf:   r_k = log2(1 + alpha rho / sum_n d_n |w_nk|^2), W = H (H^H H)^-1 (the paper's eq. 9)
      mmse: r_k = -log2 [(I + alpha rho H^H diag(d)^-1 H)^-1]_kk

    `snr` is rho as a ratio: a number, or a tensor that broadcasts to [...]. The result is
    differentiable in the channel and in it. See `chain_noise` for `wideband`.

    A zero row has rate 0 and affects nobody. Under ZF a user in the span of the others has rate 0
    and passes no gradient; it still loads the ADCs, and the others still null it.
    """
    received = channel * (snr.sqrt()[..., None, None] if isinstance(snr, Tensor) else snr**0.5)
    noise = chain_noise(received, distortion, wideband)
    if receiver == "zf":
        unit, energy = unit_rows(received)
        rows, penalty, separable = zero_forcing(unit)
        sinr = (1 - distortion) * energy / ((power(rows) * noise).sum(-1) + penalty)
        return torch.log1p(sinr * separable) / math.log(2)
    if receiver == "mmse":
        inverse = _ridge_inverse(received * ((1 - distortion) / noise).sqrt(), 1.0)
        return (-power(inverse).sum(-1).log2()).clamp_min(0)
    raise ValueError(f"receiver must be one of {', '.join(RECEIVERS)}, not {receiver!r}")


def equaliser(
    channel: Tensor, snr: float, distortion: float, receiver: str = "zf", wideband: bool = False
) -> Tensor:
    """The rows w_k^H [..., users, N] that `user_rates` assumes, each up to a scale."""
    received = channel * snr**0.5
    if receiver == "zf":
        rows, _, separable = zero_forcing(unit_rows(received)[0])
        return rows * separable[..., None]
    whitening = ((1 - distortion) / chain_noise(received, distortion, wideband)).sqrt()
    return _ridge_inverse(received * whitening, 1.0)[..., : channel.shape[-1]] * whitening


def single_user_rates(
    channel: Tensor, snr: float, distortion: float, receiver: str = "zf"
) -> Tensor:
    """`user_rates` [...] of each user of channel [..., N] when it sends alone, in closed form."""
    received = power(channel * snr**0.5)
    noise = 1 + distortion * received
    if receiver == "mmse":
        sinr = (received / noise).sum(-1)
    else:
        energy = received.sum(-1, keepdim=True)
        share = received / energy.clamp_min(torch.finfo(energy.dtype).tiny)
        sinr = energy[..., 0] / (share * noise).sum(-1).clamp_min(1)
    return torch.log1p((1 - distortion) * sinr) / math.log(2)


def zero_forcing(unit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The rows w_k^H [..., users, N] of the ZF equaliser for unit-norm channels.

    Each user also gets a private dimension of height `ridge`, so the solve never fails. Also
    returns `penalty` [..., users], the noise picked up there (negligible unless the user is
    dependent), and whether each user `is_separable`.
    """
    inverse = _ridge_inverse(unit, ridge(unit.real.dtype))
    gain = power(inverse)
    beams = unit.shape[-1]
    return inverse[..., :beams], gain[..., beams:].sum(-1), is_separable(gain.sum(-1))


def is_separable(combiner_energy: Tensor) -> Tensor:
    """Whether a user has over (10 ridge)^2 of its energy to itself: that share is 1 / |w|^2."""
    return combiner_energy < (10 * ridge(combiner_energy.dtype)) ** -2


def ridge(dtype: torch.dtype) -> float:
    """Far above rounding error, and with a square far below it."""
    return 1e-11 if dtype == torch.float64 else 1e-5


def _ridge_inverse(rows: Tensor, height: float) -> Tensor:
    """The pseudo-inverse of [H; height I]. QR keeps the accuracy that H^H H would lose."""
    users = rows.shape[-2]
    private = height * torch.eye(users, dtype=rows.dtype, device=rows.device)
    stacked = torch.cat([rows, private.expand(*rows.shape[:-1], users)], -1)
    basis, triangle = torch.linalg.qr(stacked.mT)
    return torch.linalg.solve_triangular(triangle, basis.mH, upper=True)
