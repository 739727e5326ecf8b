"""The pointer network: exact marginal rates, corrected by a look ahead."""

import copy
import math
from dataclasses import replace
from itertools import repeat
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mmlearn.core.errors import require_boolean, require_integer
from mmlearn.core.parts import overrides
from mmlearn.phy.tensors import take_users
from mmlearn.policy.base import Policy, PolicyStep
from mmlearn.policy.inputs import (
    HINTS,
    USER_FEATURES,
    PolicyInputs,
    Users,
    costs_of,
    describe_users,
    features_of,
    pair_overlaps,
)
from mmlearn.policy.networks.pointer_twin import CompiledPointer, Relation, Steps
from mmlearn.search.candidates import (
    USUAL_SHORTLIST,
    CandidateRates,
    shortlist_size,
    varied_shortlist,
)

_HEADS = 4
_HEAD_WIDTH = 4
ROUNDS = 3
# The users with the best prospects at a step, who alone go through the last layers.
FINALISTS = 16
STEP_FEATURES, PROGRESS_FEATURES = 8, 4
# The gaps between good candidates are a few hundredths of a nat.
SHARPNESS = 20.0
# A gain in nats that no score makes up for.
HOPELESS = -50.0


class Dense(nn.Module):
    """A linear layer along the first axis, which makes it one large matrix product.

    Its weights start with variance gain^2 / inputs, drawn from `generator` and not the global RNG.
    """

    def __init__(
        self, inputs: int, outputs: int, generator: torch.Generator, gain: float = 1.0
    ) -> None:
        super().__init__()
        normal = torch.randn(outputs, inputs, generator=generator)
        self.weight = nn.Parameter(normal * gain / inputs**0.5)
        self.bias = nn.Parameter(torch.zeros(outputs, 1))

    def forward(self, values: Tensor) -> Tensor:
        """[inputs, ...] to [outputs, ...]."""
        product = torch.addmm(self.bias, self.weight, values.flatten(1))
        return product.unflatten(1, values.shape[1:])

    def along_last(self, values: Tensor) -> Tensor:
        """[..., inputs] to [..., outputs]."""
        return (values @ self.weight.T).add_(self.bias[:, 0])


def compressed(values: Tensor) -> Tensor:
    """ln(1 + 8 x) for x in [0, 20]. Good candidates differ near zero, where this keeps detail."""
    return torch.log1p(8 * values.clamp(0, 20))


def progress_features(done: int, remaining: int, rf_chains: int) -> list[float]:
    """How far a decoding is. `remaining` counts the places after this one."""
    left = min(remaining, 15)
    return [left / 8, 1 / (1 + left), 3 * remaining / rf_chains, 3 * done / rf_chains]


