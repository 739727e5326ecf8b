"""The Lightning module: sample, score, learn, validate."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler

from mmlearn.compat.training import add_loss_weights
from mmlearn.core.errors import InputError
from mmlearn.training.batches import Batch
from mmlearn.training.episodes import CellDrops
from mmlearn.training.objective import Validated, overall_score
from mmlearn.training.plan import TrainingPlan


class PolicyModule(LightningModule):
    """references: other schedulers' objectives on the validation drops, logged beside its own.

    steps_done: counts batches. Lightning's `global_step` counts updates, which may be more.
    """

    def __init__(self, plan: TrainingPlan, references: Mapping[str, float], done: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network, self.loss_parts = plan.policy, plan.loss_parts
        self.csi, self.steps_done = plan.objective.csi, done
        self._objective, self._settings = plan.objective, plan.settings
        self._optimising, self._references = plan.optimising, references
        self._seed = plan.mixture.base.source.seed
        self._figure = plan.mixture.base.objective.replace("_", " ")
        self._validated: list[Validated] = []

    @property
    def validation_rate(self) -> float:
        """At the configured operating point."""
        return self._validated[0].value

    @property
    def validation_score(self) -> float:
        """One number for all the validation points, which chooses the best checkpoint."""
        return overall_score(self._validated)

    @property
    def curves(self) -> Any:
        """TensorBoard's writer."""
        logger: Any = self.logger
        return logger.experiment

    def training_step(self, batch: Batch | CellDrops, index: int) -> dict[str, Any]:
        self._seed_this_step()
        optimizer: Any = self.optimizers()
        schedule: Any = self.lr_schedulers()
        left = 1 - self.steps_done / self._settings.max_steps
        losses, figures = self._objective.lesson(self.network, batch, self._settings, left)
        for loss in losses:
            figures["loss"] = loss
            if self._settings.ranks > 1:
                # DDP waits for every parameter's gradient, and an update may leave some unused.
                loss = loss + 0 * sum(weights.sum() for weights in self.parameters())
            optimizer.zero_grad()
            self.manual_backward(loss)
            optimizer.step()
        schedule.step()
        self.steps_done += 1
        self.log_dict({f"train/{name}": value for name, value in figures.items()}, batch_size=1)
        return {name: value.detach() for name, value in figures.items()}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = torch.nn.utils.clip_grad_norm_(
            self.parameters(), self._settings.clip_norm or math.inf
        )
        if not norm.isfinite():
            raise InputError(
                f"the gradient at step {self.steps_done} is NaN or infinite: lower "
                "trainer.learning_rate, or look for a root or logarithm of zero in the policy"
            )
        self.log("train/gradient_norm", norm)

    def on_validation_epoch_start(self) -> None:
        self._validated = []

    def validation_step(self, batch: Batch | CellDrops, index: int) -> None:
        self._validated.append(self._objective.validate(self.network, batch))

    def on_validation_epoch_end(self) -> None:
        figures = {"pointer": self.validation_rate, **self._references}
        for name, value in (figures | {"score": self.validation_score}).items():
            self.curves.add_scalar(f"validation/{name}", value, self.steps_done)
        # For callbacks, such as EarlyStopping.
        self.log("validation/score", self.validation_score, logger=False, sync_dist=True)

    def on_train_start(self) -> None:
        tags = [f"validation/{name}$" for name in ("pointer", *self._references)]
        self.curves.add_custom_scalars({"validation": {self._figure: ["Multiline", tags]}})

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer, schedule = self._optimising.build(
            self.parameters(), self.network, self._settings
        )
        return [optimizer], [schedule]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        add_loss_weights(checkpoint, self)

    def _seed_this_step(self) -> None:
        """Dropout and exploring use torch's global generator, which `fitting.fit` puts back."""
        sequence = np.random.SeedSequence([self._seed, self.steps_done, self.global_rank])
        seed = int(sequence.generate_state(1)[0])
        torch.default_generator.manual_seed(seed)
        if self.device.type != "cpu":
            torch.get_device_module(self.device).manual_seed(seed)
