"""The Lightning module: sample, score, learn, validate."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler

from mmlearn.cell.constraints import ranking_merit, total_excess
from mmlearn.compat.training import add_loss_weights
from mmlearn.core.errors import InputError
from mmlearn.training.batches import Batch
from mmlearn.training.episodes import CellDrops
from mmlearn.training.objective import Validated, overall_score, seed_torch
from mmlearn.training.plan import TrainingPlan
from mmlearn.training.stopping import learns_from_rewards, patience, why_nothing_was_learned


class PolicyModule(LightningModule):
    """references: other schedulers' objectives on the validation drops, logged beside its own.

    steps_done: counts batches. Lightning's `global_step` counts updates, which may be more.
    stopped_in_vain: why the run was ended for good, if its rewards never differed.
    validation_refusal: what a validation was refused with. It ends the run once all is saved.
    """

    def __init__(self, plan: TrainingPlan, references: Mapping[str, float], done: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network, self.loss_parts = plan.policy, plan.loss_parts
        self.multipliers = plan.objective.multipliers
        self._constraints = plan.mixture.base.constrained_metrics
        self.csi, self.steps_done = plan.objective.csi, done
        self._objective, self._settings = plan.objective, plan.settings
        self._optimising, self._references = plan.optimising, references
        self._seed = plan.mixture.base.source.seed
        self._figure = plan.mixture.base.objective.replace("_", " ")
        self._validated: list[Validated] = []
        self._awaits_a_difference = not done
        self.stopped_in_vain: str | None = None
        self.validation_refusal: InputError | None = None

    @property
    def validation_rate(self) -> float:
        """At the configured operating point."""
        return self._validated[0].value

    @property
    def validation_score(self) -> float:
        """One number for all the validation points."""
        return math.nan if self.validation_refusal else overall_score(self._validated)

    @property
    def validated_constraints(self) -> dict[str, float]:
        """The value of each metric that has a limit, at the configured operating point."""
        found = self._validated[0].constrained
        return {c.metric.name: found.get(c.metric.name, math.nan) for c in self._constraints}

    @property
    def checkpoint_score(self) -> float:
        """The validation score, but below all others where a constraint is missed."""
        excess = total_excess(self._constraints, self.validated_constraints)
        return ranking_merit(self.validation_score, excess)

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
        losses, figures, differ = self._objective.lesson(self.network, batch, self._settings, left)
        for loss in losses:
            figures["loss"] = loss
            if self._settings.ranks > 1:
                # DDP waits for every parameter's gradient, and an update may leave some unused.
                loss = loss + 0 * sum(weights.sum() for weights in self.parameters())
            optimizer.zero_grad()
            self.manual_backward(loss)
            optimizer.step()
        schedule.step()
        if self._constraints:
            levels = torch.stack([figures[f"level/{c.metric.name}"] for c in self._constraints])
            over_ranks: Any = self.trainer.strategy.reduce(levels, reduce_op="mean")
            self.multipliers.learn(over_ranks.tolist(), 1 - left)
        self.steps_done += 1
        if self._awaits_a_difference:
            self._watch_rewards(bool(differ), batch)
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
        try:
            self._validated.append(self._objective.validate(self.network, batch))
        except InputError as refusal:
            self._validated.append(Validated(math.nan, math.nan, None))
            self.validation_refusal = refusal
            self.trainer.should_stop = True

    def on_validation_epoch_end(self) -> None:
        figures = {"pointer": self.validation_rate, **self._references}
        figures |= {f"level/{name}": x for name, x in self.validated_constraints.items()}
        figures = {f"validation/{name}": value for name, value in figures.items()}
        figures["validation/score"] = self.validation_score
        for logger in self.loggers:
            logger.log_metrics(figures, self.steps_done)
        share_done = self.steps_done / self._settings.max_steps
        self.multipliers.calibrate(list(self.validated_constraints.values()), share_done)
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

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["awaits_a_difference"] = self._awaits_a_difference

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        add_loss_weights(checkpoint, self)
        self._awaits_a_difference = checkpoint.get("awaits_a_difference", False)

    def _watch_rewards(self, differ: bool, batch: Batch | CellDrops) -> None:
        """Stop a run in whose first steps no rank has seen rewards that differ."""
        on_any_rank = partial(self.trainer.strategy.reduce_boolean_decision, all=False)
        objective, settings = self._objective, self._settings
        if on_any_rank(differ):
            self._awaits_a_difference = False
        elif self.steps_done >= patience(settings):
            self._awaits_a_difference = False
            if on_any_rank(learns_from_rewards(objective, self.network, batch, settings)):
                self.stopped_in_vain = why_nothing_was_learned(objective, batch, settings)
                self.trainer.should_stop = True

    def _seed_this_step(self) -> None:
        sequence = np.random.SeedSequence([self._seed, self.steps_done, self.global_rank])
        seed_torch(int(sequence.generate_state(1)[0]), self.device)
