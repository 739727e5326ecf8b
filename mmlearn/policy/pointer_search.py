"""The pointer with a larger budget: several decodings, each revised, and then fresh starts."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mmlearn.core.drops import Drops
from mmlearn.core.errors import require_integer, require_memory, require_number
from mmlearn.core.system import System
from mmlearn.policy.base import DirectPolicy, Policy
from mmlearn.policy.reading import policy_batch_size
from mmlearn.policy.schedulers import Pointer
from mmlearn.scheduling.revising import enough_to_settle, judge_for, revised
from mmlearn.search.candidates import CandidateRates, shortlist_size
from mmlearn.search.local_search import best_set
from mmlearn.search.revisions import revise, with_fresh_starts


class PointerSearch(Pointer):
    """The best of `samples` decodings, each of them revised. The first is `Pointer`'s.

    temperature: scales the randomness of the others.
    polish: rounds of fresh starts from the best set. Each start forces one user out, and revises
        the set without that user. With 0 there are no revisions at all.
    revisions: the most after each decoding and each start. None is enough to settle.

    The first three default to 2, 4 and 1. The search goes by AQNM. Any other `scoring` then takes
    the best of the sets that it met, and judges the last revisions.
    """

    def __init__(
        self,
        checkpoint: str | Path | None = None,
        csi: str = "perfect",
        samples: int | None = None,
        temperature: float | None = None,
        polish: int | None = None,
        *,
        scoring: str | None = None,
        policy: type[Policy] | None = None,
        denoise: bool | None = None,
        shortlist: int | str | None = None,
        revisions: int | None = None,
    ) -> None:
        super().__init__(
            checkpoint,
            csi,
            scoring=scoring,
            policy=policy,
            denoise=denoise,
            shortlist=shortlist,
            revisions=revisions,
        )
        self._may_take_cell_weights = False
        self.samples = 2 if samples is None else samples
        self.temperature = 4.0 if temperature is None else temperature
        self.polish = 1 if polish is None else polish
        require_integer("scheduler.samples", self.samples)
        require_number("scheduler.temperature", self.temperature, 0, 100)
        require_integer("scheduler.polish", self.polish, 0)

    def _read(self, csi: str) -> None:
        super()._read(csi)
        self.needs = tuple(dict.fromkeys(("channel", *self.needs)))

    def obstacle(self, drops: Drops, system: System) -> str | None:
        if self._own and isinstance(self._own.policy, DirectPolicy):
            return "its network decides all at once, so there are no decodings to search"
        each = 64 * shortlist_size(system, self._listed) * system.rf_chains
        require_memory(f"scheduler.samples={self.samples}", each * self.samples)
        return super().obstacle(drops, system)

    def batch_size(self, system: System) -> int:
        return policy_batch_size(system, self.samples)

    def revisions_in(self, system: System) -> int:
        most = enough_to_settle(system) if self.revisions is None else self.revisions
        return most if self.polish else 0

    def _noise(self, drops: Drops, system: System) -> Callable[[int], Tensor]:
        def noise(options: int) -> Tensor:
            # Gumbel noise in NumPy: for one drop, torch's calls would cost as much as a decoding.
            shape = (self.samples, system.scheduled, options)
            uniform = np.stack([rng.random(shape, np.float32) for rng in drops.generators()])
            values = -self.temperature * np.log(-np.log(uniform.clip(1e-12, 1 - 1e-7)))
            values[:, 0] = 0
            return torch.from_numpy(values).to(drops.device, torch.float32)

        return noise

    def _improved(
        self, sets: Tensor, rates: CandidateRates, judge: CandidateRates | None, revisions: int
    ) -> Tensor:
        if not revisions:
            return best_set(judge or rates, sets)
        first, *others = sets.unbind(1)
        settled = [revised(rates, first, revisions), *(revise(rates, x, revisions) for x in others)]
        found = torch.stack(settled, 1)
        best = with_fresh_starts(rates, best_set(rates, found), self.polish, revisions)
        if judge is None:
            return best
        met = torch.cat([sets, found, best[:, None]], 1)
        return revise(rates, best_set(judge, met), revisions, judge=judge)

    def _judge(self, rates: CandidateRates, drops: Drops, system: System) -> CandidateRates | None:
        return judge_for(self._scoring, rates, drops, system)
