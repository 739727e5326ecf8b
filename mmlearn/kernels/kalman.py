"""Tracking each beam's gain: the twin of `csi.trackers.KalmanTracker`, with the same names."""

import math

import numpy as np

from mmlearn.kernels.compiling import kernel, piece

_DAMPING, _LEAST_ERROR, _TINY = 0.25, np.float32(1e-5), np.float32(1e-30)
_DOPPLER_STEP, _GREATEST_SURPRISE, _DOPPLERS = 0.15, 5, (1e-4, 0.25)
# Plain numbers would turn the sums into double precision, of which half as many fit a register.
_ZERO, _ONE = np.float32(0), np.float32(1)


@piece
def _transition(cycles: float) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    ringing, angle = math.sqrt(1 - _DAMPING**2), cycles * (math.tau / math.sqrt(2))
    decay = math.exp(max(angle * -_DAMPING, -20))
    cosine, sine = decay * math.cos(ringing * angle), decay * math.sin(ringing * angle) / ringing
    a, d = cosine + _DAMPING * sine, cosine - _DAMPING * sine
    return np.float32(a), np.float32(sine), np.float32(-sine), np.float32(d)


@kernel(
    state="float32 drops seven beams",
    power="float32 drops beams",
    cycles="float32 drops one",
    belief="float32 drops four beams",
)
def tracked_belief(
    state: np.ndarray, power: np.ndarray, cycles: np.ndarray, belief: np.ndarray
) -> None:
    if state.shape[1] != 7 or belief.shape[1] != 4 or cycles.shape[1] != 1:
        raise IndexError("a state has seven rows, and a belief four")
    for line in range(len(state)):
        a, b, _, _ = _transition(cycles[line, 0])
        own, out = state[line], belief[line]
        for n in range(own.shape[1]):
            known = a * a * own[4, n] + (a + a) * b * own[5, n] + b * b * own[6, n]
            out[0, n], out[1, n] = a * own[0, n] + b * own[2, n], a * own[1, n] + b * own[3, n]
            out[3, n] = max(power[line, n], _ZERO)
            out[2, n] = max(_ONE - known, _LEAST_ERROR) * out[3, n]


@kernel(
    lines="int64 drops",
    slot=int,
    values="complex64 drops beams",
    noise="float32 drops beams",
    heard="float32 drops beams",
    state="float32 lines seven beams",
    mean_power="float32 lines beams",
    hearings="float32 lines beams",
    heard_in="float32 lines one",
    doppler="float32 lines one",
)
def tracked_hearing(
    lines: np.ndarray,
    slot: int,
    values: np.ndarray,
    noise: np.ndarray,
    heard: np.ndarray,
    state: np.ndarray,
    mean_power: np.ndarray,
    hearings: np.ndarray,
    heard_in: np.ndarray,
    doppler: np.ndarray,
) -> None:
    """Take the hearing into the last five, in place."""
    for place, line in enumerate(lines):
        if not 0 <= line < len(state) or state.shape[1] != 7 or doppler.shape[1] != 1:
            raise IndexError("the hearing does not fit the tracker")
        a, b, c, d = _transition(doppler[line, 0] * (slot - heard_in[line, 0]))
        own, heard_in[line, 0] = state[line], slot
        all_missed = all_expected = claimed_power = heard_power = 0.0
        for n in range(own.shape[1]):
            # Predict the state in the slot of the hearing.
            real, imag = a * own[0, n] + b * own[2, n], a * own[1, n] + b * own[3, n]
            own[2, n], own[3, n] = c * own[0, n] + d * own[2, n], c * own[1, n] + d * own[3, n]
            d00 = a * a * own[4, n] + (a + a) * b * own[5, n] + b * b * own[6, n]
            d01 = a * c * own[4, n] + (a * d + b * c) * own[5, n] + b * d * own[6, n]
            own[6, n] = c * c * own[4, n] + (c + c) * d * own[5, n] + d * d * own[6, n]
            own[0, n], own[1, n], own[4, n], own[5, n] = real, imag, d00, d01
            if not heard[place, n]:
                continue

            # Correct it by what was heard.
            x, y = values[place, n].real, values[place, n].imag
            hearings[line, n] += _ONE
            shown = x * x + y * y - noise[place, n]
            mean_power[line, n] += (shown - mean_power[line, n]) / hearings[line, n]
            power, unknown = max(mean_power[line, n], _ZERO), max(_ONE - d00, _ZERO)
            expected = max((unknown + _LEAST_ERROR) * power + noise[place, n], _TINY)
            to_gain, to_slope = power / expected * unknown, -power / expected * d01
            own[0, n], own[1, n] = real + to_gain * (x - real), imag + to_gain * (y - imag)
            own[2, n] += to_slope * (x - real)
            own[3, n] += to_slope * (y - imag)
            own[4, n], own[5, n] = d00 + to_gain * unknown, d01 - to_gain * d01
            own[6, n] -= to_slope * d01
            all_missed += d00 * ((x - real) ** 2 + (y - imag) ** 2)
            all_expected += d00 * expected
            claimed_power += d00 * power
            heard_power += power * (d00 > 0)
        surprise = (all_missed - all_expected) / max(all_expected, float(_TINY))
        trust = claimed_power / max(heard_power, float(_TINY))
        step = _DOPPLER_STEP * trust * min(surprise, _GREATEST_SURPRISE)
        doppler[line, 0] = min(max(doppler[line, 0] * math.exp(step), _DOPPLERS[0]), _DOPPLERS[1])
