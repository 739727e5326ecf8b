"""The keys under `trainer`."""

from dataclasses import dataclass

from mmlearn.core.errors import (
    InputError,
    require_boolean,
    require_choice,
    require_integer,
    require_number,
)


@dataclass(frozen=True, kw_only=True)
class TrainerSettings:
    """conf/trainer/single.yaml explains each field."""

    max_steps: int = 3000
    drops_per_step: int = 16
    samples: int = 8
    learning_rate: float | None = None
    validate_every: int = 100
    validation_drops: int = 256
    validation_points: int = 32
    validation_share: float = 0.2
    clip_norm: float | None = 1.0
    episode_slots: int = 256
    warm_up_slots: int = 0
    long_run_reward: bool = False
    learned_slots: int = 8
    discount: float = 0.95
    validation_episodes: int = 16
    strategy: str = "auto"
    devices: int = 1
    num_nodes: int = 1

    def __post_init__(self) -> None:
        for name in ("max_steps", "drops_per_step", "validate_every", "validation_drops"):
            require_integer(f"trainer.{name}", getattr(self, name))
        for name in ("episode_slots", "learned_slots", "validation_episodes"):
            require_integer(f"trainer.{name}", getattr(self, name))
        require_integer("trainer.warm_up_slots", self.warm_up_slots, 0)
        require_boolean("trainer.long_run_reward", self.long_run_reward)
        require_number("trainer.discount", self.discount, 0, 1)
        if self.clip_norm is not None:
            require_number("trainer.clip_norm", self.clip_norm, 1e-12, 1e12)
        require_integer("trainer.devices", self.devices)
        require_integer("trainer.num_nodes", self.num_nodes)
        require_integer("trainer.samples", self.samples, 2)
        require_integer("trainer.validation_points", self.validation_points, 0)
        if self.learning_rate is not None:
            require_number("trainer.learning_rate", self.learning_rate, 0, 1)
        require_number("trainer.validation_share", self.validation_share, 0.001, 0.999)
        require_choice("trainer.strategy", self.strategy, ("auto", "ddp"))
        if self.strategy == "auto" and self.ranks > 1:
            raise InputError("trainer.devices and trainer.num_nodes above 1 need trainer=ddp")

    def slots_played(self, slots: int) -> tuple[int, int]:
        """In a drop of this length: the slots of the warm-up, and those of the episode after it."""
        if self.warm_up_slots >= slots:
            raise InputError(
                f"trainer.warm_up_slots={self.warm_up_slots} leaves none of slots={slots}"
            )
        return self.warm_up_slots, min(slots - self.warm_up_slots, self.episode_slots)

    @property
    def ranks(self) -> int:
        return self.devices * self.num_nodes
