"""Running the pointer network on its kernel: to decide, and to sample schedules in training."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from mmlearn.core.backend import kernels
from mmlearn.core.drops import Drops
from mmlearn.core.system import System
from mmlearn.policy.decoding import Rollout, masked_logits, require_no_nan
from mmlearn.policy.inputs import HINTS, PolicyInputs, policy_inputs
from mmlearn.search.candidates import Band, no_band, shortlist_size

# The kernel's trace has the four rows of a `Relation`, the penalties, and who is available.
_TRACED_ROWS = 6


class Relation(NamedTuple):
    """Each candidate beside the users chosen so far, [drops, samples, C].

    gain: the exact rise in the weighted sum rate, in nats.   alone: that at the first step.
    costs, loading: the sums of its pair costs, and of the relative growths of its noise.
    """

    gain: Tensor
    alone: Tensor
    costs: Tensor
    loading: Tensor


class Steps(NamedTuple):
    """Where each sample of a decoding stands.

    available: bool [drops, samples, C].
    done, remaining: the places before and after this one, in each sample or in them all.
    penalty: [drops, samples, C], from which the look-ahead makes this many `rounds`.
    picked: [drops, samples, 1], the pick that follows, if it has been made already.
    """

    available: Tensor
    done: Sequence[int]
    remaining: Sequence[int]
    penalty: Tensor
    rounds: int
    picked: Tensor | None = None


class CompiledPointer:
    """Runs a `PointerNetwork`.

    To decide, it makes the parameters views of one array, so the kernel sees any change to them.
    """

    def __init__(self, network: Any) -> None:
        self.network = network
        # They are flattened at the first decoding, since that moves them to the CPU.
        self._first: Tensor | None = None
        self._flat = torch.empty(0)
        encoder = network.encoder
        self._settings = len(encoder.embed.weight), encoder.attention, network.rounds_of_looking

    def decode(
        self,
        drops: Drops,
        system: System,
        csi: str,
        shortlist: int,
        noise: Callable[[int], Tensor] | None = None,
        band: Band | None = None,
    ) -> np.ndarray:
        """The users [drops, samples, S] of `policy.decoding.decode`."""
        if self._first is None or self._first.data_ptr() != self._flat.data_ptr():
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
        users = np.empty((count, added.shape[1], system.scheduled), np.int64)
        model = (snr, system.distortion, system.receiver != "zf", *(band or no_band(count)))
        answers = np.empty((count, size), np.int64), users, np.empty((count, 0, 0, 0), np.float32)
        kernels("pointer").pointer(
            channel, weights, *model, hints, self._flat, *self._settings, added, *answers
        )
        return users

    def sample(self, inputs: PolicyInputs, noise: Callable[[int], Tensor]) -> Rollout:
        """`policy.decoding.decode`, with the same gradients in a fraction of the time.

        The kernel makes the picks, and keeps a trace of what each step saw. Torch then needs no
        loop: it scores all the steps at once, as if each were a sample of its own.
        """
        network, system, count = self.network, inputs.system, len(inputs.users)
        size, places = shortlist_size(system, network.shortlist_length_asked), system.scheduled
        added = noise(size + 1)
        samples = added.shape[1]
        listed = torch.empty(count, size, dtype=torch.int64)
        users = torch.empty(count, samples, places, dtype=torch.int64)
        trace = added.new_zeros(count, _TRACED_ROWS, samples * places, size)
        flat = nn.utils.parameters_to_vector(self._parameters()).detach()
        model = (1.0, system.distortion, system.receiver != "zf", *no_band(count))
        kernels("pointer").pointer(
            *(inputs.received, inputs.weights.float(), *model, inputs.hints, flat),
            *(*self._settings, added, listed, users, trace),
        )

        # An empty place is -1, which reads the last column.
        position = listed.new_full((count, inputs.users.shape[1] + 1), -1)
        position.scatter_(1, listed, torch.arange(size).expand_as(listed))
        picked = position.gather(1, users.flatten(1) % position.shape[1])[..., None]
        *relation, penalty, energy = trace.unbind(1)
        done, rounds = [*range(places)] * samples, min(1, network.rounds_of_looking)
        steps = Steps(energy > 0, done, done[::-1], penalty, rounds, picked)
        encoded = network.encode(inputs.of_users(listed))
        scores, _ = network.score_steps(encoded, Relation(*relation), steps)

        is_first = (torch.tensor(done) == 0)[:, None]
        active = (picked.roll(1, 1) >= 0) | is_first
        stop = scores[..., size:].masked_fill(is_first, -torch.inf)
        logits = masked_logits(scores[..., :size], stop, steps.available, active)
        require_no_nan(network, [logits])
        by_step = list(logits.unflatten(1, (samples, places)).unbind(2))
        picks = picked.where(picked >= 0, size).view_as(users)
        return Rollout(users, listed, picks, by_step, added, network, inputs, encoded, None, None)

    def _parameters(self) -> list[Tensor]:
        """In the order in which the kernel meets the layers."""
        network, encoder = self.network, self.network.encoder
        attending = ("keys_and_values", "from_neighbours", "from_everyone") * encoder.attention
        layers = [getattr(encoder, name) for name in ("embed", *attending, "output")]
        layers += [network.per_user, network.per_step, network.from_step, network.from_progress]
        layers += [network.hidden, network.correction]
        of_layers = [values for layer in layers for values in (layer.weight, layer.bias)]
        return [network.saturation, network.rounds, *of_layers]

    def _flatten(self) -> None:
        self.network.to("cpu", torch.float32)
        parameters = self._parameters()
        self._flat = nn.utils.parameters_to_vector(parameters).detach()
        nn.utils.vector_to_parameters(self._flat, parameters)
        self._first = parameters[0]
