"""Checkpoints and the progress bar."""

import math
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from mmlearn.core.system import System
from mmlearn.evaluation.progress import progress_bar
from mmlearn.policy.checkpoint import policy_entries, read_checkpoint, write_checkpoint
from mmlearn.training.module import PolicyModule


class SafeCheckpointIO(TorchCheckpointIO):
    """Writes atomically, and reads nothing but tensors and plain values."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        write_checkpoint(checkpoint, Path(path))

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(path)


class BestAndLast(Checkpoint):
    """After each validation: best.ckpt unless it got worse, then last.ckpt, to resume from.

    The first weights are validated too, so best.ckpt is never worse than they are.
    """

    folder: Path

    def __init__(self, provenance: dict[str, Any], system: System) -> None:
        self._provenance, self._system = provenance, system
        self._best = -math.inf

    def state_dict(self) -> dict[str, Any]:
        return {"best": self._best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = state_dict["best"]

    def on_sanity_check_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, PolicyModule)
        self._keep_if_best(trainer, module)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, PolicyModule)
        self._keep_if_best(trainer, module)
        # The curves on disk then reach at least as far as the step that a run resumes from.
        module.curves.flush()
        trainer.save_checkpoint(self.folder / "last.ckpt", weights_only=False)

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        assert isinstance(module, PolicyModule)
        checkpoint.update(self._entries(trainer, module))

    def _keep_if_best(self, trainer: Trainer, module: PolicyModule) -> None:
        # A tie goes to the later weights, as does all until a validation has given a score.
        if module.checkpoint_score >= self._best or self._best == -math.inf:
            self._best = max(self._best, module.checkpoint_score)
            if trainer.is_global_zero:
                write_checkpoint(self._entries(trainer, module), self.folder / "best.ckpt")

    def _entries(self, trainer: Trainer, module: PolicyModule) -> dict[str, Any]:
        progress: dict[str, Any] = {"step": module.steps_done}
        progress["validation_rate"] = module.validation_rate
        if constrained := module.validated_constraints:
            progress["validated_constraints"] = constrained
        if module.stopped_in_vain:
            progress["stopped_in_vain"] = module.stopped_in_vain
        return policy_entries(module.network, module.csi, self._provenance | progress, self._system)


class StepBar(Callback):
    """One bar for the whole run, on the first rank."""

    def __init__(self, steps: int, shown: bool) -> None:
        self._steps, self._shown = steps, shown

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, PolicyModule)
        self._bar = progress_bar(
            desc="training",
            total=self._steps,
            initial=module.steps_done,
            unit="step",
            mininterval=1,
            disable=not (self._shown and trainer.is_global_zero),
        )

    def on_train_batch_end(self, *args: Any, **kwargs: Any) -> None:
        self._bar.update()

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, PolicyModule)
        self._bar.set_postfix(validation_rate=f"{module.validation_rate:.2f}", refresh=False)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._bar.close()

    def on_exception(self, *args: Any, **kwargs: Any) -> None:
        if hasattr(self, "_bar"):
            self._bar.close()
