"""The pointer as a `torch.export` program, which runs without mmlearn."""

import copy
import warnings

import torch
from torch import Tensor, nn

from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError, InputWarning
from mmlearn.core.parts import overrides
from mmlearn.core.system import System
from mmlearn.policy.base import Policy
from mmlearn.policy.decoding import decode
from mmlearn.policy.inputs import HINTS, PolicyInputs
from mmlearn.policy.schedulers import Pointer


class _FixedSystem(nn.Module):
    def __init__(self, policy: Policy, system: System) -> None:
        super().__init__()
        self.policy = policy
        self._system = system
        self._nothing = Drops(seeds=torch.arange(0))

    def forward(self, channel: Tensor) -> Tensor:
        system = self._system
        ones = torch.ones_like(channel[:, :, 0, 0])
        hints = torch.stack([ones * 0] * HINTS, -1)
        users = torch.arange(system.users).expand_as(ones)
        received = torch.view_as_complex(channel * system.snr**0.5)
        inputs = PolicyInputs(received, ones, hints, users, system, self._nothing)
        return decode(self.policy, inputs).users[:, 0]


def export_pointer(pointer: Pointer, system: System) -> torch.export.ExportedProgram:
    """A program from float32 [drops, K, N, 2] (`torch.view_as_real` of the channel) to users.

    The number of drops is free. All else is as in `system`, the receiver and the quantiser too.
    """
    kind = type(pointer)
    if any(getattr(kind, name) is not getattr(Pointer, name) for name in ("schedule", "decide")):
        raise InputError(
            f"an export decodes the network once, and would leave out what {kind.__name__} adds: "
            "export an mmlearn.Pointer"
        )
    loaded = pointer.loaded_for(system.receiver)
    if loaded.csi != "perfect" or loaded.policy.needs:
        raise InputError("only a network that reads the channel alone, with csi=perfect, exports")
    network = copy.deepcopy(pointer.shortlisting_network(system.receiver)).to("cpu", torch.float32)
    example = torch.ones(2, system.users, system.rf_chains, 2)
    if reason := pointer.obstacle(Drops(channel=torch.view_as_complex(example)), system):
        raise InputError(f"the pointer cannot be exported: {reason}")
    if overrides(network, "link_margins_db"):
        message = f"the export gives the users that {type(network).__name__} picks, but no margins"
        warnings.warn(message, InputWarning, stacklevel=2)
    return torch.export.export(
        _FixedSystem(network, system).requires_grad_(False).eval(),
        (example,),
        dynamic_shapes=({0: torch.export.Dim.DYNAMIC},),
    )
