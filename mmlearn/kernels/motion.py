"""A moving channel for some users: the twin of `data.motion.Tones`."""

from functools import partial

import numpy as np

from mmlearn.kernels.compiling import kernel, piece


@partial(piece, fastmath={"contract", "reassoc"})
def _mixed(phasors: np.ndarray, mixing: np.ndarray) -> complex:
    gain = np.complex64(0)
    for tone in range(len(mixing)):
        gain += phasors[tone] * mixing[tone]
    return gain  # type: ignore[return-value]


@kernel(
    users="int64 drops n",
    slot=int,
    frequencies="float64 drops K tones",
    mixing="complex64 drops K paths? tones",
    counts="int64 drops K",
    responses="complex64 drops K paths beams",
    channel="complex64 drops n beams",
)
def moving_channel(
    users: np.ndarray,
    slot: int,
    frequencies: np.ndarray,
    mixing: np.ndarray,
    counts: np.ndarray,
    responses: np.ndarray,
    channel: np.ndarray,
) -> None:
    phasors = np.empty(frequencies.shape[2], np.complex64)
    for drop in range(len(users)):
        for place, user in enumerate(users[drop]):
            summed = channel[drop, place]
            summed[:] = 0
            if not 0 <= user < counts.shape[1]:
                continue
            for tone in range(len(phasors)):
                turns = frequencies[drop, user, tone] * slot
                phase = np.float32(2 * np.pi * (turns - np.rint(turns)))
                phasors[tone] = complex(np.cos(phase), np.sin(phase))
            for path in range(counts[drop, user]):
                gain = _mixed(phasors, mixing[drop, user, path]) if mixing.size else phasors[path]
                response = responses[drop, user, path]
                for beam in range(len(summed)):
                    summed[beam] += gain * response[beam]
