"""The channel that paths make on the beams of a line: the twin of `phy.array.PathsOnBeams`."""

import numpy as np

from mmlearn.kernels.compiling import kernel

# A sine below this is that of a path on its own beam, whose response is 0 / 0 = 1.
_ON_THE_BEAM = 1e-13


@kernel(
    ends="int64 drops K",
    starts="int64 drops K",
    of_beams="float64 drops two N",
    of_paths="float64 four paths",
    gains="complex128 F paths",
    antennas=int,
    channel="complex64 drops F K N",
)
def summed_paths(
    ends: np.ndarray,
    starts: np.ndarray,
    of_beams: np.ndarray,
    of_paths: np.ndarray,
    gains: np.ndarray,
    antennas: int,
    channel: np.ndarray,
) -> None:
    """A user has the paths from its start to its end. p, x and b are as in `beam_response`.

    of_beams: the sine and the cosine of pi b / M. of_paths: those of pi p / M, and of pi x.
    """
    if len(of_paths) != 4 or of_beams.shape[1] != 2:
        raise IndexError("each angle has a sine and a cosine")
    _, band, users, chains = channel.shape
    real, imag = np.empty(chains, np.float32), np.empty(chains, np.float32)
    for drop in range(len(channel)):
        sines, cosines = of_beams[drop, 0], of_beams[drop, 1]
        for row in range(band * users):
            subcarrier, user = row // users, row % users
            for n in range(chains):
                real[n] = imag[n] = 0
            for path in range(max(starts[drop, user], 0), min(ends[drop, user], gains.shape[1])):
                sine, cosine = of_paths[0, path], of_paths[1, path]
                turn = complex(cosine, sine) * complex(of_paths[3, path], -of_paths[2, path])
                gain = np.complex64(gains[subcarrier, path] * turn)
                above = np.float32(of_paths[2, path] / antennas)
                for n in range(chains):
                    # In double precision, the sine of a difference needs no call of its own.
                    below = np.float32(sine * cosines[n] - cosine * sines[n])
                    is_on_it = abs(below) < np.float32(_ON_THE_BEAM)
                    response = np.float32(1) if is_on_it else above / below
                    real[n] += gain.real * response
                    imag[n] += gain.imag * response
            summed = channel[drop, subcarrier, user]
            for n in range(chains):
                along, across = np.float32(cosines[n]), np.float32(sines[n])
                x, y = real[n] * along + imag[n] * across, imag[n] * along - real[n] * across
                summed[n] = complex(x, y)
