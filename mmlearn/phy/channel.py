"""The geometric channel, from its paths."""

import math

import torch
from torch import Tensor

from mmlearn.phy.array import beam_response


def beamspace_channel(angles: Tensor, gains: Tensor, antennas: int) -> Tensor:
    """A^H h with h = sqrt(M / L) sum_l g_l a(angle_l), the paper's equation 1.

    angles: [..., paths], NaN past a user's L paths. gains: complex, the same shape.
    Returns complex [..., antennas].
    """
    present = ~angles.isnan()
    counts = present.sum(-1).flatten()
    owner = torch.repeat_interleave(counts)
    factor, cotangent = beam_response(angles[present], antennas)
    gain = gains[present] * (antennas / counts[owner].to(angles.dtype)).sqrt()
    # Real arithmetic rounds alike wherever a path falls in the batch.
    real = gain.real * factor.real - gain.imag * factor.imag
    imag = gain.real * factor.imag + gain.imag * factor.real

    def plane(slope: Tensor, constant: Tensor) -> Tensor:
        total = angles.new_zeros(len(counts), antennas)
        total = total.index_add_(0, owner, slope[:, None] * cotangent)
        total = total + angles.new_zeros(len(counts)).index_add_(0, owner, constant)[:, None]
        # What an on-grid path leaves on the other beams is far below this.
        return torch.nn.functional.hardshrink(total, torch.finfo(total.dtype).tiny ** 0.3)

    channel = torch.complex(plane(real, imag), plane(imag, -real))
    return channel.reshape(*angles.shape[:-1], antennas)


def subcarrier_gains(gains: Tensor, delays: Tensor, subcarriers: int) -> Tensor:
    """g exp(-j 2 pi f delay / F) for delays in samples: [drops, ...] to [drops, F, ...]."""
    index = torch.arange(subcarriers, device=gains.device, dtype=gains.real.dtype)
    phase = index.view(-1, *[1] * (gains.ndim - 1)) * delays[:, None] * (-2 * math.pi / subcarriers)
    return gains[:, None] * torch.complex(phase.cos(), phase.sin())


def path_responses(angles: Tensor, beams: Tensor, antennas: int) -> tuple[Tensor, Tensor]:
    """sqrt(M / L) a(beam)^H a(angle): what a unit gain on each path puts on the chosen beams.

    angles: [drops, users, paths], NaN padded. beams: [drops, N]. Returns the responses, complex
    [all paths, N], and the flat index (drop x users + user) of each path's owner.
    """
    present = ~angles.isnan()
    counts = present.sum(-1).flatten()
    owner = torch.repeat_interleave(counts)
    factor, cotangent = beam_response(angles[present], antennas)
    cotangent = cotangent.gather(1, beams[owner // angles.shape[1]])
    factor = factor * (antennas / counts[owner].to(angles.dtype)).sqrt()
    return factor[:, None] * torch.complex(cotangent, -torch.ones_like(cotangent)), owner
