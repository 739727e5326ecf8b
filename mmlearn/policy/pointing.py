"""Pointing at users and at their powers, from a few outputs for each user.

Each option is described by some *terms*, which are exact functions of the rates that it would
give. A network's outputs are the coefficients of those terms, so an option's logit is linear in
them. The terms do not depend on the network, and learning therefore works them out only once.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mmlearn.cell.outcome import by_user
from mmlearn.core.backend import choose_backend, kernels
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.core.system import System
from mmlearn.phy.tensors import from_db, power, take_users, user_mask
from mmlearn.policy.decoding import gumbel
from mmlearn.scheduling.band import bits_a_block
from mmlearn.scheduling.index import present_rate
from mmlearn.scheduling.powers import RatesAtAnyPower, headroom_db_of
from mmlearn.search.candidates import CandidateRates

# The levels of power, below a user's maximum. Trained weights depend on them and on the terms.
_LEVELS_DB = (0, -2, -4, -7, -10, -14, -20)
_RATE_TERMS = 4
# The coefficients of a candidate, of a user who was picked before it, and of a sender's level.
_OUTPUTS = (2 + _RATE_TERMS, _RATE_TERMS, 3 + _RATE_TERMS)
# Adam moves an output slowly, and a sure choice takes logits of about 10.
_GAIN = 3
# So that an untrained network seldom stops, and so meets full sets.
_FIRST_SCORE = 2
_BARRED = -1e8
_OF_QUEUES = ("backlog", "oldest_bits", "slots_left")


def output_count(powers: bool) -> int:
    return sum(_OUTPUTS if powers else _OUTPUTS[:2])


class Pointed(NamedTuple):
    """The options of one slot and the choices among them. Each tensor starts with the drops.

    users: [S], the picks, with -1 after a stop. open: bool [S, K], who could be picked at a step.
    own: [S, K, terms], of each candidate at each step.
    kept: [S, K, S - 1, terms], by how much it would change the terms of each earlier pick.
    options: [S, levels, terms], of each sender's levels. levels: [S], those that were taken.
    Without powers, the last two have no entries.
    """

    users: Tensor
    open: Tensor
    own: Tensor
    kept: Tensor
    options: Tensor
    levels: Tensor

    def log_probabilities(self, outputs: Tensor) -> Tensor:
        """[drops, choices]: of each pick and each level, under outputs [drops, K, outputs].

        A choice that was not there to make has the probability 1.
        """
        of_own, of_kept, of_level = _coefficients(outputs)
        earlier = take_users(of_kept, self.users[:, :-1])
        logits = _logits(self.own, self.kept, self.open, of_own, earlier)
        picks = self.users.where(self.users >= 0, logits.shape[-1] - 1)
        chosen = logits.log_softmax(-1).gather(-1, picks[..., None])[..., 0]
        if not self.levels.numel():
            return chosen
        by_level = _level_logits(self.options, take_users(of_level, self.users)).log_softmax(-1)
        levels = by_level.gather(-1, self.levels[..., None])[..., 0] * (self.users >= 0)
        return torch.cat([chosen, levels], -1)


@torch.no_grad()
def point(
    outputs: Tensor,
    drops: Drops,
    system: System,
    powers: bool,
    explore: bool,
    carried: float,
    backend: str = "auto",
) -> tuple[Decision, Pointed | None]:
    """Pick one user after another, and then their powers.

    outputs: [drops, K, outputs]. carried: about how much of a rate will carry data.
    explore: draw each choice, and return what learning needs of it.
    """
    noise = None
    if explore:
        # At each step, there is one number for each user and one for stopping.
        of_a_step = outputs.new_empty(len(outputs), system.users + 1)
        steps = [torch.rand_like(of_a_step) for _ in range(system.scheduled)]
        noise = gumbel(torch.stack(steps, 1))
    compiled = choose_backend(backend, drops.channel) == "compiled"
    pick = _picks_by_kernel if compiled else _picks_on_torch
    users, is_open, own, kept = pick(outputs, drops, system, carried, noise)
    if not (powers or explore):
        return Decision(users), None
    decision, options, levels = Decision(users), own[:, :0, 0], users[:, :0]
    if powers:
        terms = _RateTerms(drops, system, carried)
        level_db = outputs.new_tensor(_LEVELS_DB)
        change_db = level_db + headroom_db_of(drops, users)[..., None]
        options = _level_terms(terms, drops, system, users, level_db, change_db)
        logits = _level_logits(options, take_users(_coefficients(outputs)[2], users))
        levels = (logits + gumbel(torch.rand_like(logits)) if explore else logits).argmax(-1)
        taken_db = change_db.gather(-1, levels[..., None])[..., 0] * (users >= 0)
        decision = Decision(users, power_db=by_user(users, taken_db, 0 * outputs[..., 0]))
    return decision, Pointed(users, is_open, own, kept, options, levels) if explore else None


class _RateTerms:
    """What a rate r means for a user, in four numbers.

    They are log(r / its rate alone), r / 4, whether r finishes its oldest packet, and whether r
    would do so in the slots that are left. Without a packet or a deadline, the last two are 0.
    """

    def __init__(self, drops: Drops, system: System, carried: float) -> None:
        alone = present_rate(drops, system).clamp_min(0.1)
        to_finish = in_time = torch.full_like(alone, math.inf)
        if "backlog" in drops:
            needed = drops.oldest_bits / bits_a_block(system, carried)
            to_finish = needed.where(drops.backlog > 0, math.inf)
        if "slots_left" in drops:
            in_time = to_finish / (drops.slots_left.clamp_min(1) * system.subcarriers)
        self.of_everyone = torch.stack([alone, to_finish, in_time], -1)

    @staticmethod
    def at(rates: Tensor, marks: Tensor) -> Tensor:
        """[..., 4], of rates [...] and their users' rows [..., 3] of `of_everyone`."""
        alone, to_finish, in_time = marks.unbind(-1)
        share = (rates / alone.clamp_min(0.1)).clamp_min(0.02).log()
        return torch.stack([3 * share, rates / 4, rates >= to_finish, rates >= in_time], -1)


