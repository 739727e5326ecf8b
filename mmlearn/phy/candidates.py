"""The exact sum rate of a scheduled set plus each candidate, for all candidates at once."""

import math

import torch
from torch import Tensor

from mmlearn.phy.rates import ridge, user_rates, zero_forcing
from mmlearn.phy.tensors import planes, power, real_operator, take_users, unit_rows, user_mask


class CandidateRates:
    """Weighted sum rates of sets of users, for one batch of channels [drops, K, N]."""

    def __init__(
        self,
        channel: Tensor,
        snr: float,
        distortion: float,
        receiver: str = "zf",
        weights: Tensor | None = None,
    ) -> None:
        self._received = channel * snr**0.5
        self._distortion = distortion
        self._receiver = receiver
        self._unit, energy = unit_rows(self._received)
        self._weights = torch.ones_like(energy) if weights is None else weights.to(energy.dtype)
        self._signal = (1 - distortion) * energy
        # Users go on the last axis, so that every pass over them is contiguous.
        self._planes = planes(self._unit)
        self._user_load = distortion * power(self._received)
        self._load = self._user_load.mT.contiguous()
        self._residual = torch.empty_like(self._planes)
        self._weighted = torch.empty_like(self._planes)
        self._noise = torch.empty_like(self._load)

    def subset(self, rows: Tensor) -> "CandidateRates":
        """The same for some of the drops."""
        return CandidateRates(
            self._received[rows], 1.0, self._distortion, self._receiver, self._weights[rows]
        )

    def of(self, users: Tensor) -> Tensor:
        """The sum rate [drops, ...] of the sets users [drops, ..., picks], padded with -1."""
        rates = user_rates(take_users(self._received, users), 1.0, self._distortion, self._receiver)
        return (rates * take_users(self._weights, users)).sum(-1)

    def with_each(self, users: Tensor) -> Tensor:
        """The sum rate [drops, K] of users [drops, picks] plus k; -inf if k is among them."""
        count = self._received.shape[1]
        if self._receiver == "zf":
            totals = self._zero_forcing_with_each(users)
        else:
            # Each candidate changes every chain's noise, and with it the whole MMSE filter.
            added = torch.arange(count, device=users.device).expand(len(users), -1)
            totals = self.of(torch.cat([users[:, None].expand(-1, count, -1), added[..., None]], 2))
        return totals.masked_fill_(user_mask(users, count), -math.inf)

    def _zero_forcing_with_each(self, users: Tensor) -> Tensor:
        """No inverse per candidate.

        For a candidate h take c = W^H h and e = h - H c. Its combiner is u = e / |e|^2, and
        that of scheduled user j becomes w_j - conj(c_j) u. With d the chain noise including h,
          sum_n d_n |w_nj - conj(c_j) u_n|^2
            = sum_n d_n |w_nj|^2 - 2 Re(conj(c_j) w_j^H diag(d) u) + |c_j|^2 sum_n d_n |u_n|^2.
        """
        scheduled = take_users(self._unit, users)
        equaliser, penalty, separable = zero_forcing(scheduled)
        operator = real_operator(equaliser)
        noise_now = 1 + take_users(self._user_load, users).sum(1)
        noise = torch.add(self._load, noise_now[..., None], out=self._noise)

        coefficients = operator @ self._planes
        residual = torch.bmm(real_operator(scheduled.mT), coefficients, out=self._residual)
        torch.sub(self._planes, residual, out=residual)
        weighted = self._weighted
        halves = (2, -1)
        torch.mul(residual.unflatten(1, halves), noise[:, None], out=weighted.unflatten(1, halves))
        cross = operator @ weighted

        # The floor is the candidate's private dimension, as in `zero_forcing`.
        floor = ridge(residual.dtype) ** 2
        real, imag = residual.unflatten(1, halves).unbind(1)
        squares = real.mul_(real).addcmul_(imag, imag)
        own_energy = squares.sum(1, keepdim=True).add_(floor)
        own_noise = squares.mul_(noise).sum(1, keepdim=True).add_(floor)
        own_noise /= own_energy.square()

        cross.mul_(-2 / own_energy).addcmul_(coefficients, own_noise).mul_(coefficients)
        real_part, imaginary_part = cross.unflatten(1, (2, users.shape[1])).unbind(1)
        others_noise = torch.baddbmm(real_part.add_(imaginary_part), power(equaliser), noise)
        # A unit-norm channel needs |w| >= 1, so anything lower is rounding error.
        others_noise.add_(penalty[..., None]).clamp_min_(1)
        signal = take_users(self._signal, users) * separable
        others = torch.div(signal[..., None], others_noise, out=others_noise).log1p_()
        own = self._weights * torch.log1p(self._signal / own_noise[:, 0])
        return (own + (take_users(self._weights, users)[:, None] @ others)[:, 0]) / math.log(2)


def candidate_batch_size(users: int, rf_chains: int, scheduled: int, receiver: str) -> int:
    """How many drops keep the work arrays of `CandidateRates` in a CPU's cache."""
    elements = users * rf_chains * (1 if receiver == "zf" else scheduled)
    return max(1, 2**17 // elements)
