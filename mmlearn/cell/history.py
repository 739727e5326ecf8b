"""What a cell remembers of each user, and tells the schedulers."""

import torch
from torch import Tensor

from mmlearn.cell.fairness import ProportionalFair, SumRate
from mmlearn.cell.outcome import SlotRecord, by_user

# In bit/s/Hz: a user's `served_rate` before its first turn. It counts as one turn.
_FIRST_RATE = 3.0
_RATE_TURNS = 20


class History:
    """Each tensor is [drops, K], like `zeros`."""

    def __init__(self, fairness: SumRate | ProportionalFair, zeros: Tensor) -> None:
        self._fairness, self._zeros = fairness, zeros
        self._delivered = self._throughput = self._failures = self._turns = zeros
        self._served_rate = zeros + _FIRST_RATE

    def known(self) -> dict[str, Tensor | None]:
        return {
            "weights": self._fairness.weights(self._throughput),
            "delivered": self._delivered,
            "throughput": self._throughput,
            "served_rate": self._served_rate,
            "failures": self._failures,
        }

    def note(self, outcome: SlotRecord, carried: Tensor) -> None:
        """carried: what the link carried for each user, whether or not that was all data."""
        sent = by_user(outcome.users, outcome.users >= 0, self._zeros) > 0
        lost = by_user(outcome.users, outcome.failed, self._zeros) > 0
        self._delivered = outcome.delivered
        self._throughput = self._fairness.update(self._throughput, outcome.delivered)
        self._turns = self._turns + sent
        pace = sent / (self._turns + 1).clamp_max(_RATE_TURNS)
        self._served_rate = self._served_rate.lerp(carried, pace)
        self._failures = torch.where(sent, (self._failures + 1) * lost, self._failures)
