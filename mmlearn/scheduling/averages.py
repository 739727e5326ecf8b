"""The averages that a scheduler keeps. They forget, so that a long run has a steady state."""

from torch import Tensor

from mmlearn.cell.outcome import THROUGHPUT_FLOOR
from mmlearn.core.drops import Drops

# In slots: how far back a scheduler's own averages reach.
WINDOW = 300


def moving_mean(drops: Drops, key: str, values: Tensor, count: int, window: float) -> Tensor:
    """m <- m + (x - m) / min(count, window), where `values` is the count-th x of the drop.

    Until a window has passed, that is the plain mean. It is kept in `drops.memory[key]`. Call it in
    every slot. A slot counts once, however often it asks.
    """
    slot, mean = drops.memory.get(key, (None, values))
    if slot != drops.slot:
        mean = mean.lerp(values, 1 / min(max(count, 1), window))
        drops.memory[key] = drops.slot, mean
    return mean


def mean_throughput(drops: Drops, window: float = WINDOW) -> Tensor:
    """[drops, K]: the `moving_mean` of what each user has delivered."""
    # Drops from outside a cell have no past.
    delivered = drops.delivered if "delivered" in drops else 0 * drops.channel.real[..., 0]
    mean = moving_mean(drops, "delivered", delivered, drops.slot, window)
    return mean.clamp_min(THROUGHPUT_FLOOR)
