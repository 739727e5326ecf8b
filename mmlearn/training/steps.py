"""One step of training: play, reward, and update. There is one for a slot, and one over time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mmlearn.cell.loop import Cell
from mmlearn.core.backend import choose_backend
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError
from mmlearn.policy.base import Policy, not_training
from mmlearn.policy.decoding import Rollout, act, decode, fresh_noise, gumbel
from mmlearn.policy.inputs import PolicyInputs, policy_inputs
from mmlearn.training.batches import Batch, Reward, rewards_of, weighted_sum_rate
from mmlearn.training.episodes import CellDrops, play, present_batch, with_long_run_rewards
from mmlearn.training.evolution import Evolution
from mmlearn.training.losses import EpisodeLoss, Loss, Relaxed, Samples
from mmlearn.training.multipliers import Ledger, Multipliers
from mmlearn.training.settings import TrainerSettings

# Moves the weights down the gradient of one number. A step may call it several times.
Update = Callable[[Tensor], None]
# What a step has to show in TensorBoard, by name.
Figures = dict[str, Tensor]


@dataclass(frozen=True)
class Objective:
    """What a run learns by.

    csi: the name of the knowledge that the policy reads.
    multipliers: the prices of the scenario's constraints.
    """

    loss: Loss
    reward: Reward
    csi: str
    multipliers: Multipliers

    def __post_init__(self) -> None:
        if not isinstance(self.loss, Loss):
            raise InputError(f"loss must be an instance of mmlearn.Loss, not {self.loss!r}")
        if isinstance(self.reward, type) or not callable(self.reward):
            raise InputError(f"reward must be a function of a batch and users, not {self.reward!r}")
        if isinstance(self.loss, Relaxed) and self.reward is not weighted_sum_rate:
            raise InputError("loss=relaxed differentiates the sum rate, and takes no other reward")


def take_step(
    objective: Objective,
    policy: Policy,
    drops: Batch | CellDrops,
    settings: TrainerSettings,
    share_left: float,
    update: Update,
) -> Figures:
    """share_left: the share of the run that is still to come, which scales the entropy bonus."""
    if isinstance(drops, Batch):
        return step_in_one_slot(objective, policy, drops, settings, share_left, update)
    if isinstance(objective.loss, Evolution):
        # No weight has a gradient, but Lightning counts its steps by the optimiser's.
        update(torch.zeros((), requires_grad=True))
        return objective.loss.run.evolve(policy, objective.csi, drops)
    return step_over_time(objective, policy, drops, settings, share_left, update)


def step_in_one_slot(
    objective: Objective,
    policy: Policy,
    batch: Batch,
    settings: TrainerSettings,
    share_left: float,
    update: Update,
) -> Figures:
    """Sample several schedules of each drop, and make the better ones likelier."""

    def noise(options: int) -> Tensor:
        # It belongs to the drop, so a resumed run samples what the first would have.
        return gumbel(batch.known.uniform(settings.samples, batch.system.scheduled, options))

    inputs = policy_inputs(batch.known, batch.system, objective.csi, policy.needs)
    twin: Any = policy.compiled_twin()
    if hasattr(twin, "sample") and choose_backend("auto", inputs.received) == "compiled":
        rollout = twin.sample(inputs, noise)
    else:
        rollout = decode(policy, inputs, noise)
    rewards = rewards_of(objective.reward, batch, rollout.users)
    samples = Samples.of(rollout, rewards)
    figures = _learn_from_samples(objective.loss, [(samples, batch)], share_left, update)
    return figures | {"reward": rewards.mean()}


def step_over_time(
    objective: Objective,
    policy: Policy,
    drops: CellDrops,
    settings: TrainerSettings,
    share_left: float,
    update: Update,
) -> Figures:
    """Play an episode of each drop, reward its slots, and learn from them.

    An `EpisodeLoss` plays each slot in its own way, and is given the whole episode. Any other loss
    compares samples. So each drop is then played `samples` times, and a few random slots are kept
    with their gradients. Each is handed to the loss like a single slot, with its return as reward.
    """
    loss, scenario = objective.loss, drops.scenario
    warm_up, slots = settings.slots_played(scenario)
    learned_slots = []
    if isinstance(loss, EpisodeLoss):
        repeats = loss.plays_of_a_drop()
    else:
        repeats = settings.samples
        learned_slots = torch.randperm(slots)[: settings.learned_slots].tolist()
    cell = drops.counting_every_slot().cell(repeats)
    kept: dict[int, tuple[Rollout, Batch]] = {}

    def decide(known: Drops) -> Decision:
        inputs = inputs_in_cell(objective, policy, known, cell)
        slot = known.slot - warm_up
        if slot < 0:
            with not_training(policy):
                return act(policy, inputs)
        if isinstance(loss, EpisodeLoss):
            return loss.decision_in_episode(policy, inputs)
        if slot not in learned_slots:
            return act(policy, inputs, explore=True)
        with torch.enable_grad():
            rollout = decode(policy, inputs, fresh_noise(inputs))
        # The repeats share the true channel, so the first serves them all.
        kept[slot] = rollout, present_batch(cell, known).rows(len(known) // repeats)
        return rollout.decision()

    # The rollout.
    ledger = Ledger(cell)
    episode = play(cell, decide, objective.reward, slots, warm_up, ledger)

    # The rewards: at their long-run worth, and less the price of the constraints.
    if settings.pays_long_run_worth(scenario) and objective.reward is weighted_sum_rate:
        episode = with_long_run_rewards(episode, cell)
    episode, figures = objective.multipliers.charged(episode, ledger)
    figures["reward"] = episode.rewards.mean()

    # The updates.
    if isinstance(loss, EpisodeLoss):
        for value in _one_for_each_update(loss.learn(policy, episode)):
            update(_checked(loss, value))
        return _mean_curves([episode.curves]) | figures
    returns = episode.returns(settings.discount).repeat_interleave(cell.system.subcarriers, 1)
    by_slot = [
        (Samples.of(rollout, returns[slot].view(repeats, -1).T), batch)
        for slot, (rollout, batch) in kept.items()
    ]
    return _learn_from_samples(loss, by_slot, share_left, update) | figures


class _ReachedAnUpdateError(Exception):
    """Ends a dry step, and carries its loss."""


def dry_step(
    objective: Objective, policy: Policy, drops: Batch | CellDrops, settings: TrainerSettings
) -> Tensor | None:
    """The loss of a step's first update, which is not made. None if the loss asks for none."""

    def stop(loss: Tensor) -> None:
        raise _ReachedAnUpdateError(loss)

    try:
        take_step(objective, policy, drops, settings, 1, stop)
    except _ReachedAnUpdateError as reached:
        return reached.args[0]
    return None


