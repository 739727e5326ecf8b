"""What the two classic networks share: plain inputs, and the last layer.

They are the learned baselines, so nothing here knows how a rate is computed. Both learn by our
REINFORCE, and not with the critic or the rollout baseline of their papers.
"""

import torch
from torch import Tensor, nn

from mmlearn.core.errors import require_integer
from mmlearn.phy.tensors import power
from mmlearn.policy.base import Policy
from mmlearn.policy.inputs import HINTS, PolicyInputs

_SUMMARIES = 7 + HINTS
_LOGIT_CLIP = 10.0
_STOP_HANDICAP = 3.0


class ClassicPolicy(Policy):
    """It reads the strongest users, in order, as their shares of power on each RF chain.

    chains: the width of that input. Fewer RF chains are padded, and more are wrapped around.
    candidates: how many users to read, but at least 2S. None is all of them.
    """

    def __init__(self, width: int, chains: int, candidates: int | None) -> None:
        require_integer("policy.width", width, 2)
        require_integer("policy.chains", chains)
        if candidates is not None:
            require_integer("policy.candidates", candidates)
        super().__init__()
        self._chains, self._candidates = chains, candidates
        self.from_chains = nn.Linear(chains, width, bias=False)
        nn.init.orthogonal_(self.from_chains.weight, 0.7 * width**0.5)
        self.from_summaries = nn.Sequential(
            nn.Linear(_SUMMARIES, width), nn.ReLU(), nn.Linear(width, width)
        )
        self.stop = nn.Linear(width, 1)

    def ignore_hints(self) -> None:
        nn.init.zeros_(self.get_parameter("from_summaries.0.weight")[:, -HINTS:])

    def shortlist(self, inputs: PolicyInputs) -> Tensor:
        system = inputs.system
        count = min(system.users, max(self._candidates or system.users, 2 * system.scheduled))
        return (inputs.weights * power(inputs.received).sum(-1).log1p()).topk(count).indices

    def embed(self, inputs: PolicyInputs) -> Tensor:
        """[drops, C, width], of each user by itself."""
        system = inputs.system
        gains = power(inputs.received)
        energy = gains.sum(-1)
        shares = gains / energy.clamp_min(1e-25)[..., None]
        level = energy.log1p()
        summaries = [
            level / 4,
            level - level.mean(1, keepdim=True),
            4 * shares.amax(-1) - 2,
            2 * shares.square().sum(-1).clamp_min(1e-3).log() + 2,
            (inputs.weights / inputs.weights.mean(1, keepdim=True)).clamp(0.05, 20).log(),
            torch.full_like(level, 3 * system.distortion**0.5),
            torch.full_like(level, 2 * system.scheduled / system.rf_chains),
            *inputs.hints.unbind(-1),
        ]
        padded = nn.functional.pad(shares, (0, -system.rf_chains % self._chains))
        amplitudes = padded.unflatten(-1, (-1, self._chains)).sum(-2).sqrt()
        return self.from_chains(amplitudes) + self.from_summaries(torch.stack(summaries, -1))

    def logits(self, compatibility: Tensor, query: Tensor) -> Tensor:
        """[drops, samples, C + 1]: those of the users, held within +-10, then that of stopping."""
        users = _LOGIT_CLIP * (compatibility / _LOGIT_CLIP).tanh()
        return torch.cat([users, self.stop(query) - _STOP_HANDICAP], -1)
