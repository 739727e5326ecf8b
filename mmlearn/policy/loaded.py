"""A network as a scheduler holds it, and the shelf of the shipped ones."""

from functools import cached_property
from pathlib import Path
from typing import Any, Self

from mmlearn.core.drops import Drops
from mmlearn.core.system import System
from mmlearn.policy.base import Policy
from mmlearn.policy.checkpoint import load_policy
from mmlearn.policy.inputs import PolicyInputs, policy_inputs
from mmlearn.policy.shipped import (
    is_shipped,
    shipped_checkpoint,
)


class LoadedNetwork:
    """csi: the key of `NEEDS` that it reads by. data: the fingerprint of what it was trained on."""

    def __init__(self, policy: Policy, csi: str, data: Any = None) -> None:
        policy.refuse_ignored_overrides()
        self.policy, self.csi, self.data, self.is_shipped = policy, csi, data, False
        self.is_for_the_sum_rate = False
        # These go with the network if it is given to another pointer.
        policy.note_csi_and_data(csi, data)

    @classmethod
    def read(cls, path: str | Path, kind: type[Policy] | None = None) -> Self:
        """From a checkpoint. kind: the network's class, unless it is built in."""
        policy, csi, training = load_policy(path, "scheduler.checkpoint", kind)
        loaded = cls(policy, csi, training.get("data"))
        loaded.is_shipped = is_shipped(path)
        loaded.is_for_the_sum_rate = loaded.is_shipped or bool(training.get("for_the_sum_rate"))
        return loaded

    @cached_property
    def twin(self) -> Any:
        """It is kept, since it holds the parameters in the form that its kernel takes."""
        return self.policy.compiled_twin()

    def inputs(self, drops: Drops, system: System) -> PolicyInputs:
        """For torch. The network moves to their device and precision."""
        inputs = policy_inputs(drops, system, self.csi, self.policy.needs)._replace(backend="torch")
        # Even a move that changes nothing would take a tenth of one decision's time.
        place, first = (drops.device, inputs.weights.dtype), next(self.policy.parameters(), None)
        if first is None or (first.device, first.dtype) != place:
            self.policy.to(*place)
        return inputs


class Shelf:
    """Reads each shipped network on first use, once for all the copies of a pointer."""

    def __init__(self, kind: type[Policy] | None) -> None:
        self._kind = kind
        self._held: dict[str, LoadedNetwork] = {}

    def shipped(self, name: str) -> LoadedNetwork:
        if name not in self._held:
            self._held[name] = LoadedNetwork.read(shipped_checkpoint(name), self._kind)
        return self._held[name]