def _picks_by_kernel(
    outputs: Tensor, drops: Drops, system: System, carried: float, noise: Tensor | None
) -> tuple[Tensor, ...]:
    rows, count, places = len(outputs), system.users, system.scheduled
    steps = (rows, 0 if noise is None else places, count)
    answers = (
        np.empty((rows, places), np.int64),
        np.zeros(steps, bool),
        np.zeros((*steps, _OUTPUTS[0]), np.float32),
        np.zeros((*steps, places - 1, _RATE_TERMS), np.float32),
    )
    absent = np.empty((rows, 0), np.float32)
    kernels("pointing").point_at_users(
        *(drops.channel, system.snr, system.distortion, system.receiver != "zf"),
        _GAIN * outputs.numpy(force=True),
        *(getattr(drops, name) if name in drops else absent for name in _OF_QUEUES),
        *(bits_a_block(system, carried), system.subcarriers),
        np.empty((rows, places, 0), np.float32) if noise is None else noise,
        *answers,
    )
    return tuple(map(torch.from_numpy, answers))


def _picks_on_torch(
    outputs: Tensor, drops: Drops, system: System, carried: float, noise: Tensor | None
) -> tuple[Tensor, ...]:
    """The first four of `Pointed`. noise: [drops, S, K + 1], or None for the likeliest picks."""
    of_own, of_kept, _ = _coefficients(outputs)
    places, count, terms = system.scheduled, system.users, _RateTerms(drops, system, carried)
    rates = CandidateRates(
        drops.channel, system.snr, system.distortion, system.receiver, None, "torch"
    )
    is_open = power(drops.channel).sum(-1) > 0
    if "backlog" in drops:
        is_open = is_open & (drops.backlog > 0)
    users = torch.zeros(outputs.shape[0], 0, dtype=torch.int64, device=drops.device)
    present, steps = of_kept[:, :0], []
    for step in range(places):
        with_each = rates.user_rates_with_each_added(users)
        by_rate = terms.at(with_each[..., -1], terms.of_everyone)
        others = terms.at(with_each[..., :-1], take_users(terms.of_everyone, users)[:, None])
        own = pad(pad(by_rate, (1, 0), value=step / places), (1, 0), value=1)[:, None]
        kept = pad(others - present[:, None], (0, 0, 0, places - 1 - step))[:, None]
        steps.append((is_open[:, None], own, kept))

        earlier = pad(take_users(of_kept, users), (0, 0, 0, places - 1 - step))
        logits = _logits(own, kept, is_open[:, None], of_own, earlier)[:, 0]
        pick = _pick(logits, None if noise is None else noise[:, step])
        present = take_users(torch.cat([others, by_rate[:, :, None]], 2).flatten(2), pick)
        present = present.view(-1, step + 1, _RATE_TERMS)
        users = torch.cat([users, pick], 1)
        is_open = is_open & ~user_mask(pick, count) & (pick >= 0)
    return users, *(torch.cat(each, 1) for each in zip(*steps, strict=True))


