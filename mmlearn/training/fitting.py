"""Lightning's trainer, with our checkpoints and progress bar.

It is kept to one folder, and away from the process's signals.
"""

import logging
import math
import signal
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment

from mmlearn.channels.source import check_device
from mmlearn.core.errors import InputError
from mmlearn.core.system import System
from mmlearn.evaluation.progress import progress_bar
from mmlearn.policy.checkpoint import policy_entries, read_checkpoint, write_checkpoint
from mmlearn.training.module import DropsModule, PolicyModule
from mmlearn.training.settings import TrainerSettings

# A short run logs more often than every tenth step, so that a curve has this many points.
_LEAST_POINTS = 50


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """It announces the hardware and advertises its services at the info level."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            # Lightning's own use of a torch name; nothing that a user can act on.
            warnings.filterwarnings("ignore", ".*LeafSpec.*")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def make_trainer(
    settings: TrainerSettings, device: str, folder: Path, callbacks: Sequence[Callback]
) -> Trainer:
    """It writes nothing yet."""
    check_device(device)
    target = torch.device(device)
    if target.index is not None and settings.devices > 1:
        raise InputError(
            f"device={device} is one device, but trainer.devices is {settings.devices}"
        )
    # One process has no use for a cluster's ranks, whatever its job was given.
    alone = [LightningEnvironment()] if settings.strategy == "auto" else []
    try:
        trainer = Trainer(
            accelerator=target.type,
            devices=settings.devices if target.index is None else [target.index],
            num_nodes=settings.num_nodes,
            strategy=settings.strategy,
            max_epochs=math.ceil(settings.max_steps / settings.validate_every),
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
            log_every_n_steps=min(10, max(1, settings.max_steps // _LEAST_POINTS)),
            # Under Slurm, Lightning continues from any hpc_ckpt_*.ckpt in this folder.
            default_root_dir=folder / "checkpoints",
            logger=False,
            callbacks=list(callbacks),
            plugins=[SafeCheckpointIO(), *alone],
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        if cluster := getattr(trainer.strategy, "cluster_environment", None):
            cluster.validate_settings(settings.devices, settings.num_nodes)
    except (RuntimeError, ValueError) as error:
        raise InputError(f"trainer.devices and trainer.num_nodes: {error}") from None
    # Its handlers exit with 0, hang DDP, and cut in before submitit's. It has no switch for them.
    signals = trainer._signal_connector  # noqa: SLF001
    signals.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    return trainer


def fit(
    trainer: Trainer,
    module: PolicyModule,
    data: DropsModule,
    folder: Path,
    done: int,
    loggers: Sequence[Logger] = (),
) -> None:
    """Train, from last.ckpt if it holds `done` steps. Torch's generators end as they were."""
    # TensorBoard then drops what an interrupted run logged after its last checkpoint.
    first_new_step = done + 1 if done else 0
    curves = TensorBoardLogger(
        folder, "tensorboard", version="", default_hp_metric=False, purge_step=first_new_step
    )
    trainer.loggers = [curves, *loggers]
    # Lightning's sanity check, on all the batches, is the validation of step 0.
    trainer.num_sanity_val_steps = 0 if done else math.inf
    device = trainer.strategy.root_device
    devices, kind = ([], None) if device.type == "cpu" else ([device], device.type)
    resume = folder / "checkpoints" / "last.ckpt" if done else None
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        with torch.random.fork_rng(devices, device_type=kind or "cuda"):
            if trainer.max_epochs:
                trainer.fit(module, datamodule=data, ckpt_path=resume)
            else:
                trainer.validate(module, datamodule=data, verbose=False)
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        # Lightning turns Ctrl-C into an exit, and ignores any later one.
        signal.signal(signal.SIGINT, on_interrupt)
        raise KeyboardInterrupt from None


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

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        """A run of no steps is one validation, which saves the untrained weights."""
        if not trainer.max_epochs:
            self.on_train_epoch_end(trainer, module)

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
        return policy_entries(module.network, module.csi, self._provenance | progress, self._system)


class StepBar(Callback):
    """One bar for the whole run, on the first rank."""

    def __init__(self, steps: int, shown: bool) -> None:
        self._steps, self._shown = steps, shown
        self._bar: Any = None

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
        if self._bar is not None:
            validated = {module.objective_name: module.validation_rate}
            validated |= module.validated_constraints
            self._bar.set_postfix({k: f"{v:.4g}" for k, v in validated.items()}, refresh=False)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._bar.close()

    def on_exception(self, *args: Any, **kwargs: Any) -> None:
        if self._bar is not None:
            self._bar.close()
