"""Per-user uplink rates: a model of the noise, and a linear receiver that meets it.

The ADCs put out y_q / alpha = G s + z, where the noise z has covariance Z.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from mmlearn.phy.correlation import MOST_BITS, error_correlation
from mmlearn.phy.quantiser import distortion_factor, exact_distortion
from mmlearn.phy.rejection import CovarianceSamples, known_covariance
from mmlearn.phy.tensors import power, unit_rows

# How many elements of Z are held at once. This bounds the memory, and fits the cache.
_BLOCK_ELEMENTS = 2**16


class AQNMNoise:
    """The additive quantisation noise model: Z is diagonal, (1 + beta sum_j |g_nj|^2) / alpha.

    received: g = sqrt(rho) h of the scheduled users, [..., users, N]. With `wideband`, the axis
    before the users counts subcarriers. An ADC sees the time signal, so the power is averaged
    over them. `load` is that power, and `variance` the diagonal of Z, both [..., 1, N].
    distortion: beta, a number or one for each chain.
    """

    def __init__(
        self, received: Tensor, distortion: float | Tensor, wideband: bool = False
    ) -> None:
        load = power(received).sum(-2, keepdim=True)
        self.load = load.mean(-3, keepdim=True) if wideband else load
        self.variance = (1 + distortion * self.load) / (1 - distortion)

    def through(self, rows: Tensor) -> Tensor:
        """w^H Z w [..., users] for the rows w^H [..., users, N] of a linear receiver."""
        return (power(rows) * self.variance).sum(-1)

    def known_covariance(self) -> Tensor | None:
        """What IRC takes Z to be, [..., N, N], or None where that is the diagonal `variance`."""
        return None


class BussgangNoise(AQNMNoise):
    """All of Z, for Gaussian symbols. Its diagonal is AQNM's, but the chains' errors correlate.

    The ADC input has covariance C = I + G G^H, with diagonal D, and R = D^-1/2 C D^-1/2. Then
    Z = I + D^1/2 [g(Re R) + j g(Im R)] D^1/2, with the g of `error_correlation`. Over a band, g
    acts on each lag of the time signal's covariance.
    """

    def __init__(self, received: Tensor, bits: int, quantiser: str, wideband: bool = False) -> None:
        super().__init__(received, exact_distortion(bits, quantiser), wideband)
        self._bits, self._quantiser = bits, quantiser
        self._scale = (1 + self.load).sqrt()
        sets = received.shape[: -3 if wideband else -2]
        self._shape = (sets.numel(), received.shape[-3] if wideband else 1, *received.shape[-2:])
        self._normalised = (received / self._scale).reshape(self._shape)

    def through(self, rows: Tensor) -> Tensor:
        _, subcarriers, _, chains = self._shape
        sets = max(1, _BLOCK_ELEMENTS // (subcarriers * chains**2))
        # A block of Z's rows that is much lower than this wastes the matrix products.
        height = math.ceil(max(8, _BLOCK_ELEMENTS / (subcarriers * chains)))
        scaled = (rows * self._scale).reshape(*self._shape[:2], -1, chains)
        between = [
            torch.stack(
                [self._between_chains(*part, first, height) for first in range(0, chains, height)]
            ).sum(0)
            for part in zip(self._normalised.split(sets), scaled.split(sets), strict=True)
        ]
        total = super().through(rows) + torch.cat(between).view(rows.shape[:-1])
        # Rounding must not take it below the thermal noise.
        return torch.maximum(total, power(rows).sum(-1))

    def _between_chains(self, normalised: Tensor, rows: Tensor, first: int, height: int) -> Tensor:
        """What `height` rows of Z add beyond AQNM's diagonal, from [sets, F, users, N] each."""
        block = slice(first, first + height)
        wideband = normalised.shape[1] > 1
        lags = normalised[..., block].mT @ normalised.conj()
        if wideband:
            lags = torch.fft.ifft(lags, dim=1)
        lags[:, 0].diagonal(first, -2, -1).zero_()
        errors = torch.view_as_complex(
            error_correlation(torch.view_as_real(lags.contiguous()), self._bits, self._quantiser)
        )
        if wideband:
            errors = torch.fft.fft(errors, dim=1)
        return ((rows[..., block] @ errors) * rows.conj()).sum(-1).real


