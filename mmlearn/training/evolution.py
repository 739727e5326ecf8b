"""Training by the search that tunes: no gradient, and each step is one generation."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from mmlearn.cell.scenario import Scenario
from mmlearn.core.errors import InputError, require_integer, require_number
from mmlearn.evaluation.entrant import Entrant, enter
from mmlearn.evaluation.evolution import POPULATION, Search
from mmlearn.evaluation.jobs import finish_here
from mmlearn.evaluation.race import merits_of, side_by_side
from mmlearn.evaluation.workers import Workers
from mmlearn.policy.base import Policy
from mmlearn.policy.schedulers import OFFSETS, Pointer
from mmlearn.training.batches import Batch
from mmlearn.training.episodes import CellDrops
from mmlearn.training.losses import Loss, Samples


class _Run(nn.Module):
    """One run's search. A checkpoint keeps its start and its merits, which bring it back.

    start: the first offsets. merits: those of each generation's candidates.
    """

    def __init__(self, settings: "Evolution", start: Sequence[float], seed: int) -> None:
        super().__init__()
        self._settings, self._seed = settings, seed
        self._pool: Workers | None = None
        self._search: Search | None = None
        self.start = nn.Parameter(torch.tensor(start), requires_grad=False)
        self.merits: list[list[float]] = []

    def get_extra_state(self) -> list[list[float]]:
        return self.merits

    def set_extra_state(self, state: list[list[float]]) -> None:
        self.merits, self._search = list(state), None

    @contextmanager
    def with_workers(self) -> Iterator[None]:
        workers = self._settings.workers
        with Workers(workers) if workers > 1 else nullcontext() as self._pool:
            yield

    def evolve(self, policy: Policy, csi: str, drops: CellDrops) -> dict[str, Tensor]:
        """Play one generation, and move the policy's offsets. Returns figures for TensorBoard."""
        scenario = drops.scenario.simplified()
        search = self._search = self._search or self._search_so_far(policy, scenario)

        entrant = _entrant(policy, csi, scenario)
        entrants = [entrant.at({OFFSETS: tuple(each)}) for each in search.candidates]
        job = side_by_side(entrants, drops.numbers, drops.split)
        if self._pool:
            ((_, outcomes),) = self._pool.finish({0: job}, None, 0, 1)
        else:
            outcomes = finish_here(job, None)

        self.merits.append(merits_of(outcomes, scenario).mean(1).tolist())
        search.tell(self.merits[-1])
        policy.set_tuned_offsets(search.centre.tolist())
        names = {f"level/{name}": name for name in (scenario.objective, *scenario.constraints)}
        return {
            label: torch.tensor(np.mean([each.terms(name).mean() for each in outcomes]))
            for label, name in names.items()
        }

    def _search_so_far(self, policy: Policy, scenario: Scenario) -> Search:
        if not self.merits:
            # Only now does the policy hold the offsets of `start_from`.
            self.start.copy_(torch.tensor(policy.tuned_offsets()))
        spread = self._settings.step * np.array(policy.spread_of_offsets(scenario))
        search = Search(self.start.tolist(), spread, self._settings.population, self._seed)
        for merits in self.merits:
            search.tell(merits)
        return search


@dataclass(frozen=True, kw_only=True)
class Evolution(Loss):
    """Searches the offsets of a `UserNetwork` by CMA-ES, and leaves its weights as they are.

    In each step, `population` sets of offsets play the same whole drops, and are ranked by the
    scenario's objective and constraints. The network takes the centre that the search then has.
    This is what `Pointer(adapt=True)` does in a comparison, but the result is kept in a checkpoint.
    It needs no reward for a slot, so any metric can be the objective or have a limit.

    step: scales the first steps of the search.
    workers: how many processes share the candidates. The result does not depend on it.

    A step costs far more than a gradient's, and a few of them do:

        scenario = mmlearn.Scenario(traffic=mmlearn.Packets(), slots=100)
        sizes = {"max_steps": 16, "drops_per_step": 4, "validate_every": 4}
        loss = mmlearn.Evolution()
        mmlearn.train(mmlearn.PointerOverTime, scenario, loss=loss, start_from="over_time", **sizes)
    """

    population: int = POPULATION
    step: float = 1.0
    workers: int = 1
    _run: _Run | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        require_integer("loss.population", self.population, 4)
        require_number("loss.step", self.step, 1e-3, 100)
        require_integer("loss.workers", self.workers)

    def prepared_for_training(self, policy: Policy, seed: int) -> Self:
        if not policy.tuned_offsets():
            raise InputError(
                f"loss=evolution searches the offsets of a UserNetwork, which "
                f"{type(policy).__name__} is not: choose policy=pointer_over_time, or one of yours"
            )
        prepared = replace(self)
        object.__setattr__(prepared, "_run", _Run(self, policy.tuned_offsets(), seed))
        return prepared

    @property
    def run(self) -> _Run:
        if self._run is None:
            raise InputError("loss=evolution runs only as the loss of a training")
        return self._run

    def held_during_a_run(self) -> AbstractContextManager[None]:
        return self.run.with_workers()

    def __call__(self, samples: Samples, batch: Batch) -> Tensor:
        raise InputError("loss=evolution learns from whole drops, and not from samples")


def _entrant(policy: Policy, csi: str, scenario: Scenario) -> Entrant:
    pointer = Pointer(csi=csi, network=policy.with_tuned_offsets(policy.tuned_offsets()))
    return enter({"policy": pointer}, scenario)["policy"]
