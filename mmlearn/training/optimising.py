"""The optimiser and the schedule of its learning rate."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from mmlearn.core.errors import InputError
from mmlearn.policy.base import Policy
from mmlearn.training.settings import TrainerSettings

_WARMUP_STEPS = 20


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
        steps, rate = settings.max_steps, settings.learning_rate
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
