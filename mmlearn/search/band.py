"""Exchanges on the sum rate of a whole band, whose subcarriers all load the same ADCs."""

import math

import torch
from torch import Tensor

from mmlearn.core.backend import kernels
from mmlearn.phy.rates import AQNMNoise, linear_receiver, receiver_rates
from mmlearn.phy.tensors import power, take_users, unit_rows, user_mask
from mmlearn.search.candidates import CandidateRates, zero_forcing_totals
from mmlearn.search.local_search import pad_last

# A smaller share of a subcarrier's rate is rounding error, not a gain.
_MARGIN = 1e-5


def band_exchange(rates: CandidateRates, users: Tensor, subcarriers: int, rounds: int) -> Tensor:
    """Replace each of users [drops x F, S] in turn by whoever, or nobody, is best for the band.

    A candidate is charged for what its load costs the other subcarriers, with their combiners held.
    That is exact under ZF. MMSE would adapt and lose less, so no exchange lowers the true rate.
    """
    channel, weights, users = (
        values.unflatten(0, (-1, subcarriers))
        for values in (rates.channel, rates.weights, users.contiguous().clone())
    )
    if rates.backend == "compiled":
        model = (rates.snr, rates.distortion, rates.receiver == "mmse")
        kernels("band").band_exchange(channel, weights, *model, users, rounds, _MARGIN)
    else:
        band = _Band(channel * rates.snr**0.5, weights, users, rates.distortion, rates.receiver)
        moving = torch.ones_like(users[:, 0, :1], dtype=torch.bool)
        for _ in range(rounds):
            before = users.clone()
            for subcarrier in range(subcarriers):
                band.improve(subcarrier, moving)
            moving = (users != before).flatten(1).any(1, keepdim=True)
            if not moving.any():
                break
    return pad_last(users.flatten(0, 1))


class _Band:
    """Changes users [drops, F, S] in place, on received = sqrt(rho) h [drops, F, K, N]."""

    def __init__(
        self, received: Tensor, weights: Tensor, users: Tensor, distortion: float, receiver: str
    ) -> None:
        self._received, self._weights, self._users = received, weights, users
        self._alpha, self._receiver = 1 - distortion, receiver
        self._loads = power(received) * (distortion / users.shape[1])
        self._links = [self._link(subcarrier) for subcarrier in range(users.shape[1])]

    def improve(self, subcarrier: int, moving: Tensor) -> None:
        """One pass over a subcarrier's places, in the drops that are still `moving` [drops, 1]."""
        users, loads = self._users[:, subcarrier], self._loads[:, subcarrier]
        weights, signal, interference, gains = (
            torch.stack(parts, 1) for parts in zip(*self._links, strict=True)
        )
        weights[:, subcarrier] = 0
        weights, signal, interference, gains = (
            values.flatten(1, 2) for values in (weights, signal, interference, gains)
        )
        for place in range(users.shape[1]):
            current = users[:, place, None].clone()
            users[:, place] = -1
            load = self._load()
            before = (interference[:, None] + (1 + load) @ gains.mT).clamp_min(1e-30)
            added = loads @ gains.mT
            lost = signal[:, None] / before * added / (added + signal[:, None] + before)
            cost = (weights[:, None] * lost.log1p()).sum(-1) / math.log(2)
            totals = self._with_each(subcarrier, load + loads) - cost
            # Nobody is one more choice, and is numbered -1.
            nobody = self._sum_rate(subcarrier, users[:, None], load)
            totals = torch.cat([totals, nobody], 1)
            best, choice = totals.max(1, keepdim=True)
            value = totals.gather(1, current % totals.shape[1])
            better = moving & (best > value + _MARGIN * value.abs())
            users[:, place, None] = choice.where(choice < loads.shape[1], -1).where(better, current)
        self._links[subcarrier] = self._link(subcarrier)

    def _load(self) -> Tensor:
        """d_n - 1 [drops, 1, N]."""
        own = take_users(self._loads.flatten(0, 1), self._users.flatten(0, 1))
        return own.view(len(self._users), -1, own.shape[-1]).sum(1, keepdim=True)

    def _link(self, subcarrier: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Weights, and the terms of SINR = signal / (interference + sum_n gains_n d_n)."""
        users = self._users[:, subcarrier]
        received = take_users(self._received[:, subcarrier], users)
        variance = (1 + self._load()) / self._alpha
        rows, signal, interference = linear_receiver(received, variance, self._receiver)
        weights = take_users(self._weights[:, subcarrier], users)
        return weights, signal, interference, power(rows) / self._alpha

    def _sum_rate(self, subcarrier: int, sets: Tensor, load: Tensor) -> Tensor:
        """[drops, sets], of sets [drops, sets, S] under load [drops, sets, N]."""
        received = take_users(self._received[:, subcarrier], sets)
        noise = AQNMNoise(received, 0)
        noise.variance = (1 + load[:, :, None]) / self._alpha
        rates = receiver_rates(received, noise, self._receiver)
        return (rates * take_users(self._weights[:, subcarrier], sets)).sum(-1)

    def _with_each(self, subcarrier: int, load: Tensor) -> Tensor:
        """The subcarrier's own rate [drops, K] with each candidate, under load [drops, K, N]."""
        users, weights = self._users[:, subcarrier], self._weights[:, subcarrier]
        count = weights.shape[1]
        if self._receiver == "zf":
            unit, energy = unit_rows(self._received[:, subcarrier])
            totals = zero_forcing_totals(unit, self._alpha * energy, weights, users, load)
        else:
            added = torch.arange(count, device=users.device).expand_as(weights)[..., None]
            sets = torch.cat([users[:, None].expand(-1, count, -1), added], 2)
            totals = self._sum_rate(subcarrier, sets, load)
        return totals.masked_fill(user_mask(users, count), -math.inf)
