"""The schedulers that decode a policy once."""

import copy
from pathlib import Path
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from mmlearn.backend import has_kernel
from mmlearn.cell.scoring import scoring_named
from mmlearn.drops import Drops
from mmlearn.errors import (
    require_boolean,
    require_choice,
)
from mmlearn.phy.combiner import beams_to_chains, chains_to_beams
from mmlearn.phy.denoising import denoised
from mmlearn.policy.base import Policy
from mmlearn.policy.checkpoint import Loaded, load_policy
from mmlearn.policy.decoding import decode
from mmlearn.policy.formula import FormulaPolicy
from mmlearn.policy.inputs import NEEDS, USES, PolicyInputs, policy_inputs
from mmlearn.policy.networks.pointer.compiled import CompiledPointer
from mmlearn.policy.networks.pointer.network import PointerNetwork
from mmlearn.policy.shipped import shipped_checkpoint, shipped_for
from mmlearn.scheduler import Scheduler
from mmlearn.search.shortlist import shortlist_size
from mmlearn.system import System

if TYPE_CHECKING:
    from mmlearn.cell.scenario import Scenario


def policy_batch_size(system: System, samples: int = 1) -> int:
    """Samples share their drop's channels, so each weighs about half a drop in the cache."""
    return max(1, 2 * 24_576 // (shortlist_size(system.users, system.scheduled) * (1 + samples)))


class Pointer(Scheduler):
    """A trained network, decoded once.

    checkpoint: a file from training, or None for the shipped weights that suit `csi`, `scoring`
        and the system's receiver.
    scoring: a scoring's name. None is that of the comparison, and AQNM outside one.
    policy: the class of the checkpoint's network, unless it is built in.
    denoise: with `csi=noisy`, first denoise the estimate as `csi.denoise` does. None is tuned for
        the shipped weights, and otherwise off.
    """

    uses = USES

    def __init__(
        self,
        checkpoint: str | Path | None = None,
        csi: str = "perfect",
        *,
        scoring: str | None = None,
        policy: type[Policy] | None = None,
        denoise: bool | None = None,
    ) -> None:
        if denoise is not None:
            require_boolean("scheduler.denoise", denoise)
        self.denoise = denoise
        if checkpoint is None:
            require_choice("csi", csi, NEEDS)
        self.checkpoint = None if checkpoint is None else str(checkpoint)
        self._csi, self._kind = csi, policy
        self._scoring = None if scoring is None else scoring_named(scoring).closed_form()
        self._receiver = "zf"
        # Copies share these, so that a file is read once.
        self._loaded: dict[str, Loaded] = {}
        self._compiled: dict[Policy, CompiledPointer] = {}
        loaded = self._loaded_for(self._receiver)
        self.trained_on = loaded.training.get("data")
        self.needs = (*NEEDS[loaded.csi], *loaded.policy.needs)

    @property
    def network(self) -> Policy:
        return self._loaded_for(self._receiver).policy

    def adapted_to(self, scenario: "Scenario") -> Self:
        adapted = copy.copy(self)
        adapted._scoring = self._scoring or scenario.scoring.closed_form()
        adapted._receiver = scenario.source.system.receiver
        if self.checkpoint is None:
            # A result row lists a scheduler's plain attributes.
            vars(adapted)["shipped"] = adapted._source(adapted._receiver)
        return adapted

    def tuning_grid(self, drops: Drops, system: System) -> dict[str, tuple[bool, ...]]:
        is_open = self.denoise is None and self.checkpoint is None and self._csi == "noisy"
        return {"denoise": (False, True)} if is_open else {}

    def batch_size(self, system: System) -> int:
        return policy_batch_size(system)

    def backend_for(self, drops: Drops, system: System) -> str:
        if type(self._loaded_for(system.receiver).policy) is not PointerNetwork:
            return "torch"
        return super().backend_for(drops, system)

    @has_kernel
    def schedule(self, drops: Drops, system: System) -> Tensor:
        drops = self._estimate(drops, system)
        policy, csi, _ = self._loaded_for(system.receiver)
        if kernel := self._kernel(drops, system):
            return torch.from_numpy(kernel.decode(drops, system, csi)[:, 0])
        return decode(policy, self._inputs(drops, system)).users[:, 0]

    def _estimate(self, drops: Drops, system: System) -> Drops:
        if not self.denoise or "error_variance" not in drops:
            return drops
        on_beams = chains_to_beams(drops.channel, system.combiner)
        estimate, uncertainty = denoised(on_beams, drops.error_variance[:, None, None, None])
        channel = beams_to_chains(estimate, system.combiner)
        return drops.replace(channel=channel, error_variance=uncertainty.mean((1, 2)))

    def _source(self, receiver: str) -> str:
        """The checkpoint's path, or the name of the shipped weights."""
        scoring = self._scoring.name if self._scoring else "aqnm"
        return self.checkpoint or shipped_for(self._csi, scoring, receiver)

    def _loaded_for(self, receiver: str) -> Loaded:
        source = self._source(receiver)
        if source not in self._loaded:
            path = self.checkpoint or shipped_checkpoint(source)
            self._loaded[source] = load_policy(path, "scheduler.checkpoint", self._kind)
        return self._loaded[source]

    def _kernel(self, drops: Drops, system: System) -> CompiledPointer | None:
        policy = self._loaded_for(system.receiver).policy
        if not isinstance(policy, PointerNetwork) or self.backend_for(drops, system) == "torch":
            return None
        if policy not in self._compiled:
            self._compiled[policy] = CompiledPointer(policy)
        return self._compiled[policy]

    def _inputs(self, drops: Drops, system: System) -> PolicyInputs:
        """For torch. The network moves to their device and precision."""
        policy, csi, _ = self._loaded_for(system.receiver)
        inputs = policy_inputs(drops, system, csi, policy.needs)._replace(backend="torch")
        policy.to(drops.device, inputs.weights.dtype)
        return inputs


class Formula(Scheduler):
    """No network: the highest estimated gain at each step, while it is positive.

    varied: shortlist as the pointer does, and not by single-user rates alone.
    """

    uses = USES

    def __init__(self, csi: str = "perfect", *, varied: bool = False) -> None:
        require_choice("csi", csi, NEEDS)
        require_boolean("scheduler.varied", varied)
        self._csi = csi
        self._policy = FormulaPolicy(varied)
        self.needs = NEEDS[csi]

    def batch_size(self, system: System) -> int:
        return policy_batch_size(system)

    def schedule(self, drops: Drops, system: System) -> Tensor:
        return decode(self._policy, policy_inputs(drops, system, self._csi)).users[:, 0]
