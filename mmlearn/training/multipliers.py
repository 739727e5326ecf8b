"""Training within constraints: each has a price in the reward, which is learned."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mmlearn.cell.constraints import Constraint
from mmlearn.cell.loop import Cell
from mmlearn.training.episodes import Episode

# In a step, log(factor) moves by `_RATE` times the excess, which counts up to `_MOST_EXCESS`.
_RATE, _MOST_EXCESS = 0.4, 0.2
# These bounds let the price come back within a short run.
_LOG_FACTORS = (-8, 2)
# Where the factor starts if the untrained policy meets the limit. At the full price, a limit on
# energy can teach a policy to send nothing, and it does not explore its way back from that.
_LOG_FACTOR_IF_MET = -1.5
# The share of the running level that a step keeps.
_KEPT = 0.85
# Shares of the run. An untrained policy misses a limit at any price, so the price waits for the
# first. Until the second, the policy improves so fast that the running level's lag would pass for
# a bias.
_PRICED_FROM, _CALIBRATED_FROM = 0.2, 0.4


class Ledger:
    """The constrained metrics of a cell that is being played. Call it after reset and each slot."""

    def __init__(self, cell: Cell) -> None:
        self._cell, self.constraints = cell, cell.scenario.constrained_metrics
        self._values: list[Tensor] = []

    def __call__(self) -> None:
        if self.constraints:
            values = [self._cell.metric_so_far(c.metric.name)[0] for c in self.constraints]
            self._values.append(torch.stack(values))

    def rises(self, slots: int) -> Tensor:
        """[constraints, slots, drops]: in each of the last slots, times the slots of a drop."""
        return torch.stack(self._values[-slots - 1 :], 1).diff(dim=1) * self._cell.scenario.slots

    def levels(self, slots: int) -> Tensor:
        """[constraints]: where each mean would end, if a whole drop went like the last slots."""
        return self._values[0].mean(1) + self.rises(slots).mean((1, 2))


class Multipliers(nn.Module):
    """The Lagrange multipliers m of the reward r + sum_i m_i g_i.

    g_i is the rise of metric i in the slot, signed so that more is better. m_i is a learned factor
    times |mean r| / |limit_i|, so it suits any units. The factor grows while the policy misses the
    limit, and shrinks while there is room.

    Exploring and short episodes give other levels than the policy has when it is used. A validation
    measures that bias, which is then taken off.
    """

    log_factors: Tensor
    running_levels: Tensor
    biases: Tensor

    def __init__(self, constraints: Sequence[Constraint]) -> None:
        super().__init__()
        self._constraints = constraints
        for name in ("log_factors", "running_levels", "biases"):
            # A run without constraints has none of these in its checkpoints.
            self.register_buffer(name, torch.zeros(len(constraints)), persistent=bool(constraints))

    def charged(self, episode: Episode, ledger: Ledger) -> tuple[Episode, dict[str, Tensor]]:
        """The episode with the constraints' terms in its rewards, and the figures to log."""
        if not self._constraints:
            return episode, {}
        rewards = episode.rewards
        size = float(rewards.mean().abs()) or 1
        figures: dict[str, Tensor] = {}
        rises, levels = ledger.rises(len(rewards)), ledger.levels(len(rewards))
        for place, constraint in enumerate(self._constraints):
            metric, factor = constraint.metric, self.log_factors[place].exp().to(rewards)
            multiplier = factor * size / constraint.scale
            gain = metric.merit(rises[place]).to(rewards)
            by_cell = gain.repeat_interleave(rewards.shape[1] // gain.shape[1], 1)
            episode = episode.with_further_rewards(multiplier * by_cell)
            figures |= {f"level/{metric.name}": levels[place].to(rewards)}
            figures |= {f"multiplier/{metric.name}": multiplier}
        return episode, figures

    def learn(self, levels: Sequence[float], share_done: float) -> None:
        """One step of dual ascent, from the levels of a step after this share of the run."""
        now = self.biases.new_tensor(levels)
        self.running_levels.lerp_(now, 1 - _KEPT if share_done else 1)
        unbiased = (now - self.biases).tolist()
        excess = now.new_tensor(
            [c.excess(x) for c, x in zip(self._constraints, unbiased, strict=True)]
        )
        if not share_done:
            self.log_factors.masked_fill_(excess <= 0, _LOG_FACTOR_IF_MET)
        if share_done >= _PRICED_FROM:
            self.log_factors += _RATE * excess.clamp(-_MOST_EXCESS, _MOST_EXCESS)
            self.log_factors.clamp_(*_LOG_FACTORS)

    def calibrate(self, validated: Sequence[float], share_done: float) -> None:
        """validated: the metrics' means on the validation drops, after this share of the run."""
        if share_done < _CALIBRATED_FROM:
            return
        self.biases.copy_((self.running_levels - self.biases.new_tensor(validated)).nan_to_num())
