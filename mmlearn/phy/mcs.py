"""5G's modulation and coding schemes (MCS), and the chance that a block sent with one fails."""

import math
from functools import cache

import torch
from torch import Tensor

from mmlearn.phy.tensors import from_db

# Tables 5.1.3.1-1 and -2 of 3GPP TS 38.214: for each number of bits a symbol, 1024 x the code rate.
TABLES: dict[int, dict[int, tuple[float, ...]]] = {
    1: {
        2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    2: {
        2: (120, 193, 308, 449, 602),
        4: (378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
    },
}
_BLOCK_BITS = 2000


def failure_probability(sinr: Tensor, efficiency: Tensor) -> Tensor:
    """Q((log2(1 + g) - e) / (1.21 sqrt(V e / 2000))), for an MCS of e bit/s/Hz.

    g is the SINR lowered by 0.99 + 0.20 e dB, and V = (1 - (1 + g)^-2) / ln(2)^2. The constants
    fit the normal approximation to 5G's LDPC codes at blocks of 2,000 bits.
    """
    nats = torch.log1p(sinr * from_db(-0.99 - 0.2 * efficiency))
    deviation = 1.21 * (-torch.expm1(-2 * nats) * efficiency / _BLOCK_BITS).sqrt()
    return torch.special.ndtr((efficiency * math.log(2) - nats) / deviation)


@cache
def table_indices(table: int) -> Tensor:
    """The standard's index of each MCS, in the order of `thresholds`.

    The two differ in table 1, whose MCS 17 carries a little less than its MCS 16.
    """
    return mcs_efficiencies(table).argsort(stable=True)


def mcs_efficiencies(table: int) -> Tensor:
    """[MCS]: the bit/s/Hz of each MCS of table 1 or 2, by the standard's index."""
    if table not in TABLES:
        raise ValueError(f"the MCS table must be 1 or 2, not {table!r}")
    listed = [bits * rate / 1024 for bits, rates in TABLES[table].items() for rate in rates]
    return torch.tensor(listed, dtype=torch.float64)


@cache
def thresholds(table: int, target: float) -> tuple[Tensor, Tensor]:
    """A table's efficiencies, ascending, and the SINR at which each fails with chance `target`."""
    efficiencies = mcs_efficiencies(table)[table_indices(table)]
    low, high = torch.full_like(efficiencies, -40), torch.full_like(efficiencies, 60)
    for _ in range(50):
        middle = (low + high) / 2
        fails = failure_probability(10 ** (middle / 10), efficiencies) > target
        low, high = middle.where(fails, low), high.where(fails, middle)
    return efficiencies, 10 ** (high / 10)
