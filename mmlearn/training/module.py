"""The Lightning module: sample, score, learn, validate."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from mmlearn.policy.inputs import policy_inputs
from mmlearn.policy.network import PointerNetwork, Rollout, gumbel
from mmlearn.policy.shortlist import shortlist_size
from mmlearn.training.batches import Batch
from mmlearn.training.losses import Loss, Samples
from mmlearn.training.settings import TrainerSettings

_WARMUP_STEPS = 20


class PolicyModule(LightningModule):
    """references: other schedulers' mean rates on the validation drops, logged beside its own."""

    def __init__(
        self,
        network: PointerNetwork,
        loss: Loss,
        settings: TrainerSettings,
        references: Mapping[str, float],
    ) -> None:
        super().__init__()
        self.network = network
        self.validation_rates: list[float] = []
        self._loss = loss
        self._settings = settings
        self._references = references

    @property
    def validation_score(self) -> float:
        """The geometric mean of the validation points' rates, so that each counts alike."""
        logs = [math.log(max(rate, 1e-30)) for rate in self.validation_rates]
        return math.exp(sum(logs) / len(logs))

    def training_step(self, batch: Batch, index: int) -> Tensor:
        system = batch.system
        count = shortlist_size(system.users, system.scheduled)
        # The noise belongs to the drop, so a resumed run samples what the first would have.
        noise = gumbel(batch.known.uniform(self._settings.samples, system.scheduled, count + 1))
        rollout = self._rollout(batch, noise.permute(2, 0, 1, 3))
        log_probabilities = torch.stack(rollout.logits, 2).log_softmax(-1)
        samples = Samples(rollout, log_probabilities, noise, batch.reward(rollout.users))
        entropy = samples.entropy
        bonus = self._loss.entropy_bonus * (1 - self.global_step / self._settings.max_steps)
        loss = self._loss(samples, batch) - bonus * entropy
        figures = {"reward": samples.reward.mean(), "loss": loss, "entropy": entropy}
        self.log_dict({f"train/{name}": value for name, value in figures.items()}, batch_size=1)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0, error_if_nonfinite=True)
        self.log("train/gradient_norm", norm)

    def on_validation_epoch_start(self) -> None:
        self.validation_rates = []

    def validation_step(self, batch: Batch, index: int) -> None:
        self.validation_rates.append(float(batch.reward(self._rollout(batch).users).mean()))

    def on_validation_epoch_end(self) -> None:
        rates = {"pointer": self.validation_rates[0], **self._references}
        figures = {f"validation/{name}": rate for name, rate in rates.items()}
        if self.logger:
            figures["validation/score"] = self.validation_score
            self.logger.log_metrics(figures, step=self.global_step)

    def on_train_start(self) -> None:
        tags = [f"validation/{name}$" for name in ("pointer", *self._references)]
        logger: Any = self.logger
        logger.experiment.add_custom_scalars({"validation": {"sum rate": ["Multiline", tags]}})

    def configure_optimizers(self) -> OptimizerLRScheduler:
        steps = self._settings.max_steps
        optimizer = torch.optim.Adam(self.parameters(), self._settings.learning_rate, (0.9, 0.99))
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(1, (step + 1) / _WARMUP_STEPS) * (1 - step / steps)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _rollout(self, batch: Batch, noise: Tensor | None = None) -> Rollout:
        system = batch.system
        inputs = policy_inputs(batch.known, system, self.network.architecture.csi)
        return self.network(inputs, system.distortion, system.scheduled, noise)
