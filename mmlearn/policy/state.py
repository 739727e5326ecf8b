"""What the users chosen so far mean for each candidate. Nothing here is learned."""

from typing import NamedTuple

import torch
from torch import Tensor

from mmlearn.policy.shortlist import Shortlist

STEP_FEATURES = 10
# With less of its energy outside the scheduled users' span, a candidate cannot be picked.
_LEAST_RESIDUAL = 1e-4
BARRED = -1e8


class Step(NamedTuple):
    """Each is [drops, samples, C], after any leading axis.

    gain: the formula, an estimate in nats of what the candidate adds to the weighted sum rate.
    barrier: 0 where the candidate can be picked, and BARRED elsewhere.
    best: the highest gain of a candidate that can be picked, [drops, samples, 1].
    features: [STEP_FEATURES, drops, samples, C]. The last is 1, and carries a layer's bias.
    """

    gain: Tensor
    barrier: Tensor
    best: Tensor
    features: Tensor


class DecodingState:
    """Each candidate's relation to the chosen users, for several samples of each drop.

    It holds c = W^H h (the ZF combiners applied to the candidate), the share of the candidate's
    energy outside the chosen span, and the overlaps of their power profiles. Choosing a user
    updates all three by rank one. A complex number is two real rows, so every product is real.
    """

    def __init__(self, shortlist: Shortlist, samples: int, scheduled: int) -> None:
        self.shortlist = shortlist
        drops, count, beams = shortlist.profiles.shape
        new = shortlist.signal.new_zeros
        self._done = 0
        self._offsets = count * torch.arange(drops, device=shortlist.users.device)[:, None]
        self._scalars = torch.stack([shortlist.signal, shortlist.weights, shortlist.load], -1)
        self._own_noise = (1 + shortlist.load * shortlist.concentration)[:, None]
        self._noise = self._own_noise.expand(-1, samples, -1)
        self._residual = new(drops, samples, count) + (shortlist.signal > 0)[:, None]
        # The chosen users lead, so that those chosen so far are one contiguous block.
        places = scheduled - 1
        self._coefficients = new(2, places, drops, samples, count)
        self._overlaps = new(places, drops, samples, count)
        self._directions = new(2, places, drops, samples, 2 * beams)
        self._picks = self._offsets.new_zeros(places, drops, samples, 1)
        self._signal, self._weights, self._norm = (new(places, drops, samples, 1) for _ in range(3))

    def step(self) -> Step:
        """The formula: the candidate's own rate, less the rate that the chosen users lose.

        Its own SINR is the CSS score times the share of its energy orthogonal to them. User j's
        noise first grows by the candidate's quantisation noise on j's beams, then by the factor
        that ZF adds to |w_j|^2. Unlike the exact rate, this weights the chains' noise as a
        matched filter would, so no combiner is formed for any candidate.
        """
        shortlist, done = self.shortlist, self._done
        residual = self._residual.clamp_min(_LEAST_RESIDUAL)
        own = (shortlist.signal[:, None] * residual).div_(self._noise).log1p_()
        growths = own.new_zeros(STEP_FEATURES, *own.shape)
        gain = own * shortlist.weights[:, None]
        if done:
            norm, weights = self._norm[:done], self._weights[:done]
            signal = self._signal[:done] / norm
            noise_now = self._noise.expand(done, -1, -1, -1).gather(-1, self._picks[:done])
            real, imag = self._coefficients[:, :done]
            inverse_residual = residual.reciprocal()
            amplification = (real * real).addcmul_(imag, imag).div_(norm).mul_(inverse_residual)
            growths[0] = amplification.sum(0)
            growths[1] = amplification.amax(0)
            growths[2] = inverse_residual.sub_(1)
            growths[3] = (self._noise / self._own_noise).sub_(1)
            sinr = torch.div(
                signal, torch.addcmul(noise_now, self._overlaps[:done], shortlist.load[:, None])
            )
            before = (weights * torch.log1p(signal / noise_now)).sum(0)
            nulled = torch.div(sinr, amplification.add_(1)).log1p_().mul_(weights).sum(0)
            loaded = sinr.log1p_().mul_(weights).sum(0)
            growths[4] = before - loaded
            growths[5] = loaded - nulled
            gain += nulled.sub_(before)
        # Arithmetic, because boolean masks are several times slower on a CPU.
        barrier = (residual - _LEAST_RESIDUAL).sign_().sub_(1).mul_(-BARRED)
        best = (gain + barrier).amax(-1, keepdim=True)
        growths[6] = best - gain
        # The good candidates differ near zero, where the logarithm keeps the detail.
        growths[:7].clamp_(0, 20).mul_(8).log1p_()
        growths[7] = own.div_(3)
        growths[8] = gain.clamp(-3, 9).div_(3)
        growths[9] = 1
        return Step(gain, barrier, best, growths)

    def add(self, picks: Tensor, active: Tensor) -> None:
        """Schedule shortlist entries picks [drops, samples], except where not `active`."""
        shortlist, done = self.shortlist, self._done
        rows = (picks + self._offsets).flatten()
        index = picks[..., None]

        def picked(values: Tensor) -> Tensor:
            return values.flatten(0, 1).index_select(0, rows).unflatten(0, picks.shape)

        present = active[..., None].to(self._noise.dtype)
        direction = picked(shortlist.directions) * present
        self._directions[0, done] = direction
        self._directions[1, done] = _times_j(direction)
        # e = h - H c, and the new user's combiner is e / |e|^2.
        earlier = self._coefficients[:, :done]
        own = earlier.gather(-1, index.expand(2, done, -1, -1, 1)) * present
        residual = direction - (own * self._directions[:, :done]).sum((0, 1))
        energy = residual.square().sum(-1, keepdim=True).clamp_min(_LEAST_RESIDUAL / 2)
        combiner = residual / energy
        pair = torch.cat([combiner, _times_j(combiner)], 1)
        real, imag = (shortlist.directions @ pair.mT).mT.contiguous().chunk(2, 1)
        earlier[0].addcmul_(own[0], real, value=-1).addcmul_(own[1], imag)
        earlier[1].addcmul_(own[0], imag, value=-1).addcmul_(own[1], real, value=-1)
        self._coefficients[0, done] = real
        self._coefficients[1, done] = imag
        self._norm[:done] += own.square().sum(0) / energy
        self._norm[done] = 1 / energy
        lost = (real * real).addcmul_(imag, imag).mul_(energy)
        # Rounding error must never leave a chosen user available.
        self._residual = (self._residual - lost).scatter_(-1, index, 0)

        signal, weight, load = (picked(self._scalars) * present).split(1, -1)
        overlap = picked(shortlist.profiles) @ shortlist.profiles.mT
        self._overlaps[done] = overlap.scatter_(-1, index, 0)
        self._noise = torch.addcmul(self._noise, overlap, load)
        self._signal[done], self._weights[done], self._picks[done] = signal, weight, index
        self._done += 1


def _times_j(vectors: Tensor) -> Tensor:
    """j h, for h [..., 2N] with real and imaginary parts interleaved."""
    real, imag = vectors.unflatten(-1, (-1, 2)).unbind(-1)
    return torch.stack([-imag, real], -1).flatten(-2)
