"""Several decodings of a policy, and exchanges on the best."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mmlearn.cell.scoring import is_aqnm
from mmlearn.core.backend import has_kernel
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.core.errors import require_integer, require_memory, require_number
from mmlearn.core.system import System
from mmlearn.phy.tensors import take_users
from mmlearn.policy.base import DirectPolicy, Policy
from mmlearn.policy.decoding import Rollout, decode
from mmlearn.policy.schedulers import Pointer, policy_batch_size
from mmlearn.search.candidates import CandidateRates, shortlist_size
from mmlearn.search.local_search import exchange


class PointerSearch(Pointer):
    """The best of `samples` decodings, the first of which is `Pointer`'s, and of their polish.

    temperature: scales the randomness of the others.
    polish: rounds of exchanges within the shortlist, from the best decoding; 0 for none.
    The exchanges go by AQNM, and the last choice goes by `scoring`.
    The three default to 2, 4 and 1, or to what an earlier release used with its network.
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
    ) -> None:
        super().__init__(
            checkpoint, csi, scoring=scoring, policy=policy, denoise=denoise, shortlist=shortlist
        )
        self._may_take_cell_weights = False
        usual = getattr(self._own and self._own.policy, "pointer_search_defaults", (2, 4.0, 1))
        self.samples = usual[0] if samples is None else samples
        self.temperature = usual[1] if temperature is None else temperature
        self.polish = usual[2] if polish is None else polish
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

    @has_kernel
    def schedule(self, drops: Drops, system: System) -> Tensor | Decision:
        def noise(options: int) -> Tensor:
            # Gumbel noise in NumPy: for one drop, torch's calls would cost as much as a decoding.
            shape = (self.samples, system.scheduled, options)
            uniform = np.stack([rng.random(shape, np.float32) for rng in drops.generators()])
            values = -self.temperature * np.log(-np.log(uniform.clip(1e-12, 1 - 1e-7)))
            values[:, 0] = 0
            return torch.from_numpy(values).to(drops.device, torch.float32)

        drops, own = self._estimate(drops, system), self.loaded_for(system.receiver)
        if self.backend_for(drops, system) == "compiled":
            found = own.twin.decode(drops, system, own.csi, self._listed, noise, self.polish)
            return self._best_of(torch.from_numpy(found), drops, system)
        policy = self.shortlisting_network(system.receiver)
        rollout = decode(policy, own.inputs(drops, system), noise)
        users = self._best_of(self._sets_by_torch(rollout, drops), drops, system)
        return users if rollout.margins_db is None else rollout.decision_for(users)

    def _best_of(self, sets: Tensor, drops: Drops, system: System) -> Tensor:
        """The best by `scoring` of sets [drops, samples + 1, S]. By AQNM, that is the last."""
        if not self._scoring or is_aqnm(self._scoring):
            return sets[:, -1]
        rates = self._scoring.set_rates(drops.channel, sets, system)
        rates = rates * take_users(drops.weights, sets) if "weights" in drops else rates
        return take_users(sets, rates.sum(-1).argmax(1, keepdim=True))[:, 0]

    def _sets_by_torch(self, rollout: Rollout, drops: Drops) -> Tensor:
        """[drops, samples + 1, S]: the decodings, and then the best of them, polished."""
        inputs, system = rollout.inputs, rollout.inputs.system
        bare = getattr(rollout.policy, "searches_on_bare_estimate", False)
        received = drops.channel * system.snr**0.5 if bare else inputs.received
        channel, weights = (take_users(x, rollout.shortlist) for x in (received, inputs.weights))
        rates = CandidateRates(channel, 1.0, system.distortion, system.receiver, weights, "torch")
        picks = rollout.picks.masked_fill(rollout.picks == channel.shape[1], -1)
        best = take_users(picks, rates.of(picks).argmax(1, keepdim=True))[:, 0]
        best = exchange(rates, best, allow_fewer=not bare, max_rounds=self.polish)
        polished = take_users(rollout.shortlist, best).masked_fill(best < 0, -1)
        return torch.cat([rollout.users, polished[:, None]], 1)