class Encoder(nn.Module):
    """Each user attends to the users that share its beams, and to the drop as a whole.

    It gives one embedding for each user, whatever their order, in a time that is linear in K.
    In head h, user k gives user j the weight exp(key_jh) p_k . p_j, where p is the power profile
    over the beams. That factors through the beams, so no [K, K] matrix is formed. It tells a user
    which good rivals it would crowd out, and a greedy choice cannot see that.
    """

    def __init__(self, width: int, attention: bool, generator: torch.Generator) -> None:
        super().__init__()
        self.attention = attention
        self.embed = Dense(USER_FEATURES, width, generator)
        self.output = Dense(width, width, generator)
        if attention:
            self.keys_and_values = Dense(width, _HEADS * _HEAD_WIDTH, generator)
            self.from_neighbours = Dense(_HEADS * _HEAD_WIDTH, width, generator, 0.5)
            self.from_everyone = Dense(_HEADS * _HEAD_WIDTH, width, generator, 0.5)

    def forward(self, features: dict[str, Tensor], profiles: Tensor) -> Tensor:
        """[width, drops, C], from `user_features` and profiles [drops, C, N]."""
        hidden = self.embed(torch.stack(list(features.values()))).relu()
        if self.attention:
            hidden = self._attend(hidden, profiles).add_(hidden).relu_()
        return self.output(hidden)

    def ignore_hints(self) -> None:
        """The hints mean something else under each kind of CSI, so a new kind starts afresh."""
        self.embed.weight.data[:, -HINTS:] = 0

    def _attend(self, hidden: Tensor, profiles: Tensor) -> Tensor:
        beams = profiles.shape[-1]
        keys, values = self.keys_and_values(hidden).tensor_split([_HEADS])
        weights = keys.softmax(-1)
        # The weights travel with the values, and their sum normalises the result.
        sent = torch.cat([weights, (weights * values.unflatten(0, (-1, _HEADS))).flatten(0, 1)])
        gathered = (sent.transpose(0, 1) @ profiles @ profiles.mT).transpose(0, 1).contiguous()
        crowding = gathered[:_HEADS] * beams + 0.1
        averages = gathered[_HEADS:].unflatten(0, (-1, _HEADS)) * (beams / crowding)
        neighbours = self.from_neighbours(torch.cat([crowding.log(), averages.flatten(0, 1)]))
        return neighbours + self.from_everyone(sent.sum(-1, keepdim=True))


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
    """The pointer for one slot. No parameter depends on K, N or S, or on the order of the users.

    At each step it scores the users of a shortlist by

        gain + trust x (promise - penalty) + correction,

    where the gain is the exact rise in the sum rate, and the penalty is a hand-written estimate of
    what a user would cost the picks still to come. The rest is learned. Untrained, the trust is 1
    and the promise and the correction are 0. It stops when no user adds to the sum rate.

    attention: whether each user's embedding looks at the users who share its beams.
    look_ahead: whether there is a penalty. Without it, the untrained network is greedy.

    For example:

        untrained = mmlearn.Pointer(network=mmlearn.PointerNetwork(look_ahead=False))
    """

    learning_rate = 0.007
    named_in_results = False

    def __init__(
        self, width: int = 32, attention: bool = True, seed: int = 0, look_ahead: bool = True
    ) -> None:
        require_integer("policy.width", width, 2)
        require_boolean("policy.attention", attention)
        require_boolean("policy.look_ahead", look_ahead)
        super().__init__()
        self.rounds_of_looking = ROUNDS if look_ahead else 0
        generator = torch.Generator().manual_seed(seed)
        self.shortlist_length_asked = USUAL_SHORTLIST
        self.encoder = Encoder(width, attention, generator)
        self.per_user = Dense(width, 2, generator, 0.0)
        self.saturation = nn.Parameter(torch.zeros(()))
        self.rounds = nn.Parameter(torch.zeros(2))
        self.from_step = Dense(STEP_FEATURES, width, generator)
        self.from_progress = Dense(PROGRESS_FEATURES, width, generator)
        self.hidden = Dense(width, width // 2, generator)
        self.correction = Dense(width // 2, 1, generator, 0.0)
        self.per_step = Dense(1 + PROGRESS_FEATURES, 3, generator, 0.0)
        # The first output is the trust.
        nn.init.ones_(self.per_step.bias[0])

    def ignore_hints(self) -> None:
        self.encoder.ignore_hints()

    def with_shortlist_length(self, length: int) -> Policy | None:
        if overrides(self, "shortlist"):
            return None
        # The copy shares the parameters.
        changed = copy.copy(self)
        changed.shortlist_length_asked = length
        return changed

    def runs_on_kernels(self) -> bool:
        """The kernel would run neither a subclass's methods, nor those assigned to an instance."""
        methods = ("shortlist", "encode", "score", "link_margins_db")
        return type(self) is PointerNetwork and self.__dict__.keys().isdisjoint(methods)

    def compiled_twin(self) -> CompiledPointer | None:
        return CompiledPointer(self) if self.runs_on_kernels() else None

    def shortlist(self, inputs: PolicyInputs) -> Tensor:
        inputs = _as_if_alone(inputs)
        system = inputs.system
        size = shortlist_size(system, self.shortlist_length_asked)
        return varied_shortlist(
            inputs.received, system.distortion, system.scheduled, size, inputs.weights
        )

    def encode(self, inputs: PolicyInputs) -> _Encoded:
        seen = _as_if_alone(inputs)
        users = describe_users(seen)
        embeddings = self.encoder(features_of(users, seen), users.profiles)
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
        before = step.memory.get("penalty", torch.zeros_like(relation.gain))
        done, rounds = step.picks.shape[2], self.rounds_of_looking
        steps = Steps(step.available, [done], [step.remaining], before, rounds)
        logits, step.memory["penalty"] = self.score_steps(encoded, relation, steps)
        return logits

    def score_steps(
        self, encoded: _Encoded, relation: Relation, steps: Steps
    ) -> tuple[Tensor, Tensor]:
        """`score`, for samples that may be at different steps. It also returns their penalties."""
        best, system = relation.gain.amax(-1, keepdim=True), encoded.inputs.system
        by_sample = map(progress_features, steps.done, steps.remaining, repeat(system.rf_chains))
        progress = best.new_tensor(list(by_sample)).T[:, None, :, None]
        context = torch.cat([best.clamp(-3, 9)[None] / 3, progress.expand(-1, *best.shape)])
        trust, threshold, sharpness = self.per_step(context)
        share, penalty = self._look_ahead(encoded, relation.gain, steps)
        kept_penalty = penalty.detach()
        prospect = relation.gain + trust * (encoded.promise - penalty)
        ranked = prospect.detach().where(steps.available, -math.inf)
        finalists = ranked.topk(min(FINALISTS, ranked.shape[-1])).indices
        if steps.picked is not None:
            # In a tie for the last place, the kernel may have had another finalist.
            is_there = (finalists == steps.picked).any(-1, keepdim=True) | (steps.picked < 0)
            finalists[..., -1:] = finalists[..., -1:].where(is_there, steps.picked)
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
        # The embeddings are taken a row at a time, so these layers work along the last axis.
        hidden = self.from_step.along_last(torch.stack(list(features.values())).movedim(0, -1))
        hidden += self.from_progress(progress).movedim(0, -1)
        hidden += take_users(encoded.embeddings, finalists)
        narrow = self.hidden.along_last(hidden.relu_()).relu_()
        scores = prospect + self.correction.along_last(narrow)[..., 0] / 4
        # Stopping wins just when no gain reaches the threshold.
        stop = scores.amax(-1, keepdim=True) + (encoded.threshold + threshold / 4 - best)
        scale = SHARPNESS * sharpness.clamp(-3, 2).exp()
        logits = torch.full_like(ranked, -math.inf).scatter(-1, finalists, scores * scale)
        return torch.cat([logits, stop * scale], -1), kept_penalty

    def _look_ahead(self, encoded: _Encoded, gain: Tensor, steps: Steps) -> tuple[Tensor, Tensor]:
        """Guess softly who will fill the remaining places, and what they would cost each user.

        share = min(1, remaining softmax((gain + promise - penalty) / T)), and the penalty is
        conflicts x share. Each round moves the penalty part of the way there, starting from that
        of the step before. Both are [drops, samples, C].
        """
        coldness, pace = self.round_settings()
        value, remaining = gain + encoded.promise, gain.new_tensor(steps.remaining)[:, None]
        share, penalty = torch.zeros_like(gain), steps.penalty
        for left in reversed(range(steps.rounds)):
            share = (remaining * (coldness * (value - penalty)).softmax(-1)).clamp_max(1)
            penalty = torch.lerp(penalty, share @ encoded.conflicts, pace)
            # Gradients through the last round alone are enough, and much cheaper.
            penalty = penalty.detach() if left else penalty
        return share, penalty

    def saturation_slope(self) -> Tensor:
        """1 over the most that a pair can cost, in nats."""
        return (3 * self.saturation).exp()

    def round_settings(self) -> tuple[Tensor, Tensor]:
        """1 / T, and the part of the way that the penalty moves in a round."""
        coldness, pace = self.rounds
        return 5 * coldness.exp(), pace.sigmoid()


def _as_if_alone(inputs: PolicyInputs) -> PolicyInputs:
    """A subcarrier of a band, as the like problem of the kind that the network was trained on.

    There a user's own load hardly matters, and the others' acts as noise. So the shortlist and the
    features are those of exact ADCs at a lower SNR. Only the gains count the band exactly.
    """
    if inputs.band is None:
        return inputs
    noise = (1 + inputs.band.values[:, 0].mean(1)) / (1 - inputs.system.distortion)
    received = inputs.received * noise.rsqrt()[:, None, None]
    return inputs._replace(received=received, system=replace(inputs.system, bits=math.inf))


def _relate(encoded: _Encoded, step: PolicyStep) -> Relation:
    _, samples, done = step.picks.shape
    memory, system = step.memory, encoded.inputs.system
    if done == 0:
        received, weights = (
            values[:, None].expand(-1, samples, *values.shape[1:]).flatten(0, 1)
            for values in (encoded.inputs.received, encoded.users.weights)
        )
        model = (1.0, system.distortion, system.receiver)
        rates = CandidateRates(received, *model, weights, encoded.inputs.backend)
        if (band := encoded.inputs.band) is not None:
            background, price = band.values.repeat_interleave(samples, 0).unbind(1)
            # The weights here are scaled, and so is a price.
            scale = weights.sum(1) / encoded.inputs.weights.sum(1).repeat_interleave(samples)
            rates = rates.in_a_band(background, price * scale[:, None], band.subcarriers)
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
    memory["relation"] = Relation(gain, before.alone if done else gain, costs, loading)
    return memory["relation"]
