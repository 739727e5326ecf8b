"""The Lightning module: sample, score, learn, validate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from mmlearn.errors import InputError
from mmlearn.policy.base import Policy
from mmlearn.training.batches import Batch
from mmlearn.training.objective import Objective
from mmlearn.training.settings import TrainerSettings

_WARMUP_STEPS = 20


class PolicyModule(LightningModule):
    """references: other schedulers' mean rates on the validation drops, logged beside its own."""

    def __init__(
        self,
        network: Policy,
        objective: Objective,
        settings: TrainerSettings,
        references: Mapping[str, float],
        seed: int,
    ) -> None:
        super().__init__()
        self.network = network
        self.csi = objective.csi
        self._objective = objective
        self._settings = settings
        self._references = references
        self._seed = seed
        self._validated: list[tuple[float, float]] = []

    @property
    def validation_rate(self) -> float:
        """At the configured operating point."""
        return self._validated[0][0]

    @property
    def validation_score(self) -> float:
        """The reward over all the validation points, which chooses the best checkpoint."""
        return self._objective.overall([reward for _, reward in self._validated])

    @property
    def curves(self) -> Any:
        """TensorBoard's writer."""
        logger: Any = self.logger
        return logger.experiment

    def training_step(self, batch: Batch, index: int) -> Tensor:
        self._seed_this_step()
        objective, settings = self._objective, self._settings
        samples = objective.sample(self.network, batch, settings.samples)
        entropy = samples.entropy
        bonus = objective.loss.entropy_bonus * (1 - self.global_step / settings.max_steps)
        loss = objective.loss_of(samples, batch) - bonus * entropy
        figures = {"reward": samples.reward.mean(), "loss": loss, "entropy": entropy}
        self.log_dict({f"train/{name}": value for name, value in figures.items()}, batch_size=1)
        if settings.ranks > 1:
            # DDP waits for every parameter's gradient, and a step may leave some unused.
            loss = loss + 0 * sum(weights.sum() for weights in self.parameters())
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0)
        if not norm.isfinite():
            raise InputError(
                f"the gradient at step {self.global_step} is NaN or infinite: lower "
                "trainer.learning_rate, or look for a root or logarithm of zero in the policy"
            )
        self.log("train/gradient_norm", norm)

    def on_validation_epoch_start(self) -> None:
        self._validated = []

    def validation_step(self, batch: Batch, index: int) -> None:
        self._validated.append(self._objective.validate(self.network, batch))

    def on_validation_epoch_end(self) -> None:
        figures = {"pointer": self.validation_rate, **self._references}
        for name, value in (figures | {"score": self.validation_score}).items():
            self.curves.add_scalar(f"validation/{name}", value, self.global_step)

    def on_train_start(self) -> None:
        tags = [f"validation/{name}$" for name in ("pointer", *self._references)]
        self.curves.add_custom_scalars({"validation": {"sum rate": ["Multiline", tags]}})

    def configure_optimizers(self) -> OptimizerLRScheduler:
        steps, rate = self._settings.max_steps, self._settings.learning_rate
        rate = self.network.learning_rate if rate is None else rate
        optimizer = torch.optim.Adam(self.parameters(), rate, (0.9, 0.99))
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(1, (step + 1) / _WARMUP_STEPS) * (1 - step / steps)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _seed_this_step(self) -> None:
        """Dropout draws from torch's global generator, which `fitting.fit` puts back."""
        sequence = np.random.SeedSequence([self._seed, self.global_step, self.global_rank])
        seed = int(sequence.generate_state(1)[0])
        torch.default_generator.manual_seed(seed)
        if self.device.type != "cpu":
            torch.get_device_module(self.device).manual_seed(seed)
