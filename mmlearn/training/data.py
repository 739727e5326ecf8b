"""The Lightning data module: drops drawn as training goes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from lightning import LightningDataModule

from mmlearn.training.batches import Batch, Setting
from mmlearn.training.episodes import CellDrops
from mmlearn.training.mixture import Mixture
from mmlearn.training.settings import TrainerSettings

DROPS_PER_VARIED_POINT = 32
_EPISODES_PER_VARIED_POINT = 4

# As `TrainingPlan.draw`.
Draw = Callable[[Setting, Sequence[int], str], Batch | CellDrops]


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

    def val_dataloader(self) -> "ValidationBatches":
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


@dataclass(frozen=True)
class ValidationBatches:
    """Not a list, which Lightning would take for several loaders."""

    batches: list[Batch | CellDrops]

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Batch | CellDrops]:
        return iter(self.batches)
