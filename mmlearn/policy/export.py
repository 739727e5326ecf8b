"""The pointer as a `torch.export` program, which runs without mmlearn."""

import torch
from torch import Tensor, nn

from mmlearn.errors import InputError
from mmlearn.policy.inputs import HINTS, PolicyInputs
from mmlearn.policy.network import PointerNetwork
from mmlearn.policy.schedulers import Pointer
from mmlearn.system import System


class _FixedSystem(nn.Module):
    def __init__(self, network: PointerNetwork, system: System) -> None:
        super().__init__()
        self.network = network
        self._system = system

    def forward(self, channel: Tensor) -> Tensor:
        system = self._system
        ones = torch.ones_like(channel[:, :, 0, 0])
        hints = torch.stack([ones * 0] * HINTS, -1)
        inputs = PolicyInputs(channel * system.snr**0.5, ones, hints)
        return self.network(inputs, system.distortion, system.scheduled).users[:, 0]


def export_pointer(pointer: Pointer, system: System) -> torch.export.ExportedProgram:
    """A program from float32 [drops, K, N, 2] (`torch.view_as_real` of the channel) to users.

    The number of drops is free. K, N, S, the SNR and the bits are those of `system`.
    """
    if pointer.network.architecture.csi != "perfect":
        raise InputError("only a checkpoint trained with csi=perfect can be exported")
    network = PointerNetwork(pointer.network.architecture)
    network.load_state_dict(pointer.network.state_dict())
    example = torch.ones(2, system.users, system.rf_chains, 2)
    return torch.export.export(
        _FixedSystem(network, system).requires_grad_(False).eval(),
        (example,),
        dynamic_shapes=({0: torch.export.Dim.DYNAMIC},),
    )
