"""From a policy and some drops to the losses of one step, and to the validation figures."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

import torch
from torch import Tensor

from mmlearn.cell.loop import Cell
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError
from mmlearn.policy.base import Policy, not_training
from mmlearn.policy.decoding import act, decode, fresh_noise, gumbel
from mmlearn.policy.inputs import PolicyInputs, policy_inputs
from mmlearn.training.batches import Batch, Reward, rewards_of, weighted_sum_rate
from mmlearn.training.episodes import CellDrops, Episode, play, present_batch, with_long_run_rewards
from mmlearn.training.losses import EpisodeLoss, Loss, Relaxed, Samples
from mmlearn.training.multipliers import Ledger, Multipliers
from mmlearn.training.settings import TrainerSettings


class Lesson(NamedTuple):
    """One step. Each of `losses` is one update, and is worked out after the one before it.

    rewards_differ: a bool, whether any of the rewards that a loss can compare were unequal.
    """

    losses: Iterator[Tensor]
    figures: dict[str, Tensor]
    rewards_differ: Tensor


class Validated(NamedTuple):
    """The result at one validation point.

    value: the scenario's objective. merit: what picks the checkpoint, of which more is better.
    gain: that as a positive number which compares across points, where there is one.
    constrained: the value of each metric that has a limit.
    """

    value: float
    merit: float
    gain: float | None
    constrained: Mapping[str, float] = MappingProxyType({})


def overall_score(points: Sequence[Validated]) -> float:
    """The geometric mean of the gains, so that each point counts alike; or else the mean merit.

    A point has no value if none of its drops had a packet, and is then left out.
    """
    points = [point for point in points if not math.isnan(point.merit)]
    if not points:
        return math.nan
    gains = [point.gain for point in points if point.gain is not None]
    if len(gains) < len(points):
        return sum(point.merit for point in points) / len(points)
    return math.exp(sum(math.log(max(gain, 1e-30)) for gain in gains) / len(gains))


def seed_torch(seed: int, device: torch.device) -> None:
    """Dropout and exploring use torch's global generators, which `fitting.fit` puts back."""
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        torch.get_device_module(device).manual_seed(seed)


def _differ(rewards: Tensor, axis: int) -> Tensor:
    """Along that axis. A lone reward has nothing to equal, and gets the benefit of the doubt."""
    if rewards.shape[axis] == 1:
        rewards, axis = rewards.flatten(), 0
    return (rewards.amax(axis) > rewards.amin(axis)).any() | (rewards.numel() == 1)


