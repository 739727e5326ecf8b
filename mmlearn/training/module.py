"""What Lightning calls: the module that learns and validates, and the one that draws its drops."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule, LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from mmlearn.cell.constraints import ranking_merit, total_excess
from mmlearn.core.errors import InputError
from mmlearn.training.batches import Batch, Setting, weighted_sum_rate
from mmlearn.training.episodes import CellDrops
from mmlearn.training.evolution import Evolution
from mmlearn.training.mixture import Mixture
from mmlearn.training.plan import TrainingPlan
from mmlearn.training.settings import TrainerSettings
from mmlearn.training.steps import take_step
from mmlearn.training.validation import Validated, overall_score, validate

DROPS_PER_VARIED_POINT = 32
_EPISODES_PER_VARIED_POINT = 4

# The objective and each metric that has a limit, by their names.
Metrics = Mapping[str, float]
# As `TrainingPlan.draw`.
Draw = Callable[[Setting, Sequence[int], str], Batch | CellDrops]


class PolicyModule(LightningModule):
    """references: other schedulers' metrics on the validation drops, logged beside its own.

    steps_done: counts batches. Lightning's `global_step` counts updates, which may be more.
    validation_refusal: what a validation was refused with. It ends the run once all is saved.
    """

    def __init__(self, plan: TrainingPlan, references: Mapping[str, Metrics], done: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network, self.loss_parts = plan.policy, plan.loss_parts
        self.multipliers = plan.objective.multipliers
        self._constraints = plan.mixture.base.constrained_metrics
        self.csi, self.steps_done = plan.objective.csi, done
        self._objective, self._settings = plan.objective, plan.settings
        self._optimising, self._references = plan.optimising, references
        self._seed = plan.mixture.base.source.seed
        self.objective_name = plan.mixture.base.objective
        self._gradient_norm: Tensor | None = None
        self._validated: list[Validated] = []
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

    def training_step(self, drops: Batch | CellDrops, index: int) -> dict[str, Any]:
        optimizer: Any = self.optimizers()
        schedule: Any = self.lr_schedulers()
        figures: dict[str, Tensor] = {}
        learns_by_gradient = not isinstance(self._objective.loss, Evolution)

        def update(loss: Tensor) -> None:
            if learns_by_gradient:
                figures["loss"] = loss
            if self._settings.ranks > 1:
                # DDP waits for every parameter's gradient, and an update may leave some unused.
                loss = loss + 0 * sum(weights.sum() for weights in self.parameters())
            optimizer.zero_grad()
            self.manual_backward(loss)
            optimizer.step()
            if learns_by_gradient and self._gradient_norm is not None:
                figures["gradient_norm"] = self._gradient_norm

        self._seed_this_step()
        left = 1 - self.steps_done / self._settings.max_steps
        figures.update(
            take_step(self._objective, self.network, drops, self._settings, left, update)
        )
        schedule.step()
        if self._constraints:
            levels = torch.stack([figures[f"level/{c.metric.name}"] for c in self._constraints])
            over_ranks: Any = self.trainer.strategy.reduce(levels, reduce_op="mean")
            self.multipliers.learn(over_ranks.tolist(), 1 - left)
        figures = {name: value.detach() for name, value in figures.items()}
        curves = {f"train/{name}": value for name, value in figures.items()}
        # They describe the weights before this step. Lightning would not log step 0.
        is_last = self.steps_done + 1 == self._settings.max_steps
        if is_last or self.steps_done % self.trainer.log_every_n_steps == 0:  # type: ignore[attr-defined]
            self._draw({name: float(value) for name, value in curves.items()})
        self.log_dict(curves, logger=False, batch_size=1)
        self.steps_done += 1
        return figures

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        most = self._settings.clip_norm or math.inf
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), most)
        if not norm.isfinite():
            raise InputError(
                f"the gradient at step {self.steps_done} is NaN or infinite: lower "
                "trainer.learning_rate, or look for a root or logarithm of zero in the policy"
            )
        self._gradient_norm = norm

    def on_validation_epoch_start(self) -> None:
        self._validated = []

    def validation_step(self, batch: Batch | CellDrops, index: int) -> None:
        try:
            self._validated.append(validate(self._objective, self.network, batch))
        except InputError as refusal:
            self._validated.append(Validated(math.nan, math.nan, None))
            self.validation_refusal = refusal
            self.trainer.should_stop = True

    def on_validation_epoch_end(self) -> None:
        curves = {
            f"validation/{metric}/{line}": value
            for metric, lines in self._validation_charts().items()
            for line, value in lines.items()
        }
        if len(self._validated) > 1 or self._objective.reward is not weighted_sum_rate:
            # Only then is the checkpoint picked by anything but the objective's own curve.
            curves["validation/score"] = self.validation_score
        self._draw(curves)
        share_done = self.steps_done / max(self._settings.max_steps, 1)
        self.multipliers.calibrate(list(self.validated_constraints.values()), share_done)
        # For callbacks, such as EarlyStopping.
        self.log("validation/score", self.validation_score, logger=False, sync_dist=True)

    def on_train_start(self) -> None:
        metrics = (self.objective_name, *(each.metric.name for each in self._constraints))
        charts = {name: ["Multiline", [f"validation/{re.escape(name)}/"]] for name in metrics}
        self.curves.add_custom_scalars({"validation": charts})

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer, schedule = self._optimising.build(
            self.parameters(), self.network, self._settings
        )
        return [optimizer], [schedule]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Before format 3, a module that the loss held was not saved. It keeps its own weights."""
        saved = checkpoint["state_dict"]
        missing = {name: values for name, values in self.state_dict().items() if name not in saved}
        if missing:
            saved.update(missing)
            (group,) = checkpoint["optimizer_states"][0]["param_groups"]
            group["params"] = list(range(len(list(self.parameters()))))

    def _validation_charts(self) -> dict[str, dict[str, float]]:
        """For each metric, the policy's value, those of the references, and any limit."""
        own = {self.objective_name: self.validation_rate} | self.validated_constraints
        charts = {
            metric: {name: values[metric] for name, values in self._references.items()}
            | {type(self.network).__name__: value}
            for metric, value in own.items()
        }
        for constraint in self._constraints:
            charts[constraint.metric.name]["limit"] = constraint.limit
        return charts

    def _draw(self, curves: Mapping[str, float]) -> None:
        for logger in self.loggers:
            logger.log_metrics(dict(curves), self.steps_done)

    def _seed_this_step(self) -> None:
        """Dropout and exploring use torch's global generators, which `fitting.fit` puts back."""
        sequence = np.random.SeedSequence([self._seed, self.steps_done, self.global_rank])
        seed = int(sequence.generate_state(1)[0])
        torch.default_generator.manual_seed(seed)
        if self.device.type != "cpu":
            torch.get_device_module(self.device).manual_seed(seed)


