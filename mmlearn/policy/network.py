"""The policy: shortlist, encode once, then point at one user a step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mmlearn.errors import require_boolean, require_choice, require_integer
from mmlearn.policy.decoder import Decoder
from mmlearn.policy.encoder import Encoder
from mmlearn.policy.inputs import NEEDS, PolicyInputs
from mmlearn.policy.shortlist import Shortlist, make_shortlist
from mmlearn.policy.state import BARRED, DecodingState, Step


@dataclass(frozen=True, kw_only=True)
class Architecture:
    """All that it takes to rebuild a policy. A checkpoint stores these fields."""

    width: int = 32
    attention: bool = True
    csi: str = "perfect"

    def __post_init__(self) -> None:
        require_integer("policy.width", self.width, 2)
        require_choice("csi", self.csi, NEEDS)
        require_boolean("policy.attention", self.attention)


class Rollout(NamedTuple):
    """users: [drops, samples, S], padded with -1.   shortlist: the users [drops, C].

    picks: [drops, samples, S], positions in the shortlist, with C for stopping.
    logits: S tensors [drops, samples, C + 1].
    """

    users: Tensor
    shortlist: Tensor
    picks: Tensor
    logits: list[Tensor]


class PointerNetwork(nn.Module):
    """No parameter depends on K, N or S, or on the order of users or beams."""

    def __init__(self, architecture: Architecture, seed: int = 0) -> None:
        super().__init__()
        self.architecture = architecture
        generator = torch.Generator().manual_seed(seed)
        self.encoder = Encoder(architecture.width, architecture.attention, generator)
        self.decoder = Decoder(architecture.width, generator)

    def forward(
        self, inputs: PolicyInputs, distortion: float, scheduled: int, noise: Tensor | None = None
    ) -> Rollout:
        """Decode once by the highest logit, or sample with `noise` (see `decode`)."""
        shortlist = make_shortlist(inputs, distortion, scheduled)
        embeddings = self.encoder(shortlist)[:, :, None]
        beams = shortlist.profiles.shape[-1]

        def score(step: Step, done: int) -> Tensor:
            return self.decoder(embeddings, step, done, scheduled - done - 1, beams)

        return decode(shortlist, scheduled, score, noise)


def decode(
    shortlist: Shortlist,
    scheduled: int,
    score: Callable[[Step, int], Tensor],
    noise: Tensor | None = None,
) -> Rollout:
    """Take the highest of `score` [drops, samples, C + 1] at each step, until one stops.

    noise: [S, drops, samples, C + 1], added to the scores. Gumbel noise samples their softmax.
    """
    drops, count = shortlist.users.shape
    samples = 1 if noise is None else noise.shape[2]
    state = DecodingState(shortlist, samples, scheduled)
    active = torch.ones(drops, samples, dtype=torch.bool, device=shortlist.users.device)
    picks, logits = [], []
    for done in range(scheduled):
        step = state.step()
        # Any user who is heard at all is better than none; once stopped, a sample stays stopped.
        stop = torch.where(active, BARRED / 2 if done == 0 else 0, -2 * BARRED)[..., None]
        logit = score(step, done) + torch.cat([step.barrier, stop.to(step.gain.dtype)], -1)
        pick = (logit if noise is None else logit.detach() + noise[done]).argmax(-1)
        active = pick < count
        picks.append(pick)
        logits.append(logit)
        if done + 1 < scheduled:
            state.add(pick.clamp_max(count - 1), active)
    stacked = torch.stack(picks, -1)
    users = nn.functional.pad(shortlist.users, (0, 1), value=-1).gather(1, stacked.flatten(1))
    return Rollout(users.view_as(stacked), shortlist.users, stacked, logits)


def gumbel(uniform: Tensor) -> Tensor:
    """Gumbel noise from uniform numbers in [0, 1)."""
    return uniform.clamp(1e-12, 1 - 1e-7).log_().neg_().log_().neg_()