@dataclass(frozen=True)
class Objective:
    """csi: the name of the knowledge that the policy reads."""

    loss: Loss
    reward: Reward
    csi: str
    multipliers: Multipliers = field(default_factory=lambda: Multipliers(()))

    def __post_init__(self) -> None:
        if not isinstance(self.loss, Loss):
            raise InputError(f"loss must be an instance of mmlearn.Loss, not {self.loss!r}")
        if isinstance(self.reward, type) or not callable(self.reward):
            raise InputError(f"reward must be a function of a batch and users, not {self.reward!r}")
        if isinstance(self.loss, Relaxed) and self.reward is not weighted_sum_rate:
            raise InputError("loss=relaxed differentiates the sum rate, and takes no other reward")

    def lesson(
        self, policy: Policy, drops: Batch | CellDrops, settings: TrainerSettings, left: float = 1
    ) -> Lesson:
        """left: the share of the run that is still to come, which scales the entropy bonus."""
        figures: dict[str, Tensor] = {}
        if isinstance(drops, Batch):
            parts = [(self.sample(policy, drops, settings.samples), drops)]
            reward = parts[0][0].reward
            differ = _differ(reward, axis=1)
        elif isinstance(self.loss, EpisodeLoss):
            explore = partial(self.loss.decision_in_episode, policy)
            episode, figures = self._play(policy, drops, 1, lambda x, *_: explore(x), settings)
            losses = self._checked(self.loss.learn(policy, episode))
            figures["reward"] = episode.rewards.mean()
            return Lesson(losses, figures, _differ(episode.rewards, 1))
        else:
            parts, reward, figures = self._sample_over_time(policy, drops, settings)
            differ = _differ(reward.unflatten(1, (settings.samples, -1)), axis=1)
        entropy = torch.stack([samples.entropy for samples, _ in parts]).mean()
        losses = self._updates(parts, self.loss.entropy_bonus * left * entropy)
        return Lesson(losses, figures | {"reward": reward.mean(), "entropy": entropy}, differ)

    def sample(self, policy: Policy, batch: Batch, count: int) -> Samples:
        def noise(options: int) -> Tensor:
            # It belongs to the drop, so a resumed run samples what the first would have.
            return gumbel(batch.known.uniform(count, batch.system.scheduled, options))

        inputs = policy_inputs(batch.known, batch.system, self.csi, policy.needs)
        rollout = decode(policy, inputs, noise)
        return Samples.of(rollout, rewards_of(self.reward, batch, rollout.users))

    def losses_of(self, samples: Samples, batch: Batch) -> Iterator[Tensor]:
        return self._checked(self.loss(samples, batch))

    def validate(self, policy: Policy, drops: Batch | CellDrops) -> Validated:
        """How the policy does on some drops when it explores nothing."""
        own_reward = self.reward is not weighted_sum_rate
        if isinstance(drops, Batch):
            inputs = policy_inputs(drops.known, drops.system, self.csi, policy.needs)
            users = act(policy, inputs).users[:, None]
            reward = float(rewards_of(self.reward, drops, users).mean())
            if own_reward:
                return Validated(float(weighted_sum_rate(drops, users).mean()), reward, None)
            return Validated(reward, reward, reward)

        cell, scenario = drops.cell(), drops.scenario

        def decide(known: Drops) -> Decision:
            return act(policy, self._inputs(policy, known, cell))

        # An objective that was named picks the checkpoint, whatever the reward.
        by_reward = own_reward and not scenario.names_objective
        if by_reward:
            counted = scenario.counted_slots
            rewards = play(cell, decide, self.reward, len(counted), counted.start).rewards
        else:
            known = cell.reset()
            while not cell.done:
                known, _ = cell.step(decide(known))
        metric, figures = scenario.objective_metric, cell.overall_figures()
        value = float(figures[metric.name])
        constrained = {name: float(figures[name]) for name in scenario.constraints}
        if by_reward:
            merit, gain = float(rewards.mean()), None
        else:
            merit, gain = metric.merit(value), metric.as_gain(value, cell.system.users)
        return Validated(value, merit, gain, constrained)

    def _inputs(self, policy: Policy, known: Drops, cell: Cell) -> PolicyInputs:
        return policy_inputs(known, cell.scenario.source.seen_system, self.csi, policy.needs)

    def _play(
        self,
        policy: Policy,
        drops: CellDrops,
        repeats: int,
        explore: Callable[[PolicyInputs, Drops, Cell], Decision],
        settings: TrainerSettings,
    ) -> tuple[Episode, dict[str, Tensor]]:
        """An episode whose rewards hold the constraints' terms, and their figures to log.

        explore: decides a slot, given the policy's inputs, all that is known, and the cell.
        """
        warm_up, slots = settings.slots_played(drops.scenario)
        cell = drops.counting_every_slot().cell(repeats)

        def decide(known: Drops) -> Decision:
            inputs = self._inputs(policy, known, cell)
            if known.slot >= warm_up:
                return explore(inputs, known, cell)
            with not_training(policy):
                return act(policy, inputs)

        ledger = Ledger(cell)
        episode = play(cell, decide, self.reward, slots, warm_up, ledger)
        if settings.pays_long_run_worth(drops.scenario) and self.reward is weighted_sum_rate:
            episode = with_long_run_rewards(episode, cell)
        return self.multipliers.charged(episode, ledger)

    def _sample_over_time(
        self, policy: Policy, drops: CellDrops, settings: TrainerSettings
    ) -> tuple[list[tuple[Samples, Batch]], Tensor, dict[str, Tensor]]:
        """Play each drop `samples` times. A few slots keep their gradients, and earn the return."""
        warm_up, slots = settings.slots_played(drops.scenario)
        chosen = torch.randperm(slots)[: settings.learned_slots].tolist()
        kept = {}

        def explore(inputs: PolicyInputs, known: Drops, cell: Cell) -> Decision:
            slot = known.slot - warm_up
            if slot not in chosen:
                return act(policy, inputs, explore=True)
            with torch.enable_grad():
                rollout = decode(policy, inputs, fresh_noise(inputs))
            # The repeats share the true channel, so the first serves them all.
            first = present_batch(cell, known).rows(len(known) // settings.samples)
            kept[slot] = rollout, first
            return rollout.decision()

        episode, figures = self._play(policy, drops, settings.samples, explore, settings)
        subcarriers = drops.scenario.source.system.subcarriers
        returns = episode.returns(settings.discount).repeat_interleave(subcarriers, 1)
        parts = [
            (Samples.of(rollout, returns[slot].view(settings.samples, -1).T), batch)
            for slot, (rollout, batch) in kept.items()
        ]
        return parts, episode.rewards, figures

    def _updates(self, parts: Sequence[tuple[Samples, Batch]], bonus: Tensor) -> Iterator[Tensor]:
        """Each update takes the mean over the slots. The entropy bonus joins the first."""
        by_update = zip(*(self.losses_of(*part) for part in parts), strict=False)
        for done, losses in enumerate(by_update):
            yield torch.stack(losses).mean() - (0 if done else bonus)

    def _checked(self, answer: object) -> Iterator[Tensor]:
        for loss in answer if isinstance(answer, Iterator) else [answer]:
            if not isinstance(loss, Tensor) or loss.ndim or not loss.requires_grad:
                raise InputError(
                    f"the loss {type(self.loss).__name__} must return one number, as a tensor that "
                    "depends on the policy's weights, or yield one such number for each update"
                )
            yield loss
