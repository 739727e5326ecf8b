"""What a cell remembers of each user, and tells the schedulers."""

import torch
from torch import Tensor

from mmlearn.cell.fairness import ProportionalFair, SumRate
from mmlearn.cell.outcome import SlotRecord, by_user

# In bit/s/Hz: a user's `served_rate` before its first turn. It counts as one turn.
_FIRST_RATE = 3.0
_RATE_TURNS = 20


class History:
    """Each tensor is [drops, K], like `zeros`. The fairness is shown [copies, drops, K]."""

    def __init__(self, fairness: SumRate | ProportionalFair, copies: int, zeros: Tensor) -> None:
        self._fairness, self._zeros = fairness, zeros
        self._delivered = self._failures = self._turns = zeros
        self._throughput = zeros.unflatten(0, (copies, -1)).clone()
        self._served_rate = zeros + _FIRST_RATE

    def known(self) -> dict[str, Tensor | None]:
        weights = self._fairness.weights(self._throughput.clone())
        return {
            "weights": None if weights is None else weights.reshape(self._zeros.shape),
            "delivered": self._delivered,
            "throughput": self._throughput.flatten(0, 1),
            "served_rate": self._served_rate,
            "failures": self._failures,
        }

    def note(self, outcome: SlotRecord, carried: Tensor) -> None:
        """carried: what the link carried for each user, whether or not that was all data."""
        sent = by_user(outcome.users, outcome.users >= 0, self._zeros) > 0
        lost = by_user(outcome.users, outcome.failed, self._zeros) > 0
        # A gradient in the powers belongs to its own slot.
        self._delivered, carried = outcome.delivered.detach(), carried.detach()
        served = self._delivered.reshape(self._throughput.shape).clone()
        self._throughput = self._fairness.update(self._throughput, served)
        self._turns = self._turns + sent
        pace = sent / (self._turns + 1).clamp_max(_RATE_TURNS)
        self._served_rate = self._served_rate.lerp(carried, pace)
        self._failures = torch.where(sent, (self._failures + 1) * lost, self._failures)
