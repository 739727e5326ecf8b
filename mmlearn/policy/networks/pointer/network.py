"""The pointer network: exact marginal rates, corrected by a look ahead."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mmlearn.core.errors import require_boolean, require_integer
from mmlearn.phy.tensors import take_users
from mmlearn.policy.base import Policy, PolicyStep
from mmlearn.policy.features import Users, costs_of, describe_users, features_of, pair_overlaps
from mmlearn.policy.inputs import PolicyInputs
from mmlearn.policy.networks.pointer.encoder import Encoder
from mmlearn.policy.networks.pointer.layers import Dense, compressed, progress_features
from mmlearn.search.candidates import CandidateRates
from mmlearn.search.shortlist import USUAL_SHORTLIST, shortlist_size, varied_shortlist

ROUNDS = 3
# The users with the best prospects at a step, who alone go through the last layers.
FINALISTS = 16
STEP_FEATURES, PROGRESS_FEATURES = 8, 4
# The gaps between good candidates are a few hundredths of a nat.
SHARPNESS = 20.0
# A gain in nats that no score makes up for.
HOPELESS = -50.0


class _Encoded(NamedTuple):
    inputs: PolicyInputs
    users: Users
    embeddings: Tensor
    promise: Tensor
    threshold: Tensor
    costs: Tensor
    conflicts: Tensor
    loading: Tensor


class PointerNetwork(Policy):
    """Untrained, it is greedy on a shortlist, and stops when no user adds to the sum rate.

    No parameter depends on K, N or S, or on the order of users or beams.
    """

    learning_rate = 0.007
    shortlist_length_asked = USUAL_SHORTLIST

    def __init__(self, width: int = 32, attention: bool = True, seed: int = 0) -> None:
        require_integer("policy.width", width, 2)
        require_boolean("policy.attention", attention)
        super().__init__()
        generator = torch.Generator().manual_seed(seed)
        self.encoder = Encoder(width, attention, generator)
        self.per_user = Dense(width, 2, generator, 0.0)
        self.saturation = nn.Parameter(torch.zeros(()))
        self.rounds = nn.Parameter(torch.zeros(2))
        self.from_step = Dense(STEP_FEATURES, width, generator)
        self.from_progress = Dense(PROGRESS_FEATURES, width, generator)
        self.hidden = Dense(width, width // 2, generator)
        self.correction = Dense(width // 2, 1, generator, 0.0)
        self.per_step = Dense(1 + PROGRESS_FEATURES, 3, generator, 0.0)

    def ignore_hints(self) -> None:
        self.encoder.ignore_hints()

    def shortlist(self, inputs: PolicyInputs) -> Tensor:
        system = inputs.system
        size = shortlist_size(system, self.shortlist_length_asked)
        return varied_shortlist(
            inputs.received, system.distortion, system.scheduled, size, inputs.weights
        )

    def encode(self, inputs: PolicyInputs) -> _Encoded:
        users = describe_users(inputs)
        embeddings = self.encoder(features_of(users, inputs), users.profiles)
        correlation, overlap = pair_overlaps(users)
        loading = users.load[..., None] * overlap / users.noise[:, None]
        costs = costs_of(users, correlation, overlap)
        promise, threshold = self.per_user(embeddings)[:, :, None] / 4
        # However badly two users clash, one of them can give way to the next best.
        conflicts = costs / (1 + costs * self.saturation_slope())
        threshold = threshold.mean(-1, keepdim=True)
        embeddings = embeddings.movedim(0, -1).contiguous()
        return _Encoded(inputs, users, embeddings, promise, threshold, costs, conflicts, loading)

    def score(self, encoded: _Encoded, step: PolicyStep) -> Tensor:
        relation = _relate(encoded, step)
        best = relation.gain.amax(-1, keepdim=True)
        chains = encoded.inputs.system.rf_chains
        progress = best.new_tensor(progress_features(step.picks.shape[2], step.remaining, chains))
        progress = progress.view(-1, 1, 1, 1)
        context = torch.cat([best.clamp(-3, 9)[None] / 3, progress.expand(-1, *best.shape)])
        trust, threshold, sharpness = self.per_step(context)
        share, penalty = self._look_ahead(encoded, relation.gain, step)
        prospect = relation.gain + trust * (encoded.promise - penalty)
        ranked = prospect.detach().where(step.available, -math.inf)
        finalists = ranked.topk(min(FINALISTS, ranked.shape[-1])).indices
        gain, alone, costs, loading, share, penalty, prospect = (
            values.gather(-1, finalists) for values in (*relation, share, penalty, prospect)
        )
        features = {
            "gain": gain.clamp(-3, 9) / 3,
            "behind_best_gain": compressed(best - gain),
            "lost_so_far": compressed(alone - gain),
            "pair_costs": compressed(costs),
            "loading": compressed(loading),
            "share": compressed(share),
            "penalty": compressed(penalty),
            "behind_best_prospect": compressed(prospect[..., :1] - prospect),
        }
        embeddings = take_users(encoded.embeddings, finalists).movedim(-1, 0)
        hidden = self.from_step(torch.stack(list(features.values())))
        hidden = (hidden + self.from_progress(progress) + embeddings).relu()
        scores = prospect + self.correction(self.hidden(hidden).relu())[0] / 4
        # Stopping wins just when no gain reaches the threshold.
        stop = scores.amax(-1, keepdim=True) + (encoded.threshold + threshold / 4 - best)
        scale = SHARPNESS * sharpness.clamp(-3, 2).exp()
        logits = torch.full_like(ranked, -math.inf).scatter(-1, finalists, scores * scale)
        return torch.cat([logits, stop * scale], -1)

    def _look_ahead(
        self, encoded: _Encoded, gain: Tensor, step: PolicyStep
    ) -> tuple[Tensor, Tensor]:
        """Guess softly who will fill the remaining places, and what they would cost each user.

        share = min(1, remaining softmax((gain + promise - penalty) / T)), and the penalty is
        conflicts x share. Each round moves the penalty part of the way there, starting from that
        of the step before. Both are [drops, samples, C].
        """
        coldness, pace = self.round_settings()
        value = gain + encoded.promise
        penalty = step.memory.get("penalty", torch.zeros_like(gain))
        for left in reversed(range(ROUNDS)):
            share = (step.remaining * (coldness * (value - penalty)).softmax(-1)).clamp_max(1)
            penalty = torch.lerp(penalty, share @ encoded.conflicts, pace)
            # Gradients through the last round alone are enough, and much cheaper.
            penalty = penalty.detach() if left else penalty
        step.memory["penalty"] = penalty.detach()
        return share, penalty

    def saturation_slope(self) -> Tensor:
        """1 over the most that a pair can cost, in nats."""
        return (3 * self.saturation).exp()

    def round_settings(self) -> tuple[Tensor, Tensor]:
        """1 / T, and the part of the way that the penalty moves in a round."""
        coldness, pace = self.rounds
        return 5 * coldness.exp(), pace.sigmoid()


class _Relation(NamedTuple):
    """Each candidate beside the users chosen so far, [drops, samples, C].

    gain: the exact rise in the weighted sum rate, in nats.   alone: that at the first step.
    costs, loading: the sums of its pair costs, and of the relative growths of its noise.
    """

    gain: Tensor
    alone: Tensor
    costs: Tensor
    loading: Tensor


def _relate(encoded: _Encoded, step: PolicyStep) -> _Relation:
    _, samples, done = step.picks.shape
    memory, system = step.memory, encoded.inputs.system
    if done == 0:
        received, weights = (
            values[:, None].expand(-1, samples, *values.shape[1:]).flatten(0, 1)
            for values in (encoded.inputs.received, encoded.users.weights)
        )
        model = (1.0, system.distortion, system.receiver)
        rates = CandidateRates(received, *model, weights, encoded.inputs.backend)
        memory["set"] = rates.start(step.picks.flatten(0, 1))
        so_far = costs = loading = torch.zeros_like(step.available, dtype=weights.dtype)
    else:
        last, before = step.picks[..., -1:], memory["relation"]
        memory["set"].add(last.flatten(0, 1))
        so_far = memory["totals"].gather(-1, last.clamp_min(0))
        costs = before.costs + take_users(encoded.costs, last[..., 0])
        loading = before.loading + take_users(encoded.loading, last[..., 0])
    totals = memory["totals"] = memory["set"].with_each().view_as(costs)
    gain = ((totals - so_far) * math.log(2)).where(step.available, HOPELESS).clamp_min(HOPELESS)
    memory["relation"] = _Relation(gain, before.alone if done else gain, costs, loading)
    return memory["relation"]
