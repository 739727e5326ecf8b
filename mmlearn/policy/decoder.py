"""The pointer decoder: a score for each unscheduled user, and one for stopping."""

import torch
from torch import Tensor, nn

from mmlearn.policy.layers import Dense
from mmlearn.policy.state import STEP_FEATURES, Step

_PROGRESS_FEATURES = 4
# The formula's gaps between good candidates are a few hundredths of a nat.
_SHARPNESS = 20.0


class Decoder(nn.Module):
    """Adds a learned correction to the formula. The correction starts at zero."""

    def __init__(self, width: int, generator: torch.Generator) -> None:
        super().__init__()
        self.from_step = Dense(STEP_FEATURES - 1 + _PROGRESS_FEATURES, width, generator)
        self.hidden = Dense(width, width // 2, generator)
        self.correction = Dense(width // 2, 1, generator, 0.0)
        self.stop_and_sharpness = Dense(1 + _PROGRESS_FEATURES, 2, generator, 0.0)

    def forward(
        self, embeddings: Tensor, step: Step, done: int, remaining: int, beams: int
    ) -> Tensor:
        """Logits [drops, samples, C + 1], the last for stopping.

        embeddings: [width, drops, 1, C]. `remaining` counts the places after this one.
        """
        left = min(remaining, 15)
        progress = step.gain.new_tensor(
            [left / 8, 1 / (1 + left), 3 * remaining / beams, 3 * done / beams]
        )
        # Progress is the same for every candidate, so it folds into the bias.
        of_step, of_progress = self.from_step.weight.tensor_split([STEP_FEATURES - 1], 1)
        weight = torch.cat([of_step, self.from_step.bias + of_progress @ progress[:, None]], 1)
        embeddings = embeddings.expand(-1, *step.gain.shape).flatten(1)
        hidden = torch.addmm(embeddings, weight, step.features.flatten(1)).relu_()
        correction = self.correction(self.hidden(hidden).relu_()).view_as(step.gain)

        best = step.best.clamp(-3, 9)[None] / 3
        context = torch.cat([best, progress.view(-1, 1, 1, 1).expand(-1, *step.best.shape)])
        stop, sharpness = self.stop_and_sharpness(context)
        scores = torch.cat([torch.add(step.gain, correction, alpha=0.25), stop], -1)
        return scores * (_SHARPNESS * sharpness.clamp(-3, 2).exp())
