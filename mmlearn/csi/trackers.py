"""From noisy hearings at uneven times to a mean and a variance for each user and beam.

A tracker is told no speed, direction or power. Its tensors have one line for each user of each
row of the drops, and one column for each beam. All its work is element by element.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from mmlearn.core.backend import choose_backend, kernels

# The damping ratio of the oscillator that stands in for a fading gain.
DAMPING = 0.25
# A user's Doppler shift in cycles a slot: where its estimate starts, and between what it stays.
_FIRST_DOPPLER, _DOPPLERS = 0.02, (1e-4, 0.25)
# How far a hearing moves the logarithm of that estimate, for each unit of surprise.
_DOPPLER_STEP, _GREATEST_SURPRISE = 0.15, 5
# No beam is taken to be known better than this share of its power, which keeps sums well rounded.
_LEAST_ERROR = 1e-5


class Hearing(NamedTuple):
    """Some users as they were heard in one slot.

    lines: int64 [n], which users. values: complex [n, beams].
    noise: [n, beams], the variance of their error.
    heard: [n, beams], 1 on the beams that were listened to and 0 on the others.
    """

    slot: int
    lines: Tensor
    values: Tensor
    noise: Tensor
    heard: Tensor

    @property
    def parts(self) -> Tensor:
        """[2, n, beams]: the real and the imaginary parts of the values."""
        return torch.stack([self.values.real, self.values.imag])


class Belief(NamedTuple):
    """Each beam's gain is taken to be CN(real + j imag, variance). power: its long-term mean."""

    real: Tensor
    imag: Tensor
    variance: Tensor
    power: Tensor


class Tracker(ABC):
    """zeros: real [lines, beams]. heard_in: [lines, 1], the slot of each user's last hearing."""

    def __init__(self, zeros: Tensor, slot: int) -> None:
        self.heard_in = torch.full_like(zeros[:, :1], slot)
        self._power, self._hearings = zeros.clone(), zeros.clone()

    @abstractmethod
    def take_in(self, hearing: Hearing) -> None:
        """Hearings must come in the order of their slots."""

    @abstractmethod
    def belief(self, slot: int) -> Belief:
        """What follows for this slot from the hearings so far."""

    def _note(self, hearing: Hearing) -> Tensor:
        """Keep the slot, and each beam's mean power over its hearings. Returns that power."""
        lines = hearing.lines
        count = self._hearings.index_select(0, lines) + hearing.heard
        shown = hearing.parts.square().sum(0) - hearing.noise
        power = self._power.index_select(0, lines).lerp(shown, hearing.heard / count.clamp_min(1))
        self._hearings.index_copy_(0, lines, count)
        self._power.index_copy_(0, lines, power)
        self.heard_in.index_fill_(0, lines, hearing.slot)
        return power.clamp_min(0)


class LastHearing(Tracker):
    """Takes each beam to be as it was last heard. Its variance is that hearing's noise alone."""

    def __init__(self, zeros: Tensor, slot: int) -> None:
        super().__init__(zeros, slot)
        self._last = torch.stack([zeros] * 3)

    def take_in(self, hearing: Hearing) -> None:
        self._note(hearing)
        new = torch.cat([hearing.parts, hearing.noise[None]])
        self._last[:, hearing.lines] = self._last[:, hearing.lines].lerp(new, hearing.heard)

    def belief(self, slot: int) -> Belief:
        real, imag, noise = self._last.clone()
        return Belief(real, imag, noise, self._power.clamp_min(0))


