"""The network of checkpoint format 1: the formula, plus a learned correction."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mmlearn.core.errors import require_boolean, require_integer
from mmlearn.policy.base import PolicyStep
from mmlearn.policy.formula import Estimate, FormulaPolicy, estimate
from mmlearn.policy.inputs import PolicyInputs, Users, describe_users, features_of
from mmlearn.policy.networks.pointer import Dense, Encoder, compressed, progress_features

_STEP_FEATURES, _PROGRESS_FEATURES = 9, 4
# The formula's gaps between good candidates are a few hundredths of a nat.
_SHARPNESS = 20.0


class _Encoded(NamedTuple):
    users: Users
    embeddings: Tensor


class FormulaPointer(FormulaPolicy):
    """It computes no exact rate. Untrained, it is the formula."""

    learning_rate = 0.007
    named_in_results = False
    # policy=attention meant this network then, so it can still be fine-tuned under that name.
    successor_name = "mmlearn.PointerNetwork"

    def __init__(
        self, width: int = 32, attention: bool = True, seed: int = 0, look_ahead: bool | None = None
    ) -> None:
        """It has no look-ahead, but a stored run builds it from the keys of policy=pointer."""
        require_integer("policy.width", width, 2)
        require_boolean("policy.attention", attention)
        super().__init__()
        generator = torch.Generator().manual_seed(seed)
        self.encoder = Encoder(width, attention, generator)
        self.decoder = _Decoder(width, generator)

    def ignore_hints(self) -> None:
        self.encoder.ignore_hints()

    def encode(self, inputs: PolicyInputs) -> Any:
        users = describe_users(inputs)
        return _Encoded(users, self.encoder(features_of(users, inputs), users.profiles))

    def score(self, encoded: Any, step: PolicyStep) -> Tensor:
        users, embeddings = encoded
        chains = users.profiles.shape[-1]
        progress = progress_features(step.picks.shape[2], step.remaining, chains)
        return self.decoder(embeddings, estimate(users, step), embeddings.new_tensor(progress))


class _Decoder(nn.Module):
    def __init__(self, width: int, generator: torch.Generator) -> None:
        super().__init__()
        self.from_step = Dense(_STEP_FEATURES + _PROGRESS_FEATURES, width, generator)
        self.hidden = Dense(width, width // 2, generator)
        self.correction = Dense(width // 2, 1, generator, 0.0)
        self.stop_and_sharpness = Dense(1 + _PROGRESS_FEATURES, 2, generator, 0.0)

    def forward(self, embeddings: Tensor, estimate: Estimate, progress: Tensor) -> Tensor:
        """Logits [drops, samples, C + 1], from embeddings [width, drops, C]."""
        gain = estimate.gain.clamp_min(-1e7)
        best = gain.amax(-1, keepdim=True)
        growths = (
            estimate.total_nulling,
            estimate.worst_nulling,
            estimate.own_nulling,
            estimate.own_loading,
            estimate.loading_loss,
            estimate.nulling_loss,
            best - gain,
        )
        features = [*map(compressed, growths), estimate.own_rate / 3, gain.clamp(-3, 9) / 3]
        progress = progress.view(-1, 1, 1, 1)
        every = torch.cat([torch.stack(features), progress.expand(-1, *gain.shape)])
        hidden = (self.from_step(every) + embeddings[:, :, None]).relu()
        correction = self.correction(self.hidden(hidden).relu())[0]
        context = torch.cat([best.clamp(-3, 9)[None] / 3, progress.expand(-1, *best.shape)])
        stop, sharpness = self.stop_and_sharpness(context)
        scores = torch.cat([gain + correction / 4, stop], -1)
        return scores * (_SHARPNESS * sharpness.clamp(-3, 2).exp())