@dataclass(frozen=True)
class TrainingBatches:
    """The batches of some steps on one rank. Ranks share the operating point, never a drop."""

    mixture: Mixture
    draw: Draw
    steps: range
    drops: int
    rank: int = 0
    ranks: int = 1

    def __len__(self) -> int:
        return len(self.steps)

    def __iter__(self) -> Iterator[Batch | CellDrops]:
        for step in self.steps:
            first = (step * self.ranks + self.rank) * self.drops
            numbers = range(first, first + self.drops)
            yield self.draw(self.mixture.setting("train", step), numbers, "train")


@dataclass(frozen=True)
class ValidationBatches:
    """Not a list, which Lightning would take for several loaders."""

    batches: list[Batch | CellDrops]

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Batch | CellDrops]:
        return iter(self.batches)


class DropsModule(LightningDataModule):
    """An epoch is the steps between two validations. A file's validation part is held out."""

    def __init__(self, mixture: Mixture, draw: Draw, settings: TrainerSettings) -> None:
        super().__init__()
        self._draw, self._settings = draw, settings
        self.training, self.validation = mixture.hold_out(settings.validation_share)
        # One slot says little, so it gets more drops, as far as the cost of its warm-up allows.
        for_the_same_work = settings.validation_drops // mixture.base.played_slots
        of_one_slot = max(for_the_same_work, 2 * settings.validation_episodes)
        self.validation_drops = min(
            settings.validation_drops,
            settings.validation_episodes if mixture.base.slots > 1 else of_one_slot,
            self.validation.base.source.channels.drop_count or settings.validation_drops,
        )

    def train_dataloader(self) -> TrainingBatches:
        trainer, settings = self.trainer, self._settings
        assert trainer is not None
        first = trainer.current_epoch * settings.validate_every
        steps = range(first, min(first + settings.validate_every, settings.max_steps))
        ranks = trainer.global_rank, trainer.world_size
        return TrainingBatches(self.training, self._draw, steps, settings.drops_per_step, *ranks)

    def val_dataloader(self) -> ValidationBatches:
        """The configured operating point first, then a fixed sample of the varied ones."""
        mixture, settings, draw = self.validation, self._settings, self._draw
        batches = [draw(Setting(mixture.base, False), range(self.validation_drops), "validation")]
        points, drops = settings.validation_points, DROPS_PER_VARIED_POINT
        if mixture.base.played_slots > 1:
            points = min(points, settings.validation_episodes // 2)
        for point in range(points if mixture.varies else 0):
            setting = mixture.setting("validation", point)
            most = _EPISODES_PER_VARIED_POINT if setting.scenario.played_slots > 1 else drops
            count = min(most, self.validation_drops)
            batches.append(draw(setting, range(point * count, (point + 1) * count), "validation"))
        return ValidationBatches(batches)

    def transfer_batch_to_device(
        self, batch: Batch | CellDrops, device: torch.device, index: int
    ) -> Batch | CellDrops:
        return batch.to(device)