class KalmanTracker(Tracker):
    """A Kalman filter of two states for each beam: the gain g, and its slope g' / w.

    The gain is modelled as a damped oscillator that noise drives, with the natural frequency
    w = 2 pi f / sqrt(2). Over a short time its autocorrelation is then fading's, J0(2 pi f t).
    Both states have the beam's power p as their variance, and are uncorrelated.

    In place of the error covariance P it keeps the known share D = I - P / p. With the `transition`
    A over any gap, the prediction is x <- A x and D <- A D A^T, so a user's state need only be
    touched when it is heard.

    doppler: [lines, 1], each user's f. It rises when the beams that the filter claims to know
    miss by more than it expected, and falls when they miss by less.
    """

    def __init__(self, zeros: Tensor, slot: int) -> None:
        super().__init__(zeros, slot)
        self.doppler = torch.full_like(self.heard_in, _FIRST_DOPPLER)
        # The real and imaginary parts of the gain and of the slope, and then D_00, D_01 and D_11.
        self._state = torch.stack([zeros] * 7, 1)
        self.backend = choose_backend("auto", zeros)

    def belief(self, slot: int) -> Belief:
        cycles = self.doppler * (slot - self.heard_in)
        if self.backend == "compiled":
            belief = self._state.new_empty(len(cycles), len(Belief._fields), self._state.shape[2])
            kernels("kalman").tracked_belief(self._state, self._power, cycles, belief)
            return Belief(*belief.unbind(1))
        a, b, _, _ = transition(cycles)
        gain, slope, (d00, d01, d11) = self._state.transpose(0, 1).split([2, 2, 3])
        real, imag = (gain * a).addcmul_(slope, b)
        unknown = (d00 * -(a * a)).addcmul_(d01, -2 * a * b).addcmul_(d11, -b * b).add_(1)
        power = self._power.clamp_min(0)
        return Belief(real, imag, unknown.clamp_min_(_LEAST_ERROR).mul_(power), power)

    def take_in(self, hearing: Hearing) -> None:
        if self.backend == "compiled":
            heard = hearing.lines, hearing.slot, hearing.values, hearing.noise, hearing.heard
            kept = self._state, self._power, self._hearings, self.heard_in, self.doppler
            kernels("kalman").tracked_hearing(*heard, *kept)
            return
        lines, doppler = hearing.lines, self.doppler[hearing.lines]
        a, b, c, d = transition(doppler * (hearing.slot - self.heard_in[lines]))
        power = self._note(hearing)

        # Predict the state in the slot of the hearing.
        gain, slope, (d00, d01, d11) = self._state[lines].transpose(0, 1).split([2, 2, 3])
        gain, slope = (a * gain).addcmul_(b, slope), (c * gain).addcmul_(d, slope)
        d00, d01, d11 = (
            (a * a * d00).addcmul_(2 * a * b, d01).addcmul_(b * b, d11),
            (a * c * d00).addcmul_(a * d + b * c, d01).addcmul_(b * d, d11),
            (c * c * d00).addcmul_(2 * c * d, d01).addcmul_(d * d, d11),
        )

        # Correct it by what was heard. `expected` is the variance of the miss.
        miss = hearing.parts - gain
        unknown = (1 - d00).clamp_min(0)
        expected = ((unknown + _LEAST_ERROR) * power + hearing.noise).clamp_min(1e-30)
        trust = hearing.heard * power / expected
        to_gain, to_slope = trust * unknown, -trust * d01
        corrected = (
            gain + to_gain * miss,
            slope + to_slope * miss,
            torch.stack([d00 + to_gain * unknown, d01 - to_gain * d01, d11 - to_slope * d01]),
        )
        self._state.index_copy_(0, lines, torch.cat(corrected).transpose(0, 1))

        claimed = hearing.heard * d00
        self.doppler[lines] = _gauged(doppler, claimed, power, miss.square().sum(0), expected)


def transition(cycles: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A = [[a, b], [c, d]] of the damped oscillator, over a time of f t = `cycles`."""
    ringing = math.sqrt(1 - DAMPING**2)
    angle = cycles * (math.tau / math.sqrt(2))
    # Held at e^-20, which is as good as 0, since smaller numbers are slow to compute with.
    decay = (angle * -DAMPING).clamp_min(-20).exp()
    cosine, sine = decay * (ringing * angle).cos(), decay * (ringing * angle).sin() / ringing
    return cosine + DAMPING * sine, sine, -sine, cosine - DAMPING * sine


def _gauged(
    doppler: Tensor, claimed: Tensor, power: Tensor, missed: Tensor, expected: Tensor
) -> Tensor:
    """The Doppler shifts [n, 1] after a hearing. claimed: the share of each beam that was known."""
    missed, expected = ((claimed * x).sum(1, keepdim=True) for x in (missed, expected))
    # Its mean is 0 where the filter is right. It is cut, so one hearing cannot throw f far.
    surprise = ((missed - expected) / expected.clamp_min(1e-30)).clamp_max(_GREATEST_SURPRISE)
    # A hearing says little about the speed if little was claimed of the beams that were heard.
    heard_power = ((claimed > 0) * power).sum(1, keepdim=True).clamp_min(1e-30)
    weight = (claimed * power).sum(1, keepdim=True) / heard_power
    return (doppler * (_DOPPLER_STEP * weight * surprise).exp()).clamp(*_DOPPLERS)


TRACKERS: dict[str, type[Tracker]] = {"kalman": KalmanTracker, "last": LastHearing}
