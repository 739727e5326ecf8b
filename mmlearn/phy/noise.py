"""What the ADCs put out besides the signal: y_q / alpha = G s + z, where z has covariance Z."""

import math

import torch
from torch import Tensor

from mmlearn.phy.correlation import error_correlation
from mmlearn.phy.quantiser import exact_distortion
from mmlearn.phy.tensors import power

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
    """

    def __init__(self, adcs: AQNMNoise, interferers: Tensor) -> None:
        self._adcs, self._interferers = adcs, interferers
        self.load = adcs.load
        self.variance = adcs.variance + power(interferers).sum(-2, keepdim=True)

    def through(self, rows: Tensor) -> Tensor:
        return self._adcs.through(rows) + power(rows @ self._interferers.mT).sum(-1)