def _pick(logits: Tensor, noise: Tensor | None) -> Tensor:
    """[drops, 1], with -1 for a stop, from logits [drops, K + 1]."""
    count = logits.shape[-1] - 1
    if noise is not None:
        pick = (logits + noise).argmax(-1)
        return pick.where(pick < count, -1)[:, None]
    # Several good users share their probability. The likeliest single option could then be a
    # stop that training seldom drew, so it stops only if that is likelier than going on.
    goes_on = logits[:, :count].logsumexp(-1) > logits[:, count]
    return logits[:, :count].argmax(-1).where(goes_on, -1)[:, None]


def _coefficients(outputs: Tensor) -> tuple[Tensor, ...]:
    """Those of a candidate, of an earlier pick, and of a level. The last may be empty."""
    return (_GAIN * outputs).tensor_split([_OUTPUTS[0], sum(_OUTPUTS[:2])], -1)


def _logits(own: Tensor, kept: Tensor, is_open: Tensor, of_own: Tensor, earlier: Tensor) -> Tensor:
    """[drops, steps, K + 1]. The last is 0, for stopping. earlier: [drops, S - 1, terms]."""
    by_others = (kept.flatten(3) * earlier.flatten(1)[:, None, None]).sum(-1)
    scores = (own * of_own[:, None]).sum(-1) + by_others + _FIRST_SCORE
    return pad(scores.where(is_open, _BARRED), (0, 1))


def _level_terms(
    terms: _RateTerms,
    drops: Drops,
    system: System,
    users: Tensor,
    level_db: Tensor,
    change_db: Tensor,
) -> Tensor:
    """[drops, S, levels, terms], each while the other senders stay as they are.

    They are the power, its logarithm, the others' summed log shares, and the sender's own terms.
    """
    present = (users >= 0).to(level_db)
    at_any_power = RatesAtAnyPower(drops, system, users)
    rates = at_any_power.with_one_changed(present, from_db(change_db))
    everyone = terms.at(rates, take_users(terms.of_everyone, users)[:, None, None])
    everyone = everyone * present[:, None, None, :, None]
    own = everyone.diagonal(0, 1, 3).permute(0, 3, 1, 2)
    others = everyone[..., 0].sum(-1) - own[..., 0]
    of_power = torch.stack([2 * from_db(level_db), level_db / 10], -1)
    return torch.cat([of_power.expand(*others.shape, -1), others[..., None], own], -1)


def _level_logits(options: Tensor, coefficients: Tensor) -> Tensor:
    return (options * coefficients[:, :, None]).sum(-1)
