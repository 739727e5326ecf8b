"""The keys under `trainer`."""

from dataclasses import dataclass

from mmlearn.errors import require_choice, require_integer, require_number


@dataclass(frozen=True, kw_only=True)
class TrainerSettings:
    """conf/trainer/single.yaml explains each field."""

    max_steps: int
    drops_per_step: int
    samples: int
    learning_rate: float
    validate_every: int
    validation_drops: int
    validation_points: int
    validation_share: float
    strategy: str
    devices: int
    num_nodes: int

    def __post_init__(self) -> None:
        for name in ("max_steps", "drops_per_step", "validate_every", "validation_drops"):
            require_integer(f"trainer.{name}", getattr(self, name))
        require_integer("trainer.devices", self.devices)
        require_integer("trainer.num_nodes", self.num_nodes)
        require_integer("trainer.samples", self.samples, 2)
        require_integer("trainer.validation_points", self.validation_points, 0)
        require_number("trainer.learning_rate", self.learning_rate, 0, 1)
        require_number("trainer.validation_share", self.validation_share, 0.001, 0.999)
        require_choice("trainer.strategy", self.strategy, ("auto", "ddp"))
