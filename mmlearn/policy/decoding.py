"""Turning a policy's scores into schedules: masking, stopping and sampling."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from mmlearn.core.decisions import Decision
from mmlearn.core.errors import InputError
from mmlearn.phy.tensors import power
from mmlearn.policy.base import DirectPolicy, Policy, PolicyStep
from mmlearn.policy.inputs import PolicyInputs
from mmlearn.search.local_search import pad_last

# Finite, so that probabilities and entropies have gradients.
_BARRED = -1e8
_MARGIN_NOISE_DB = 1.0


class Rollout(NamedTuple):
    """users: [drops, samples, S], padded with -1.   shortlist: the users considered, [drops, C].

    picks: [drops, samples, S], positions in the shortlist, with C for stopping.
    logits: S tensors [drops, samples, C + 1], masked.
    noise: [drops, samples, S, C + 1] as it was added to them, or None.
    inputs: of all K users, with the memory as it was before. encoded: what `encode` returned.
    margins_db, mean_margins_db: [drops, samples, C], with and without noise, if there are any.
    """

    users: Tensor
    shortlist: Tensor
    picks: Tensor
    logits: list[Tensor]
    noise: Tensor | None
    policy: Policy
    inputs: PolicyInputs
    encoded: Any
    margins_db: Tensor | None
    mean_margins_db: Tensor | None

    def decision(self) -> Decision:
        """That of each drop's first sample."""
        margins = self.margins_db
        if margins is not None:
            everyone = margins.new_zeros(self.inputs.users.shape)
            margins = everyone.scatter(1, self.shortlist, margins[:, 0])
        return Decision(self.users[:, 0], margins_db=margins)

    def decision_for(self, users: Tensor) -> Decision:
        """Other users [drops, S], with the policy's margins. Those off its shortlist get 0 dB."""
        is_listed, places = (users[..., None] == self.shortlist[:, None]).to(torch.uint8).max(-1)
        picks = pad_last(places.where(is_listed > 0, -1))[:, None]
        margins = _margins(self.policy, self.encoded, picks, self.shortlist.shape[1])
        return self._replace(users=users[:, None], margins_db=margins).decision()

    def margin_log_likelihood(self) -> Tensor | None:
        """[drops, samples]: -sum (m - mean)^2 / (2 sigma^2) over the users who were picked."""
        if self.margins_db is None or self.mean_margins_db is None:
            return None
        squares = ((self.margins_db - self.mean_margins_db) / _MARGIN_NOISE_DB).square()
        return -nn.functional.pad(squares, (0, 1)).gather(-1, self.picks).sum(-1) / 2


def act(policy: Policy, inputs: PolicyInputs, explore: bool = False) -> Decision:
    """One decision of any policy. With `explore`, picks and margins are sampled."""
    if isinstance(policy, DirectPolicy):
        answer = policy.decide(inputs)
        return answer if isinstance(answer, Decision) else Decision(answer)
    return decode(policy, inputs, fresh_noise(inputs) if explore else None).decision()


def decode(
    policy: Policy,
    inputs: PolicyInputs,
    noise: Callable[[int], Tensor] | None = None,
    like: Rollout | None = None,
) -> Rollout:
    """Take the highest logit at each step, until the policy stops or S users are chosen.

    noise: given C + 1, returns [drops, samples, S, C + 1] to add to the logits. `gumbel` noise
    samples their softmax. With none, each drop is decoded once.
    like: an earlier rollout, whose shortlist, picks and margins are taken again.
    """
    learning = noise is not None and torch.is_grad_enabled()
    before = with_own_memory(inputs) if learning else inputs
    if (kept := policy.shortlist(inputs)) is not None:
        kept = kept if like is None else like.shortlist
        _check_shortlist(policy, kept, inputs)
        inputs = inputs.of_users(kept)
    drops, count = inputs.users.shape
    added = None if noise is None else noise(count + 1)
    samples = 1 if added is None else added.shape[1]
    encoded = policy.encode(inputs)
    available = (power(inputs.received).sum(-1) > 0)[:, None].expand(-1, samples, -1)
    active = torch.ones_like(available[..., :1])
    chosen = inputs.users.new_zeros(drops, samples, 0)
    everyone = torch.arange(count, device=chosen.device)
    memory: dict[str, object] = {}
    logits = []
    for done in range(inputs.system.scheduled):
        step = PolicyStep(chosen, available, inputs.system.scheduled - done - 1, memory)
        logits.append(_masked(policy, policy.score(encoded, step), step, active))
        noisy = logits[-1] if added is None else logits[-1].detach() + added[:, :, done]
        pick = noisy.argmax(-1, keepdim=True) if like is None else like.picks[..., done, None]
        active = pick < count
        available = available & (everyone != pick) & active
        chosen = torch.cat([chosen, pick.where(active, -1)], -1)
    require_no_nan(policy, logits)
    picks = chosen.where(chosen >= 0, count)
    users = nn.functional.pad(inputs.users, (0, 1), value=-1).gather(1, picks.flatten(1))
    margins = means = _margins(policy, encoded, chosen, count)
    if like is not None:
        margins = like.margins_db
    elif means is not None and noise is not None:
        margins = means.detach() + _MARGIN_NOISE_DB * torch.randn_like(means)
    if learning:
        # No gradient passes from one slot to another.
        inputs.known.memory.update(_detached(inputs.known.memory))
    users = users.view_as(picks)
    return Rollout(
        users, inputs.users, picks, logits, added, policy, before, encoded, margins, means
    )


