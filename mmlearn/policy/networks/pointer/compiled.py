"""Running a `PointerNetwork` on its kernel."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from mmlearn.core.backend import kernels
from mmlearn.core.drops import Drops
from mmlearn.core.system import System
from mmlearn.policy.inputs import HINTS, policy_inputs
from mmlearn.policy.networks.pointer.network import PointerNetwork
from mmlearn.search.shortlist import shortlist_size


class CompiledPointer:
    """The network's parameters become views of one array, so the kernel sees any change to them."""

    def __init__(self, network: PointerNetwork) -> None:
        self.network = network
        self._flatten()

    def decode(
        self,
        drops: Drops,
        system: System,
        csi: str,
        shortlist: int,
        noise: Callable[[int], Tensor] | None = None,
        polish: int = 0,
    ) -> np.ndarray:
        """The users [drops, samples, S] of `policy.decoding.decode`.

        With `noise`, one more set follows: the best of them, after `polish` rounds of exchanges.
        """
        if self._first.data_ptr() != self._flat.data_ptr():
            self._flatten()
        count, size = len(drops), shortlist_size(system, shortlist)
        hints: Tensor | np.ndarray
        if csi == "perfect":
            channel, snr, hints = drops.channel, system.snr, np.empty((count, 0, HINTS), np.float32)
        else:
            inputs = policy_inputs(drops, system, csi)
            channel, snr, hints = inputs.received, 1.0, inputs.hints
        weights = drops.weights.float() if "weights" in drops else np.empty((count, 0), np.float32)
        added = noise(size + 1) if noise else np.empty((count, 1, system.scheduled, 0), np.float32)
        users = np.empty((count, added.shape[1] + bool(noise), system.scheduled), np.int64)
        model = (snr, system.distortion, system.receiver == "mmse")
        kernels("pointer").pointer(
            channel, weights, hints, *model, self._flat, *self._shape, added, size, polish, users
        )
        return users

    def _flatten(self) -> None:
        """In the order in which the kernel meets the layers."""
        network = self.network.to("cpu", torch.float32)
        encoder = network.encoder
        attending = ("keys_and_values", "from_neighbours", "from_everyone") * encoder.attention
        layers = [getattr(encoder, name) for name in ("embed", *attending, "output")]
        layers += [network.per_user, network.per_step, network.from_step, network.from_progress]
        layers += [network.hidden, network.correction]
        parameters = [network.saturation, network.rounds]
        parameters += [values for layer in layers for values in (layer.weight, layer.bias)]
        self._flat = nn.utils.parameters_to_vector(parameters).detach()
        nn.utils.vector_to_parameters(self._flat, parameters)
        self._first = parameters[0]
        self._shape = (len(encoder.embed.weight), encoder.attention)
