"""Each user's AQNM rate: the twin of `phy.rates.user_rates`, for a cell's many slots."""

from functools import partial

import numpy as np

from mmlearn.kernels.compiling import kernel, piece

# As in `phy.rates`, for single precision.
_RIDGE, _SEPARABLE, _HEARD = 1e-5, 1e8, 1e6 * float(np.finfo(np.float32).tiny)
# Sums may be reordered, so that they run on vector instructions.
_summing = partial(piece, fastmath={"contract", "reassoc"})


@_summing
def _invert_gram(rows: np.ndarray, ridge: float, gram: np.ndarray) -> None:
    """gram [S, S] becomes (G G^H + ridge I)^-1. rows: G's real and imaginary planes [2, S, N]."""
    users, real, imag = len(gram), rows[0], rows[1]
    for i in range(users):
        for j in range(i + 1):
            x = y = 0.0
            for n in range(rows.shape[2]):
                x += real[i, n] * real[j, n] + imag[i, n] * imag[j, n]
                y += imag[i, n] * real[j, n] - real[i, n] * imag[j, n]
            gram[i, j], gram[j, i] = complex(x, y), complex(x, -y)
        gram[i, i] = gram[i, i].real * (1 + 1e-14) + ridge
    # Gauss-Jordan in place, which a positive definite matrix allows without pivoting.
    for i in range(users):
        scale, gram[i, i] = 1 / gram[i, i].real, 1
        for k in range(users):
            gram[i, k] *= scale
        for j in range(users):
            if j != i:
                factor, gram[j, i] = gram[j, i], 0
                for k in range(users):
                    gram[j, k] -= factor * gram[i, k]


@_summing
def _zero_forcing_noise(unit: np.ndarray, noise: np.ndarray, inverse: np.ndarray) -> float:
    """What one user's combiner passes. inverse: [S], its row. unit: its last row is scratch."""
    users, real, imag, unwanted = len(inverse), unit[0], unit[1], 0.0
    for n in range(len(noise)):
        real[users, n] = imag[users, n] = 0
    for j in range(users):
        x, y = inverse[j].real, inverse[j].imag
        unwanted += _RIDGE**2 * (x * x + y * y)
        for n in range(len(noise)):
            real[users, n] += x * real[j, n] - y * imag[j, n]
            imag[users, n] += x * imag[j, n] + y * real[j, n]
    for n in range(len(noise)):
        unwanted += (real[users, n] ** 2 + imag[users, n] ** 2) * noise[n]
    return unwanted


@kernel(
    channel="complex64 drops S N", snr=float, distortion=float, mmse=bool, rates="float32 drops S"
)
def user_rates(
    channel: np.ndarray, snr: float, distortion: float, mmse: bool, rates: np.ndarray
) -> None:
    users, chains = channel.shape[1:]
    rows, noise = np.empty((2, users + 1, chains)), np.empty(chains)
    energy, gram = np.empty(users), np.empty((users, users), np.complex128)
    for drop in range(len(channel)):
        for n in range(chains):
            noise[n] = 1 / (1 - distortion)
        for i in range(users):
            total = 0.0
            for n in range(chains):
                x, y = np.float64(channel[drop, i, n].real), np.float64(channel[drop, i, n].imag)
                rows[0, i, n], rows[1, i, n] = x, y
                total += x * x + y * y
                noise[n] += (x * x + y * y) * (snr * distortion / (1 - distortion))
            energy[i] = snr * total
            # ZF works on unit channels.
            scale = 1.0 if mmse or total == 0 else 1 / np.sqrt(total)
            for n in range(chains):
                rows[0, i, n] *= scale
                rows[1, i, n] *= scale
        if mmse:
            for n in range(chains):
                whitening = np.sqrt(snr / noise[n])
                for i in range(users):
                    rows[0, i, n] *= whitening
                    rows[1, i, n] *= whitening
        _invert_gram(rows, 1.0 if mmse else _RIDGE**2, gram)
        for i in range(users):
            if mmse:
                rates[drop, i] = max(0.0, -np.log2(gram[i, i].real))
            elif energy[i] > _HEARD and gram[i, i].real < _SEPARABLE:
                rates[drop, i] = np.log2(1 + energy[i] / _zero_forcing_noise(rows, noise, gram[i]))
            else:
                rates[drop, i] = 0
