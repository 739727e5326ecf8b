"""The keys under `trainer`, the optimiser, and the schedule of its learning rate."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from mmlearn.cell.scenario import Scenario
from mmlearn.core.errors import (
    InputError,
    require_boolean,
    require_choice,
    require_integer,
    require_number,
)
from mmlearn.policy.base import Policy

_WARMUP_STEPS = 20


@dataclass(frozen=True, kw_only=True)
class TrainerSettings:
    """conf/trainer/single.yaml explains each field."""

    max_steps: int = 3000
    drops_per_step: int = 16
    samples: int = 8
    learning_rate: float | None = None
    validate_every: int = 100
    validation_drops: int = 256
    validation_points: int = 32
    validation_share: float = 0.2
    clip_norm: float | None = 1.0
    episode_slots: int = 256
    warm_up_slots: int | None = None
    long_run_reward: bool | None = None
    learned_slots: int = 8
    discount: float = 0.95
    validation_episodes: int = 16
    strategy: str = "auto"
    devices: int = 1
    num_nodes: int = 1

    def __post_init__(self) -> None:
        require_integer("trainer.max_steps", self.max_steps, 0)
        for name in ("drops_per_step", "validate_every", "validation_drops"):
            require_integer(f"trainer.{name}", getattr(self, name))
        for name in ("episode_slots", "learned_slots", "validation_episodes"):
            require_integer(f"trainer.{name}", getattr(self, name))
        if self.warm_up_slots is not None:
            require_integer("trainer.warm_up_slots", self.warm_up_slots, 0)
        if self.long_run_reward is not None:
            require_boolean("trainer.long_run_reward", self.long_run_reward)
        require_number("trainer.discount", self.discount, 0, 1)
        if self.clip_norm is not None:
            require_number("trainer.clip_norm", self.clip_norm, 1e-12, 1e12)
        require_integer("trainer.devices", self.devices)
        require_integer("trainer.num_nodes", self.num_nodes)
        require_integer("trainer.samples", self.samples, 2)
        require_integer("trainer.validation_points", self.validation_points, 0)
        if self.learning_rate is not None:
            require_number("trainer.learning_rate", self.learning_rate, 0, 1)
        require_number("trainer.validation_share", self.validation_share, 0.001, 0.999)
        require_choice("trainer.strategy", self.strategy, ("auto", "ddp"))
        if self.strategy == "auto" and self.ranks > 1:
            raise InputError("trainer.devices and trainer.num_nodes above 1 need trainer=ddp")

    def slots_played(self, scenario: Scenario) -> tuple[int, int]:
        """In a training drop: the slots of the warm-up, and those of the episode after it.

        By default the warm-up is the scenario's, cut to the episode's length. Every step plays it
        anew, so a longer one would take most of the run's time.
        """
        episode, warm_up = min(scenario.slots, self.episode_slots), self.warm_up_slots
        if warm_up is None:
            warm_up = min(scenario.warm_up_slots, episode)
        if warm_up >= scenario.played_slots:
            raise InputError(
                f"trainer.warm_up_slots={warm_up} leaves none of the {scenario.played_slots} slots "
                "that a drop plays: lower it, or raise slots"
            )
        return warm_up, min(episode, scenario.played_slots - warm_up)

    def pays_long_run_worth(self, scenario: Scenario) -> bool:
        """By default it does after the scenario's warm-up, which shows what each user's mean is."""
        if self.long_run_reward is None:
            return scenario.warm_up_slots > 0 and self.warm_up_slots != 0
        return self.long_run_reward

    @property
    def ranks(self) -> int:
        return self.devices * self.num_nodes


@dataclass(frozen=True)
class Optimising:
    """optimizer: called with the weights, and with `lr` if it takes one that is not yet bound.
    lr_schedule: called with the optimiser, and stepped once after each training step.

    They default to Adam, and to a warm-up followed by a linear fall to zero.
    """

    optimizer: Callable[..., Optimizer] | None = None
    lr_schedule: Callable[[Optimizer], LRScheduler] | None = None

    def build(
        self, weights: Iterable[nn.Parameter], policy: Policy, settings: TrainerSettings
    ) -> tuple[Optimizer, LRScheduler]:
        steps, rate = max(settings.max_steps, 1), settings.learning_rate
        rate = policy.learning_rate if rate is None else rate
        if self.optimizer is None:
            optimizer: Optimizer = torch.optim.Adam(weights, rate, (0.9, 0.99))
        else:
            optimizer = self.optimizer(weights, **({"lr": rate} if self._takes_rate() else {}))
        if self.lr_schedule is not None:
            return optimizer, self.lr_schedule(optimizer)
        return optimizer, LambdaLR(
            optimizer, lambda step: min(1, (step + 1) / _WARMUP_STEPS) * (1 - step / steps)
        )

    def check(self, policy: Policy, settings: TrainerSettings) -> None:
        """Try one update of a spare weight."""
        if hasattr(policy, "configure_optimizers"):
            raise InputError(
                f"{type(policy).__name__}.configure_optimizers would not be called: remove it, and "
                "give training `optimizer` and `lr_schedule`"
            )
        weight = nn.Parameter(torch.ones(2, 2))
        weight.grad = torch.ones(2, 2)
        try:
            for part in self.build([weight], policy, settings):
                part.step()
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(
                "optimizer must build a torch optimiser from the weights, and lr_schedule a "
                f"schedule from the optimiser, whose `step` methods take no argument: {error}"
            ) from None
        if settings.learning_rate is not None and self.optimizer and not self._takes_rate():
            raise InputError("the optimizer sets its own rate, so leave trainer.learning_rate out")

    def _takes_rate(self) -> bool:
        assert self.optimizer is not None
        bound = getattr(self.optimizer, "keywords", {})
        return "lr" in inspect.signature(self.optimizer).parameters and "lr" not in bound