def decode_again(rollout: Rollout) -> Rollout:
    """The same samples, with the logits that the policy gives them now."""
    noise = rollout.noise
    assert noise is not None
    return decode(rollout.policy, with_own_memory(rollout.inputs), lambda _: noise, rollout)


def fresh_noise(inputs: PolicyInputs) -> Callable[[int], Tensor]:
    """For one sample of each row, from torch's generator."""
    shape = (len(inputs.users), 1, inputs.system.scheduled)
    return lambda options: gumbel(torch.rand(*shape, options, device=inputs.users.device))


def gumbel(uniform: Tensor) -> Tensor:
    """Gumbel noise from uniform numbers in [0, 1)."""
    return uniform.clamp(1e-12, 1 - 1e-7).log_().neg_().log_().neg_()


def with_own_memory(inputs: PolicyInputs) -> PolicyInputs:
    known = inputs.known
    return inputs._replace(known=known.with_memory(_detached(known.memory)))


def _detached(memory: dict[Any, Any]) -> dict[Any, Any]:
    """A copy of the containers and of the tensors in them."""
    return tree_map_only(Tensor, lambda values: values.detach().clone(), memory)


def _margins(policy: Policy, encoded: Any, picks: Tensor, count: int) -> Tensor | None:
    margins = policy.link_margins_db(encoded, picks)
    if margins is None:
        return None
    drops, samples, _ = picks.shape
    if getattr(margins, "shape", ()) not in ((drops, samples, count), (drops, 1, count)):
        raise InputError(
            f"{type(policy).__name__}.link_margins_db must return [drops, samples, users], here "
            f"{[drops, samples, count]}"
        )
    return margins.expand(-1, samples, -1)


def _masked(policy: Policy, scores: Tensor, step: PolicyStep, active: Tensor) -> Tensor:
    """Logits [drops, samples, C + 1]. Anyone is better than nobody, and a stop is final."""
    drops, samples, count = step.available.shape
    if not (
        isinstance(scores, Tensor)
        and scores.shape[:2] in ((drops, samples), (drops, 1))
        and scores.shape[2:] in ((count,), (count + 1,))
    ):
        found = list(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
        raise InputError(
            f"{type(policy).__name__}.score must return [drops, samples, users], here "
            f"{[drops, samples, count]}, or one user more for stopping, not {found}"
        )
    may_stop = scores.shape[2] > count and step.picks.shape[2]
    stop = (
        scores[..., count:]
        if may_stop
        else torch.full(active.shape, -math.inf, device=active.device)
    )
    return masked_logits(scores[..., :count], stop, step.available, active if may_stop else None)


def masked_logits(users: Tensor, stop: Tensor, available: Tensor, active: Tensor | None) -> Tensor:
    """The scores of the users and of stopping, joined. active: false after a stop."""
    users = users.where(available, -math.inf).clamp(_BARRED, -_BARRED)
    stop = stop.clamp(_BARRED / 2, -_BARRED)
    return torch.cat([users, stop if active is None else stop.where(active, 0)], -1)


def require_no_nan(policy: Policy, logits: list[Tensor]) -> None:
    if not torch.compiler.is_exporting() and sum(x.detach().sum() for x in logits).isnan():  # type: ignore[union-attr]
        raise InputError(
            f"{type(policy).__name__}.score returned NaN: its weights have diverged, or it divides "
            "by the energy of an all-zero user"
        )


def _check_shortlist(policy: Policy, kept: Tensor, inputs: PolicyInputs) -> None:
    if torch.compiler.is_exporting():
        return
    drops, count = inputs.users.shape
    if not (
        isinstance(kept, Tensor)
        and kept.dtype == torch.int64
        and kept.ndim == 2
        and len(kept) == drops
        and kept.numel()
        and 0 <= kept.min() <= kept.max() < count
        and kept.sort().values.diff().all()
    ):
        raise InputError(
            f"{type(policy).__name__}.shortlist must return int64 [drops, C], with distinct users "
            f"from 0 to {count - 1} in each drop"
        )
