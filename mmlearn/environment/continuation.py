"""A scenario that goes on for one more slot, which a truncated episode shows last."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mmlearn.cell.metrics.base import Metric
from mmlearn.cell.scenario import Scenario
from mmlearn.cell.traffic.base import Traffic
from mmlearn.core.errors import InputError
from mmlearn.core.fields import Field
from mmlearn.core.system import System


def one_slot_longer(scenario: Scenario) -> Scenario:
    """Its drops begin as those of `scenario` do, unless they are cut from one long trace."""
    if scenario.slots == 1:
        raise InputError("truncate=True cuts off a cell that runs on, so it needs slots above 1")
    traffic = scenario.traffic
    if scenario.has_queues:
        traffic = _Continued(traffic, scenario.played_slots * scenario.source.system.slot_us / 1e6)
    try:
        return replace(scenario, given_slots=scenario.slots + 1, traffic=traffic)
    except InputError as error:
        raise InputError(f"truncate=True needs one slot after the episode: {error}") from None


class _Continued(Traffic):
    """The packets of a drop of `seconds`, and more after them.

    Merely asked for a longer drop, most kinds of traffic would draw all their packets anew.
    """

    def __init__(self, traffic: Traffic, seconds: float) -> None:
        self._traffic, self._seconds, self.budget_ms = traffic, seconds, traffic.budget_ms

    def arrivals(
        self, user: int, seconds: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        if seconds <= self._seconds:
            return self._traffic.arrivals(user, seconds, rng)
        # The users share the generator, so it must be left as the shorter drop leaves it.
        before = rng.bit_generator.state
        first = self._packets(user, self._seconds, rng)
        after, rng.bit_generator.state = rng.bit_generator.state, before
        longer = self._packets(user, seconds, rng)
        rng.bit_generator.state = after

        first = first[:, first[0] < self._seconds]
        # Frames keep their phase in the longer drop. Poisson packets are only stretched over it,
        # so that its last slot would repeat the one before: they need fresh random numbers.
        if not np.array_equal(first, longer[:, longer[0] < self._seconds]):
            fresh = np.random.default_rng(after["state"]["state"])
            longer = self._packets(user, seconds, fresh)
        times, bits = np.concatenate([first, longer[:, longer[0] >= self._seconds]], 1)
        return times, bits

    def _packets(self, user: int, seconds: float, rng: np.random.Generator) -> np.ndarray:
        """[2, packets]: their times, and their bits."""
        return np.array(self._traffic.arrivals(user, seconds, rng), float)

    def classes_among(self, users: int) -> dict[str, tuple[Traffic, range]]:
        return {
            name: (_Continued(traffic, self._seconds), own_users)
            for name, (traffic, own_users) in self._traffic.classes_among(users).items()
        }

    def warm_up_slots(self, system: System) -> int:
        return self._traffic.warm_up_slots(system)

    def objective_under(self, fairness: str) -> str | None:
        return self._traffic.objective_under(fairness)

    def declared_metrics(self) -> Sequence[Metric]:
        return self._traffic.declared_metrics()

    def offered_fields(self, memory: dict[Any, Any], system: System) -> Mapping[Field | str, Any]:
        return self._traffic.offered_fields(memory, system)
