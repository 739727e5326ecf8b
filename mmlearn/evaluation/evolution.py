"""The one search over many real numbers: for the index's constants, and for a network's offsets."""

import numpy as np
from cmaes import CMA
from numpy.typing import ArrayLike

# How many candidates a generation has, and how many generations tuning runs.
POPULATION, GENERATIONS = 10, 14


class Search:
    """CMA-ES, an evolution strategy, from `start` [n] with first steps of about `spread` [n].

    Each generation draws some `candidates` from a Gaussian. Told their merits, it moves its
    `centre` towards the better ones, and fits its shape to them. A number whose spread is 0 stays
    as it is. The same seed and merits give the same search.
    """

    def __init__(self, start: ArrayLike, spread: ArrayLike, population: int, seed: int = 0) -> None:
        self._start, self._spread = np.array(start, float), np.array(spread, float)
        self._moving = self._spread.nonzero()[0]
        # CMA-ES needs two dimensions, so a lone number gets an idle companion.
        origin = np.zeros(max(2, len(self._moving)))
        self._strategy = CMA(origin, sigma=1, seed=seed, population_size=population)
        self._steps = [self._strategy.ask() for _ in range(population)]

    @property
    def candidates(self) -> list[np.ndarray]:
        return [self._after(step) for step in self._steps]

    @property
    def centre(self) -> np.ndarray:
        """The result so far. The best single candidate would owe much to luck on its drops."""
        return self._after(self._strategy.mean)

    def tell(self, merits: ArrayLike) -> None:
        """Take a merit for each candidate, of which more is better, and draw the next ones."""
        costs = (-np.array(merits)).tolist()
        self._strategy.tell(list(zip(self._steps, costs, strict=True)))
        self._steps = [self._strategy.ask() for _ in self._steps]

    def _after(self, step: np.ndarray) -> np.ndarray:
        values = self._start.copy()
        values[self._moving] += step[: len(self._moving)] * self._spread[self._moving]
        return values
