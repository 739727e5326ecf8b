"""Traffic: when each user's data arrives, and how long it may wait."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from mmlearn.cell.arrivals import budget_slots, typical_bits
from mmlearn.cell.metrics.base import Metric
from mmlearn.cell.metrics.packets import WITH_A_BUDGET, WITHOUT_A_BUDGET
from mmlearn.cell.parts import LIFETIMES, SlotPart
from mmlearn.core.errors import require_number
from mmlearn.core.parts import overrides
from mmlearn.core.system import System

# Short packets still queue behind each other, and the queues start empty.
_LEAST_SLOTS_IN_A_QUEUE = 16


class Traffic(SlotPart, ABC):
    """Packets arrive at each user, and wait in its queue. A subclass writes `arrivals`.

    budget_ms: a packet that is not whole after this long is late, and is discarded. With a budget
        the objective is the share of late packets, and without one the perceived throughput.

    In each slot, queue <- queue + bits that arrive - bits delivered - bits discarded. `arrivals`
    gives two arrays [packets]. Here each user reports 800 bits every millisecond:

    ```python
    import numpy as np
    import mmlearn

    class Reports(mmlearn.Traffic):
        budget_ms = 1

        def arrivals(self, user, seconds, rng):
            times = np.arange(rng.uniform(0, 1e-3), seconds, 1e-3)
            return times, np.full(len(times), 800)

    assert mmlearn.Scenario(traffic=Reports(), slots=40).objective == "late_share"
    ```
    """

    budget_ms: float | None = None

    @abstractmethod
    def arrivals(
        self, user: int, seconds: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """One user's packets in a drop of this length: their times in seconds, and their bits.

        A packet of infinitely many bits, as `FullBuffer` gives, is a user who always has data.
        """

    @property
    def has_queues(self) -> bool:
        """Whether a user can run out of data, so that a cell must keep queues."""
        return True

    def warm_up_slots(self, system: System) -> int:
        """Four times the slots that a packet may stay in a queue, since the queues start empty.

        That stay is the budget. Without one, it is the time to send a packet at 1 bit/s/Hz.
        """
        if self.budget_ms is not None:
            return LIFETIMES * int(budget_slots(self, system).max())
        if not (bits := typical_bits(self)):
            return 0
        return LIFETIMES * max(math.ceil(bits / system.symbols_a_slot), _LEAST_SLOTS_IN_A_QUEUE)

    def classes_among(self, users: int) -> "dict[str, tuple[Traffic, range]]":
        """The traffic and the users of each class, by its name. Only `Mixed` has several."""
        return {"": (self, range(users))}

    def objective_under(self, fairness: str) -> str | None:
        """The name of its usual objective, or None to leave that to the fairness and the link.

        fairness: the name of the objective that the scenario's fairness has.
        """
        return next((metric.name for metric in self.declared_metrics()), None)

    def declared_metrics(self) -> Sequence[Metric]:
        """The first is the objective, unless the scenario names another."""
        return WITHOUT_A_BUDGET if self.budget_ms is None else WITH_A_BUDGET


@dataclass(frozen=True)
class FullBuffer(Traffic):
    """Every user always has data, so there are no packets to wait for."""

    def arrivals(
        self, user: int, seconds: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(1), np.full(1, np.inf)

    @property
    def has_queues(self) -> bool:
        return overrides(self, "arrivals")

    def declared_metrics(self) -> Sequence[Metric]:
        return super().declared_metrics() if self.has_queues else ()


@dataclass(frozen=True, kw_only=True)
class Frames(Traffic):
    """Video, after the XR model of 3GPP TR 38.838: frames at even times, from a random phase.

    The defaults are heavier and stricter than that report's uplink baseline, which summaries of it
    give as 10 Mbit/s and 30 ms.

    rate_mbps: each user's. Sizes are Gaussian with a deviation of 10.5%, cut at 50 and 150%.
    """

    rate_mbps: float = 30
    budget_ms: float = 10
    per_second: float = 60

    def __post_init__(self) -> None:
        _check_stream(self)

    def arrivals(
        self, user: int, seconds: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        times = np.arange(rng.random(), seconds * self.per_second) / self.per_second
        tail = ndtr(-0.5 / 0.105)
        sizes = 1 + 0.105 * ndtri(rng.uniform(tail, 1 - tail, len(times)))
        return times, sizes * 1e6 * self.rate_mbps / self.per_second


@dataclass(frozen=True, kw_only=True)
class Packets(Traffic):
    """Packets with a deadline, which arrive as a Poisson process of `per_second` for each user.

    rate_mbps: each user's mean. Sizes are uniform from 0.5 to 1.5 times their mean.
    """

    rate_mbps: float = 70
    per_second: float = 400
    budget_ms: float = 2

    def __post_init__(self) -> None:
        _check_stream(self)

    def arrivals(
        self, user: int, seconds: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        count = rng.poisson(seconds * self.per_second)
        mean_bits = 1e6 * self.rate_mbps / self.per_second
        return rng.uniform(0, seconds, count), mean_bits * rng.uniform(0.5, 1.5, count)


def _check_stream(traffic: Frames | Packets) -> None:
    require_number("traffic.rate_mbps", traffic.rate_mbps, 1e-3, 1e6)
    require_number("traffic.budget_ms", traffic.budget_ms, 1e-6, 1e6)
    require_number("traffic.per_second", traffic.per_second, 1e-3, 1e5)


@dataclass(frozen=True, kw_only=True)
class Files(Traffic):
    """Uploads, after 3GPP's FTP model 3: files of `megabytes` arrive as a Poisson process.

    rate_mbps: each user's mean.
    """

    rate_mbps: float = 20
    megabytes: float = 0.5
    budget_ms: float | None = None

    def __post_init__(self) -> None:
        require_number("traffic.rate_mbps", self.rate_mbps, 1e-3, 1e6)
        require_number("traffic.megabytes", self.megabytes, 1e-5, 1e5)
        if self.budget_ms is not None:
            require_number("traffic.budget_ms", self.budget_ms, 1e-6, 1e6)

    def arrivals(
        self, user: int, seconds: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        bits = 8e6 * self.megabytes
        count = rng.poisson(seconds * 1e6 * self.rate_mbps / bits)
        return rng.uniform(0, seconds, count), np.full(count, bits)
