"""The users worth an exact rate: strong ones, and not all from one crowd."""

import torch
from torch import Tensor

from mmlearn.core.system import System
from mmlearn.phy.tensors import power, take_users, unit_rows

USUAL_SHORTLIST = 96


def shortlist_size(system: System, shortlist: int = USUAL_SHORTLIST) -> int:
    """`shortlist` users for up to 12 places, and more in proportion beyond that."""
    return min(system.users, max(shortlist, shortlist * system.scheduled // 12))


def varied_shortlist(
    received: Tensor, distortion: float, scheduled: int, size: int, weights: Tensor | None = None
) -> Tensor:
    """int64 [drops, min(size, K)] of the users of received = sqrt(rho) h, complex [drops, K, N].

    A user's worth is w ln(1 + SINR r^1.5). The SINR counts its own ADC load, and the greater of the
    thermal noise and the load of S users of the geometric-mean energy. r is the share of its energy
    outside the span of the pivots; the extra half power stands for what it would cost them. In each
    of S rounds the worthiest user becomes a pivot, and the worthiest `size` / S not yet listed are
    listed. Once a crowd has a pivot its members lose their worth, whatever the array or combiner.
    """
    count = received.shape[1]
    if size >= count:
        return torch.arange(count, device=received.device).expand(received.shape[0], -1)
    unit, energy = unit_rows(received)
    concentration = power(unit).square().sum(-1)
    typical = (energy.log1p().sum(1, True) / (energy > 0).sum(1, True).clamp_min(1)).expm1()
    floor = (distortion * typical * scheduled / received.shape[2]).clamp_min(1)
    noise = floor + distortion * energy * concentration
    sinr = (1 - distortion) * energy / noise
    outside = torch.ones_like(sinr)
    listed = torch.zeros_like(sinr, dtype=torch.bool)
    basis, parts, filled = unit[:, :0], [], 0
    for done in range(scheduled):
        worth = torch.log1p(sinr * outside.clamp_min(0) ** 1.5)
        worth = worth if weights is None else worth * weights
        due = size * (done + 1) // scheduled
        parts.append(worth.masked_fill(listed, -1).topk(due - filled).indices)
        listed, filled = listed.scatter(1, parts[-1], True), due
        if done + 1 < scheduled:
            pivot = take_users(unit, worth.argmax(1, keepdim=True))
            direction = unit_rows(pivot - pivot @ basis.mH @ basis)[0]
            basis = torch.cat([basis, direction], 1)
            outside = outside - power(direction.conj() @ unit.mT)[:, 0]
    return torch.cat(parts, 1)
