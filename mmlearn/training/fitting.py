"""Lightning's trainer, kept to one folder and away from the process's signals."""

import logging
import math
import signal
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch
from lightning import Callback, Trainer
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment

from mmlearn.channels.source import check_device
from mmlearn.core.errors import InputError
from mmlearn.training.callbacks import SafeCheckpointIO
from mmlearn.training.data import DropsModule
from mmlearn.training.module import PolicyModule
from mmlearn.training.settings import TrainerSettings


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
            log_every_n_steps=math.gcd(10, settings.validate_every, settings.max_steps),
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
            trainer.fit(module, datamodule=data, ckpt_path=resume)
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        # Lightning turns Ctrl-C into an exit, and ignores any later one.
        signal.signal(signal.SIGINT, on_interrupt)
        raise KeyboardInterrupt from None
