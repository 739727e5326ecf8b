"""The users that the policy considers, and their features that no choice changes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mmlearn.policy.inputs import HINTS, PolicyInputs

USER_FEATURES = 10 + HINTS
_TINY = 1e-25


class Shortlist(NamedTuple):
    """The C users with the best weighted single-user rates. `g` is sqrt(rho) h.

    users: int64 [drops, C].        directions: g / |g|, [drops, C, 2N].
    profiles: |g_n|^2 / |g|^2, [drops, C, N].
    signal, load: alpha |g|^2 and beta |g|^2, [drops, C].
    concentration: the sum of the squared profile, [drops, C].
    weights: [drops, C], about 1 for the best users.
    features: [USER_FEATURES, drops, C].
    """

    users: Tensor
    directions: Tensor
    profiles: Tensor
    signal: Tensor
    load: Tensor
    concentration: Tensor
    weights: Tensor
    features: Tensor


def shortlist_size(users: int, scheduled: int) -> int:
    """Greedy restricted to this many users loses little, up to K = 2,000."""
    return min(users, max(96, 8 * scheduled, users // 4))


def make_shortlist(inputs: PolicyInputs, distortion: float, scheduled: int) -> Shortlist:
    """Every feature is a sum or a maximum over beams, so their order and number do not matter."""
    drops, count, beams, _ = inputs.received.shape
    gains = torch.add(*(inputs.received * inputs.received).unbind(-1))
    energy = gains.sum(-1)
    profiles = gains.div_(energy.clamp_min(_TINY)[..., None])
    concentration = torch.linalg.vector_norm(profiles, dim=-1).square()
    rate = torch.log1p((1 - distortion) * energy / (1 + distortion * energy * concentration))
    users = (inputs.weights * rate).topk(shortlist_size(count, scheduled), dim=1).indices
    rows = (users + count * torch.arange(drops, device=users.device)[:, None]).flatten()

    def kept(values: Tensor) -> Tensor:
        return values.flatten(0, 1).index_select(0, rows).unflatten(0, users.shape)

    energy, profiles, concentration, rate = map(kept, (energy, profiles, concentration, rate))
    weights = kept(inputs.weights)
    weights = weights / weights[:, :scheduled].mean(1, keepdim=True).clamp_min(_TINY)
    scale = energy.clamp_min(_TINY).rsqrt()[..., None]
    value = weights * rate
    columns = [
        rate / 3,
        (value - value[:, :scheduled].mean(1, keepdim=True)).clamp(-3, 3),
        energy.log1p() / 4,
        concentration.clamp_min(1e-3).log() + 1,
        2 * profiles.amax(-1),
        torch.log1p(distortion * energy * concentration) / 2,
        weights.clamp(0.05, 20).log(),
        torch.full_like(rate, distortion**0.5 * 3),
        torch.full_like(rate, 2 * scheduled / beams),
        torch.full_like(rate, math.log(min(scheduled, 16)) / 2),
    ]
    return Shortlist(
        users=users,
        directions=kept(inputs.received).flatten(2).mul_(scale),
        profiles=profiles,
        signal=(1 - distortion) * energy,
        load=distortion * energy,
        concentration=concentration,
        weights=weights,
        features=torch.stack([*columns, *kept(inputs.hints).unbind(-1)]),
    )
