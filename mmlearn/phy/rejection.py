"""The covariance by which interference rejection combining (IRC) tells interferers from senders."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from mmlearn.phy.tensors import power

# About how strongly interference on two chains is correlated, as the square of the coefficient. It
# was chosen on validation layouts of `channel=sites`, and suits one strong jammer too.
_USUAL_CORRELATION = 0.1
# How many sets of samples there are, of which each row of a slot takes one.
_SETS = 127


class CovarianceSamples(NamedTuple):
    """The luck of an estimate from `size` samples.

    white: [..., N, N], the mean of z z^H over that many vectors z of CN(0, 1) numbers. Samples of
    any covariance L L^H then have the mean L white L^H.
    """

    white: Tensor
    size: int


def samples_for(seeds: Tensor, chains: int, count: int | None) -> CovarianceSamples | None:
    """Those [..., N, N] of rows with these seeds [...]. None stands for the exact covariance."""
    if count is None:
        return None
    return CovarianceSamples(_white_sets(chains, count).to(seeds.device)[seeds % _SETS], count)


@lru_cache(maxsize=4)
def _white_sets(chains: int, count: int) -> Tensor:
    """Drawing samples anew for each cell and slot would cost more than the receiver does."""
    generator = torch.Generator().manual_seed(0)
    draws = (
        torch.randn(chains, count, generator=generator, dtype=torch.complex64) for _ in range(_SETS)
    )
    return torch.stack([z @ z.mH / count for z in draws])


def known_covariance(
    floor: Tensor, interferers: Tensor, samples: CovarianceSamples | None
) -> Tensor:
    """R = diag(floor) + X X^H as a base station knows it, complex128 [..., N, N].

    floor: [..., 1, N], the noise of the ADCs. interferers: [..., J, N], the columns of X as rows.

    Like MMSE, it knows each chain's power R_nn. It estimates the correlation of two chains from the
    samples, and shrinks that by t_m t_n, where t_n^2 = c L s_n^2 / (1 + c L s_n^2). L is the number
    of samples, c the usual correlation, and s_n the interferers' share of R_nn. So chains with
    little interference, whose samples say little but noise, count as independent.
    """
    floor, interferers = floor[..., 0, :].double(), interferers.to(torch.complex128)
    exact = interferers.mT @ interferers.conj() + floor.diag_embed()
    if samples is None:
        return exact
    root = torch.linalg.cholesky_ex(exact).L
    sampled = root @ samples.white.to(root) @ root.mH
    interference = power(interferers).sum(-2)
    total = floor + interference
    evidence = (_USUAL_CORRELATION * samples.size) ** 0.5 * interference / total
    trust = evidence * (1 + evidence.square()).rsqrt()
    scale = trust * (total / sampled.diagonal(0, -2, -1).real).sqrt()
    shrunk = sampled * (scale[..., :, None] * scale[..., None, :])
    return shrunk + (total * (1 - trust.square())).diag_embed()