def inputs_in_cell(objective: Objective, policy: Policy, known: Drops, cell: Cell) -> PolicyInputs:
    """What the policy reads of a slot. Beams that follow the users show it all M of them."""
    return policy_inputs(known, cell.scenario.source.seen_system, objective.csi, policy.needs)


def _learn_from_samples(
    loss: Loss, by_slot: Sequence[tuple[Samples, Batch]], share_left: float, update: Update
) -> Figures:
    """Update by the loss's mean over the slots, as often as it asks."""
    entropy = torch.stack([samples.entropy for samples, _ in by_slot]).mean()
    bonus = loss.entropy_bonus * share_left * entropy
    answers = [_one_for_each_update(loss(samples, batch)) for samples, batch in by_slot]
    for done, values in enumerate(zip(*answers, strict=False)):
        mean = torch.stack([_checked(loss, value) for value in values]).mean()
        # The entropy is that of the weights before the first update.
        update(mean if done else mean - bonus)
    return _mean_curves([batch.curves for _, batch in by_slot]) | {"entropy": entropy}


def _mean_curves(by_slot: Sequence[Mapping[str, Any]]) -> Figures:
    """What a loss has left in `curves`, as one number for each name."""
    values: dict[str, list[Tensor]] = {}
    for curves in by_slot:
        for name, value in curves.items():
            values.setdefault(name, []).append(torch.as_tensor(value).detach().float().mean())
    return {name: torch.stack(each).mean() for name, each in values.items()}


def _one_for_each_update(answer: object) -> Iterator[object]:
    """A loss returns one number, or yields several. It works each out after the last update."""
    return answer if isinstance(answer, Iterator) else iter([answer])


def _checked(loss: Loss, value: object) -> Tensor:
    if not isinstance(value, Tensor) or value.ndim or not value.requires_grad:
        raise InputError(
            f"the loss {type(loss).__name__} must return one number, as a tensor that depends on "
            "the policy's weights, or yield one such number for each update"
        )
    return value
