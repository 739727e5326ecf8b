"""Each user's AQNM rate under ZF: the twin of `phy.rates.user_rates`, for a cell's many slots."""

from functools import partial

import numpy as np

from mmlearn.kernels.compiling import kernel, piece

# As in `phy.rates`, for single precision.
_RIDGE, _SEPARABLE, _HEARD = 1e-5, 1e8, 1e6 * float(np.finfo(np.float32).tiny)


# Sums may be reordered, so that they run on vector instructions.
@partial(piece, fastmath={"contract", "reassoc"})
def _rates(
    unit: np.ndarray, noise: np.ndarray, energy: np.ndarray, gram: np.ndarray, rates: np.ndarray
) -> None:
    """unit: real and imaginary planes [2, S + 1, N], whose last row is for scratch."""
    users, chains = len(rates), len(noise)
    real, imag = unit[0], unit[1]
    for i in range(users):
        for j in range(i):
            x = y = 0.0
            for n in range(chains):
                x += real[i, n] * real[j, n] + imag[i, n] * imag[j, n]
                y += imag[i, n] * real[j, n] - real[i, n] * imag[j, n]
            gram[i, j], gram[j, i] = complex(x, y), complex(x, -y)
        gram[i, i] = 1 + _RIDGE**2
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
    for i in range(users):
        unwanted = 0.0
        for n in range(chains):
            real[users, n] = imag[users, n] = 0
        for j in range(users):
            x, y = gram[i, j].real, gram[i, j].imag
            unwanted += _RIDGE**2 * (x * x + y * y)
            for n in range(chains):
                real[users, n] += x * real[j, n] - y * imag[j, n]
                imag[users, n] += x * imag[j, n] + y * real[j, n]
        for n in range(chains):
            unwanted += (real[users, n] ** 2 + imag[users, n] ** 2) * noise[n]
        separable = energy[i] > _HEARD and gram[i, i].real < _SEPARABLE
        rates[i] = np.log2(1 + energy[i] / unwanted) if separable else 0


@kernel(channel="complex64 drops S N", snr=float, distortion=float, rates="float32 drops S")
def zero_forcing_rates(
    channel: np.ndarray, snr: float, distortion: float, rates: np.ndarray
) -> None:
    users, chains = channel.shape[1:]
    unit, noise = np.empty((2, users + 1, chains)), np.empty(chains)
    energy, gram = np.empty(users), np.empty((users, users), np.complex128)
    for drop in range(len(channel)):
        noise[:] = 1 / (1 - distortion)
        for i in range(users):
            total = 0.0
            for n in range(chains):
                x, y = np.float64(channel[drop, i, n].real), np.float64(channel[drop, i, n].imag)
                unit[0, i, n], unit[1, i, n] = x, y
                total += x * x + y * y
                noise[n] += (x * x + y * y) * (snr * distortion / (1 - distortion))
            energy[i], scale = snr * total, 1 / np.sqrt(total) if total > 0 else 0.0
            for n in range(chains):
                unit[0, i, n] *= scale
                unit[1, i, n] *= scale
        _rates(unit, noise, energy, gram, rates[drop])
