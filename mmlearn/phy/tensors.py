"""Small tensor operations that the physics and the schedulers share."""

import math

import torch
from torch import Tensor


def power(values: Tensor) -> Tensor:
    """|x|^2 of each element of a complex tensor."""
    parts = torch.view_as_real(values.resolve_conj())
    real, imag = (parts * parts).unbind(-1)
    return real + imag


def from_db(decibels: Tensor) -> Tensor:
    """10^(x / 10). Unlike torch's power, it rounds alike wherever a number falls in a batch."""
    return (decibels * (math.log(10) / 10)).exp()


def unit_rows(channel: Tensor) -> tuple[Tensor, Tensor]:
    """h / |h| [..., beams] and |h|^2 [...]. A zero channel stays zero, with a finite gradient."""
    energy = power(channel).sum(-1)
    heard = energy > 1e6 * torch.finfo(energy.dtype).tiny
    scale = 1 / torch.where(heard, energy, 1).sqrt()
    parts = torch.view_as_real(channel.resolve_conj()) * scale[..., None, None]
    return torch.view_as_complex(parts), energy


def scaled_users(channel: Tensor, gains: Tensor) -> Tensor:
    """channel [drops, K, N] times real gains [drops, K], in real arithmetic, which is quicker."""
    parts = torch.view_as_real(channel.resolve_conj())
    return torch.view_as_complex((parts.flatten(2) * gains[..., None].to(parts)).view_as(parts))


def take_users(values: Tensor, users: Tensor) -> Tensor:
    """values [drops, K, ...] at users [drops, *picks], with zeros where a user is -1."""
    drops, count = values.shape[:2]
    offsets = torch.arange(0, drops * count, count, device=values.device)
    index = users.clamp_min(0) + offsets.view(-1, *[1] * (users.ndim - 1))
    taken = values.flatten(0, 1).index_select(0, index.flatten())
    # Working in place on a view would cost a gradient two more copies.
    taken.masked_fill_((users < 0).reshape(users.numel(), *[1] * (values.ndim - 2)), 0)
    return taken.view(*users.shape, *values.shape[2:])


def take_beams(beamspace: Tensor, beams: Tensor) -> Tensor:
    """beamspace [drops, users, M] on beams [drops, N]: [drops, users, N]."""
    return beamspace.gather(-1, beams[:, None].expand(-1, beamspace.shape[1], -1))


def user_mask(users: Tensor, count: int) -> Tensor:
    """bool [..., count], true for the users [..., picks] that are not -1."""
    mask = torch.zeros(*users.shape[:-1], count + 1, dtype=torch.bool, device=users.device)
    return mask.scatter_(-1, users + 1, True)[..., 1:]