class InterferedNoise(AQNMNoise):
    """`adcs`, the noise under the load of all who transmit, plus the interferers' own signals.

    interferers: x = sqrt(rho) h of those who are not to be decoded, [..., J, N]. They add X X^H to
    Z. `variance` gains their power on each chain, which is all that MMSE knows of them.
    samples: those from which IRC estimates the covariance, or None if it is exact.
    """

    def __init__(
        self, adcs: AQNMNoise, interferers: Tensor, samples: CovarianceSamples | None = None
    ) -> None:
        self._adcs, self._interferers, self._samples = adcs, interferers, samples
        self.load = adcs.load
        self.variance = adcs.variance + power(interferers).sum(-2, keepdim=True)

    def through(self, rows: Tensor) -> Tensor:
        return self._adcs.through(rows) + power(rows @ self._interferers.mT).sum(-1)

    def known_covariance(self) -> Tensor:
        return known_covariance(self._adcs.variance, self._interferers, self._samples)


RECEIVERS = ("zf", "mmse", "irc")


def sinr_of(rates: Tensor) -> Tensor:
    """2^r - 1, for rates r in bit/s/Hz."""
    return torch.expm1(rates * math.log(2))


def user_rates(
    channel: Tensor,
    snr: float | Tensor,
    distortion: float | Tensor,
    receiver: str = "zf",
    wideband: bool = False,
    *,
    interference: Tensor | None = None,
    samples: CovarianceSamples | None = None,
) -> Tensor:
    """Rates [..., users] in bit/s/Hz of users who send together over channel [..., users, N].

    The model is AQNM. With d_n = 1 + rho beta sum_j |h_nj|^2 and alpha = 1 - beta,
      zf:   r_k = log2(1 + alpha rho / sum_n d_n |w_nk|^2), W = H (H^H H)^-1 (the paper's eq. 9)
      mmse: r_k = -log2 [(I + alpha rho H^H diag(d)^-1 H)^-1]_kk

    `snr` is rho as a ratio: a number, or a tensor that broadcasts to [...]. The result is
    differentiable in the channel and in it. With `wideband`, the axis before the users counts
    subcarriers, and d_n takes the mean power over them.

    `distortion` is beta: a number, or a tensor that broadcasts to [..., 1, N]. `interference`
    [..., J, N] holds the channels x_j of other transmitters. They load the ADCs, and add
    alpha rho sum_j |w_k^H x_j|^2 to the noise. ZF does not null them, and MMSE knows only their
    power on each chain. The receiver `irc` is MMSE for their whole covariance,
    W = (G G^H + diag(d) / alpha + X X^H)^-1 G with G and X scaled by sqrt(rho). It estimates that
    from `samples`, or knows it exactly without them. With no interference it is `mmse`.

    A zero row has rate 0 and affects nobody. Under ZF a user in the span of the others has rate 0
    and passes no gradient; it still loads the ADCs, and the others still null it.
    """
    model = partial(AQNMNoise, distortion=distortion, wideband=wideband)
    return _rates_under(model, channel, interference, samples, snr, receiver)


def bussgang_rates(
    channel: Tensor,
    snr: float | Tensor,
    bits: float,
    receiver: str = "zf",
    wideband: bool = False,
    quantiser: str = "lloyd_max",
    *,
    interference: Tensor | None = None,
    samples: CovarianceSamples | None = None,
) -> Tensor:
    """`user_rates` through the real quantiser (`lloyd_max` or `uniform`), for Gaussian symbols.

    The receivers are the same, but the quantisation noise has its full covariance Z, in which
    the errors of different chains are correlated:

      SINR_k = |w_k^H g_k|^2 / (sum_{j != k} |w_k^H g_j|^2 + w_k^H Z w_k), g_k = sqrt(rho) h_k

    All else is as in `user_rates`.
    """
    distortion = distortion_factor(bits, quantiser)
    if bits > MOST_BITS:
        return user_rates(
            channel, snr, distortion, receiver, wideband, interference=interference, samples=samples
        )
    model = partial(BussgangNoise, bits=int(bits), quantiser=quantiser, wideband=wideband)
    return _rates_under(model, channel, interference, samples, snr, receiver)


def _rates_under(
    model: Callable[[Tensor], AQNMNoise],
    channel: Tensor,
    interference: Tensor | None,
    samples: CovarianceSamples | None,
    snr: float | Tensor,
    receiver: str,
) -> Tensor:
    """model: the ADCs' noise, from all that they receive."""
    received = _received(channel, snr)
    if interference is None:
        return receiver_rates(received, model(received), receiver)
    others = _received(interference, snr).expand(*received.shape[:-2], -1, -1)
    noise = InterferedNoise(model(torch.cat([received, others], -2)), others, samples)
    return receiver_rates(received, noise, receiver)


