"""Small tensor operations that the physics and the schedulers share."""

import torch
from torch import Tensor


def power(values: Tensor) -> Tensor:
    """|x|^2 of each element of a complex tensor."""
    return torch.addcmul(values.real.square(), values.imag, values.imag)


def unit_rows(channel: Tensor) -> tuple[Tensor, Tensor]:
    """h / |h| [..., beams] and |h|^2 [...]. A zero channel stays zero, with a finite gradient."""
    energy = power(channel).sum(-1)
    heard = energy > 1e6 * torch.finfo(energy.dtype).tiny
    return channel * (1 / torch.where(heard, energy, 1).sqrt())[..., None], energy


def take_users(values: Tensor, users: Tensor) -> Tensor:
    """values [drops, K, ...] at users [drops, *picks], with zeros where a user is -1."""
    rows = torch.arange(len(values), device=values.device).view(-1, *[1] * (users.ndim - 1))
    absent = (users < 0).view(*users.shape, *[1] * (values.ndim - 2))
    return values[rows, users].masked_fill(absent, 0)


def take_beams(beamspace: Tensor, beams: Tensor) -> Tensor:
    """beamspace [drops, users, M] on beams [drops, N]: [drops, users, N]."""
    return beamspace.gather(-1, beams[:, None].expand(-1, beamspace.shape[1], -1))


def user_mask(users: Tensor, count: int) -> Tensor:
    """bool [..., count], true for the users [..., picks] that are not -1."""
    mask = torch.zeros(*users.shape[:-1], count + 1, dtype=torch.bool, device=users.device)
    return mask.scatter_(-1, users + 1, True)[..., 1:]


def planes(channel: Tensor) -> Tensor:
    """Complex [..., users, N] as real [..., 2N, users]: real parts above imaginary ones."""
    return torch.cat([channel.real.mT, channel.imag.mT], -2)


def real_operator(matrix: Tensor) -> Tensor:
    """The real [..., 2a, 2b] that acts on `planes` as the complex matrix [..., a, b] would."""
    real, imag = matrix.real, matrix.imag
    return torch.cat([torch.cat([real, -imag], -1), torch.cat([imag, real], -1)], -2)
