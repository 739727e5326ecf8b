"""The formula: an estimate of what each candidate adds to the sum rate. Nothing is learned.

It takes the weighted sum rate of a set of users to be

    sum_k w_k ln(1 + alpha / ([(G^H G)^-1]_kk sum_n p_kn d_n))

G holds the users' channels times sqrt(rho), p_kn is the share of user k's power that falls on chain
n, and d_n is that chain's noise. It considers the max(96, 8S, K/4) users with the best lone rates.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mmlearn.policy.base import Policy, PolicyStep
from mmlearn.policy.inputs import PolicyInputs, Users, describe_users
from mmlearn.search.candidates import shortlist_size, varied_shortlist

# With less of its energy outside the scheduled users' span, a candidate cannot be picked.
_LEAST_RESIDUAL = 1e-4


class Estimate(NamedTuple):
    """What a candidate would do, each [drops, samples, C]. Rates are weighted, and in nats.

    gain: the rise in the sum rate, and -inf where ZF could not separate the candidate.
    own_rate: its own, unweighted.          loading_loss, nulling_loss: what the others lose.
    own_nulling, own_loading: the relative growth of its noise, through ZF and through the ADCs.
    total_nulling, worst_nulling: the relative growth of the others' noise through ZF.
    """

    gain: Tensor
    own_rate: Tensor
    loading_loss: Tensor
    nulling_loss: Tensor
    own_nulling: Tensor
    own_loading: Tensor
    total_nulling: Tensor
    worst_nulling: Tensor


class FormulaPolicy(Policy):
    """Scores each user by its estimated gain, and stopping by 0."""

    def __init__(self, varied: bool = False) -> None:
        super().__init__()
        self.varied = varied

    def shortlist(self, inputs: PolicyInputs) -> Tensor:
        system = inputs.system
        size = max(shortlist_size(system), system.users // 4)
        if self.varied:
            return varied_shortlist(
                inputs.received, system.distortion, system.scheduled, size, inputs.weights
            )
        return (inputs.weights * describe_users(inputs).rate).topk(size).indices

    def encode(self, inputs: PolicyInputs) -> Users:
        return describe_users(inputs)

    def score(self, encoded: Users, step: PolicyStep) -> Tensor:
        return torch.nn.functional.pad(estimate(encoded, step).gain, (0, 1))


def estimate(users: Users, step: PolicyStep) -> Estimate:
    """The formula at this step. Call it at every step of a decoding."""
    _, samples, done = step.picks.shape
    if done == 0:
        step.memory["formula"] = _ChosenSet(users, samples, step.remaining + 1)
    else:
        last = step.picks[..., -1]
        step.memory["formula"].add(last.clamp_min(0), last >= 0)
    return step.memory["formula"].estimate()


class _ChosenSet:
    """Each candidate's relation to the chosen users, for several samples of each drop.

    It holds c = W^H h (the ZF combiners applied to the candidate), the share of the candidate's
    energy outside the chosen span, and the overlaps of their power profiles. Choosing a user
    updates all three by rank one. A complex number is two real rows, so every product is real.
    """

    def __init__(self, users: Users, samples: int, scheduled: int) -> None:
        self._users = users
        self._unit = torch.view_as_real(users.directions).flatten(2)
        drops, count, beams = users.profiles.shape
        new = users.signal.new_zeros
        self._done = 0
        self._offsets = count * torch.arange(drops, device=users.rate.device)[:, None]
        self._scalars = torch.stack([users.signal, users.weights, users.load], -1)
        self._noise = users.noise[:, None].expand(-1, samples, -1)
        self._residual = new(drops, samples, count) + (users.signal > 0)[:, None]
        # The chosen users lead, so that those chosen so far are one contiguous block.
        places = scheduled - 1
        self._coefficients = new(2, places, drops, samples, count)
        self._overlaps = new(places, drops, samples, count)
        self._directions = new(2, places, drops, samples, 2 * beams)
        self._picks = self._offsets.new_zeros(places, drops, samples, 1)
        self._signal, self._weights, self._norm = (new(places, drops, samples, 1) for _ in range(3))

    def estimate(self) -> Estimate:
        """The candidate's own rate, less the rate that the chosen users lose.

        Its own SINR is the CSS score times the share of its energy orthogonal to them. User j's
        noise first grows by the candidate's quantisation noise on j's beams, then by the factor
        that ZF adds to |w_j|^2. Unlike the exact rate, this weights the chains' noise as a
        matched filter would, so no combiner is formed for any candidate.
        """
        users, done = self._users, self._done
        residual = self._residual.clamp_min(_LEAST_RESIDUAL)
        own = (users.signal[:, None] * residual).div_(self._noise).log1p_()
        gain = own * users.weights[:, None]
        loading_loss = nulling_loss = total_nulling = worst_nulling = torch.zeros_like(own)
        if done:
            norm, weights = self._norm[:done], self._weights[:done]
            signal = self._signal[:done] / norm
            noise_now = self._noise.expand(done, -1, -1, -1).gather(-1, self._picks[:done])
            real, imag = self._coefficients[:, :done]
            nulling = (real * real + imag * imag) / (norm * residual)
            sinr = signal / (noise_now + self._overlaps[:done] * users.load[:, None])
            before = (weights * torch.log1p(signal / noise_now)).sum(0)
            loaded = (weights * torch.log1p(sinr)).sum(0)
            nulled = (weights * torch.log1p(sinr / (1 + nulling))).sum(0)
            loading_loss, nulling_loss = before - loaded, loaded - nulled
            total_nulling, worst_nulling = nulling.sum(0), nulling.amax(0)
            gain = gain + (nulled - before)
        return Estimate(
            gain=gain.where(self._residual > _LEAST_RESIDUAL, -math.inf),
            own_rate=own,
            loading_loss=loading_loss,
            nulling_loss=nulling_loss,
            own_nulling=1 / residual - 1,
            own_loading=self._noise / users.noise[:, None] - 1,
            total_nulling=total_nulling,
            worst_nulling=worst_nulling,
        )

    def add(self, picks: Tensor, active: Tensor) -> None:
        """Schedule users picks [drops, samples], except where not `active`."""
        users, done = self._users, self._done
        rows = (picks + self._offsets).flatten()
        index = picks[..., None]

        def picked(values: Tensor) -> Tensor:
            return values.flatten(0, 1).index_select(0, rows).unflatten(0, picks.shape)

        present = active[..., None].to(self._noise.dtype)
        direction = picked(self._unit) * present
        self._directions[0, done] = direction
        self._directions[1, done] = _times_j(direction)
        # e = h - H c, and the new user's combiner is e / |e|^2.
        earlier = self._coefficients[:, :done]
        own = earlier.gather(-1, index.expand(2, done, -1, -1, 1)) * present
        residual = direction - (own * self._directions[:, :done]).sum((0, 1))
        energy = residual.square().sum(-1, keepdim=True).clamp_min(_LEAST_RESIDUAL / 2)
        combiner = residual / energy
        pair = torch.cat([combiner, _times_j(combiner)], 1)
        real, imag = (self._unit @ pair.mT).mT.contiguous().chunk(2, 1)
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
        overlap = picked(users.profiles) @ users.profiles.mT
        self._overlaps[done] = overlap.scatter_(-1, index, 0)
        self._noise = torch.addcmul(self._noise, overlap, load)
        self._signal[done], self._weights[done], self._picks[done] = signal, weight, index
        self._done += 1


def _times_j(vectors: Tensor) -> Tensor:
    """j h, for h [..., 2N] with real and imaginary parts interleaved."""
    real, imag = vectors.unflatten(-1, (-1, 2)).unbind(-1)
    return torch.stack([-imag, real], -1).flatten(-2)
