"""What a cell remembers of each user, and the figures that it adds up."""

import torch
from torch import Tensor

from mmlearn.cell.fairness import ProportionalFair
from mmlearn.cell.scenario import Scenario

# In bit/s/Hz: a user's `served_rate` before its first turn. It counts as one turn.
_FIRST_RATE = 3.0
_RATE_TURNS = 20


class History:
    """Each tensor is [copies, drops, K]."""

    def __init__(self, scenario: Scenario, zeros: Tensor) -> None:
        self._fairness = scenario.fairness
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

    def note(self, sent: Tensor, failed: Tensor, carried: Tensor, delivered: Tensor) -> None:
        """Who sent, who lost a block, what the link carried, and how much of that was data."""
        self._delivered = delivered
        self._throughput = self._fairness.update(self._throughput, delivered)
        self._turns = self._turns + sent
        pace = sent / (self._turns + 1).clamp_max(_RATE_TURNS)
        self._served_rate = self._served_rate.lerp(carried, pace)
        self._failures = torch.where(sent, (self._failures + 1) * failed, self._failures)


class Tally:
    """The figures [copies, drops] of the slots that count."""

    def __init__(self, scenario: Scenario, zeros: Tensor) -> None:
        self._scenario, self._throughput = scenario, zeros
        self._slots = scenario.slots - scenario.settling_slots
        self._means: dict[str, Tensor] = {}

    def add(self, figures: dict[str, Tensor], delivered: Tensor) -> None:
        self._throughput = self._throughput + delivered / self._slots
        for name, value in figures.items():
            self._means[name] = self._means.get(name, 0) + value.cpu().double() / self._slots

    def objectives(self) -> dict[str, Tensor]:
        """Those of full buffers as they stand, as if nothing more were delivered."""
        throughput = self._throughput.cpu().double()
        rates = dict.fromkeys(("sum_rate", "goodput"), throughput.sum(-1))
        return rates | self._scenario.fairness.figures(throughput)

    def figures(self) -> dict[str, Tensor]:
        scenario, figures = self._scenario, dict(self._means)
        if scenario.slots > 1:
            figures |= ProportionalFair().figures(self._throughput)
        elif scenario.objective == "sum_rate":
            del figures["goodput"]
        if scenario.link.adapts:
            failed = figures.pop("failed")
            figures["block_error_rate"] = failed / figures["scheduled"].clamp_min(1e-30)
        return figures | scenario.fairness.figures(self._throughput)