def receiver_rates(received: Tensor, noise: AQNMNoise, receiver: str) -> Tensor:
    """log2(1 + SINR) [..., users] for sqrt(rho) h [..., users, N], under any model of the noise."""
    covariance = noise.known_covariance() if receiver == "irc" else None
    if covariance is None:
        rows, signal, interference = linear_receiver(received, noise.variance, receiver)
    else:
        rows, signal, interference = rejecting_receiver(received, covariance)
    unwanted = interference + noise.through(rows)
    unwanted = torch.where(signal > 0, unwanted, 1)
    # The gradient of a quotient squares its divisor, which a common scale keeps in range.
    scale = unwanted.detach()
    return torch.log1p((signal / scale) / (unwanted / scale)) / math.log(2)


def linear_receiver(
    received: Tensor, variance: Tensor, receiver: str
) -> tuple[Tensor, Tensor, Tensor]:
    """The rows w_k^H [..., users, N], and the signal and interference [..., users] that they pass.

    MMSE knows the noise `variance` [..., 1, N] of each chain, and takes the chains as independent.
    So does IRC here, since it is given no interferers.
    """
    if receiver == "zf":
        unit, energy = unit_rows(received)
        rows, penalty, separable = zero_forcing(unit)
        return rows * separable[..., None], energy * separable, penalty
    if receiver in RECEIVERS:
        users, chains = received.shape[-2:]
        whitening = variance.rsqrt()
        inverse = _ridge_inverse(received * whitening, 1.0)
        rows = inverse[..., :chains] * whitening
        # The rest of the inverse is I - W^H G, without the cancellation.
        others = 1 - torch.eye(users, dtype=variance.dtype, device=variance.device)
        interference = (power(inverse[..., chains:]) * others).sum(-1)
        # w^H g is real. A complex product would round differently at the end of a batch.
        amplitude = (rows.real * received.real - rows.imag * received.imag).sum(-1)
        return rows, amplitude.square(), interference
    raise ValueError(f"receiver must be one of {', '.join(RECEIVERS)}, not {receiver!r}")


def rejecting_receiver(received: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`linear_receiver` for IRC. With the covariance L L^H, it is MMSE on the channels L^-1 g."""
    root = torch.linalg.cholesky_ex(covariance).L
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    whitening = torch.linalg.solve_triangular(root, identity, upper=False).to(received)
    white = received @ whitening.mT
    rows, signal, interference = linear_receiver(white, white.real.new_ones(1), "mmse")
    return rows @ whitening, signal, interference


def single_user_rates(
    channel: Tensor, snr: float, distortion: float, receiver: str = "zf"
) -> Tensor:
    """`user_rates` [...] of each user of channel [..., N] when it sends alone, in closed form."""
    received = power(channel * snr**0.5)
    noise = 1 + distortion * received
    if receiver != "zf":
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


def _received(channel: Tensor, snr: float | Tensor) -> Tensor:
    if isinstance(snr, Tensor):
        return channel * snr.to(channel.device).sqrt()[..., None, None]
    return channel * snr**0.5


def _ridge_inverse(rows: Tensor, height: float) -> Tensor:
    """The pseudo-inverse [..., users, N + users] of [H; height I].

    H^H H loses half the digits. Single precision gets them back by solving in double, where
    Cholesky is batched on every device. Double precision needs QR, which CUDA runs in a loop.
    """
    identity = torch.eye(rows.shape[-2], dtype=rows.dtype, device=rows.device)
    stacked = torch.cat([rows, (height * identity).expand(*rows.shape[:-1], -1)], -1)
    if rows.dtype == torch.complex128:
        basis, triangle = torch.linalg.qr(stacked.mT)
        return torch.linalg.solve_triangular(triangle, basis.mH, upper=True)
    adjoint = stacked.to(torch.complex128).conj()
    # The margin keeps it positive definite where strong twins would round `height` away.
    gram = (adjoint @ adjoint.mH) * (1 + 1e-14 * identity.real.double())
    factor = torch.linalg.cholesky_ex(gram).L
    root = torch.linalg.solve_triangular(factor, identity.to(factor.dtype), upper=False)
    return ((root.mH @ root) @ adjoint).to(rows.dtype)
