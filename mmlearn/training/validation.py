"""How a policy does on the validation drops, and the one number that picks a checkpoint."""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.policy.base import Policy
from mmlearn.policy.decoding import act
from mmlearn.policy.inputs import policy_inputs
from mmlearn.training.batches import Batch, rewards_of, weighted_sum_rate
from mmlearn.training.episodes import CellDrops, play
from mmlearn.training.steps import Objective, inputs_in_cell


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


def validate(objective: Objective, policy: Policy, drops: Batch | CellDrops) -> Validated:
    """How the policy does on some drops when it explores nothing."""
    own_reward = objective.reward is not weighted_sum_rate
    if isinstance(drops, Batch):
        inputs = policy_inputs(drops.known, drops.system, objective.csi, policy.needs)
        users = act(policy, inputs).users[:, None]
        reward = float(rewards_of(objective.reward, drops, users).mean())
        if own_reward:
            return Validated(float(weighted_sum_rate(drops, users).mean()), reward, None)
        return Validated(reward, reward, reward)

    cell, scenario = drops.cell(), drops.scenario

    def decide(known: Drops) -> Decision:
        return act(policy, inputs_in_cell(objective, policy, known, cell))

    # An objective that was named picks the checkpoint, whatever the reward.
    by_reward = own_reward and not scenario.names_objective
    if by_reward:
        counted = scenario.counted_slots
        rewards = play(cell, decide, objective.reward, len(counted), counted.start).rewards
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
