"""A trained network, ready to decide."""

import copy
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from mmlearn.core.drops import Drops
from mmlearn.core.system import System
from mmlearn.policy.base import Policy, check_overrides
from mmlearn.policy.checkpoint import load_policy
from mmlearn.policy.inputs import PolicyInputs, policy_inputs
from mmlearn.policy.networks.pointer import CompiledPointer, PointerNetwork
from mmlearn.policy.shipped import shipped_checkpoint
from mmlearn.search.shortlist import USUAL_SHORTLIST


class LoadedNetwork:
    """csi: the key of `NEEDS` that it reads by. data: the fingerprint of what it was trained on."""

    def __init__(self, policy: Policy, csi: str, data: Any = None) -> None:
        check_overrides(policy)
        self.policy, self.csi, self.data = policy, csi, data
        # These go with the network if it is given to another pointer.
        policy.note_csi_and_data(csi, data)

    @classmethod
    def read(cls, path: str | Path, kind: type[Policy] | None = None) -> Self:
        """From a checkpoint. kind: the network's class, unless it is built in."""
        policy, csi, training = load_policy(path, "scheduler.checkpoint", kind)
        return cls(policy, csi, training.get("data"))

    @cached_property
    def kernel(self) -> CompiledPointer:
        assert isinstance(self.policy, PointerNetwork)
        return CompiledPointer(self.policy)

    @property
    def lists_its_own_users(self) -> bool:
        """Whether the length of its shortlist is its own affair, unlike the pointer network's."""
        return type(self.policy).shortlist is not PointerNetwork.shortlist

    def listing(self, shortlist: int) -> Policy:
        """The network on a shortlist of this length. A copy shares the parameters."""
        if shortlist == USUAL_SHORTLIST:
            return self.policy
        policy: Any = copy.copy(self.policy)
        policy.shortlist_length_asked = shortlist
        return policy

    def inputs(self, drops: Drops, system: System) -> PolicyInputs:
        """For torch. The network moves to their device and precision."""
        inputs = policy_inputs(drops, system, self.csi, self.policy.needs)._replace(backend="torch")
        self.policy.to(drops.device, inputs.weights.dtype)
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
