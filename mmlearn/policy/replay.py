"""What a network tells a loss that learns from every slot that it has played."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor, nn

from mmlearn.core.errors import InputError

# One very unlikely choice should not outweigh its slot's advantage.
_MOST_SURPRISE = 8


class Replay(ABC):
    """An episode played again: how much likelier each of the network's choices is now than it was.

    features: [slots, rows, K, features], what a critic reads of each slot.
    log_probabilities: [slots, rows, choices], of the choices in play, unless noise made them.
    """

    features: Tensor
    log_probabilities: Tensor | None = None

    @abstractmethod
    def log_ratios(self, slots: Tensor) -> Tensor:
        """[slots, rows, choices]: log(probability now / probability in play), with gradients."""

    def surprise(self, slots: Tensor) -> Tensor | float:
        """-log(probability in play) of each choice. Its mean is the entropy."""
        then = self.log_probabilities
        return 0 if then is None else -then[slots].clamp_min(-_MOST_SURPRISE)

    def counted(self, slots: Tensor) -> Tensor | float:
        """1 for each choice that can have changed anything, and else 0."""
        return 1


class Replayable(ABC):
    """A network that keeps its random choices in its memory while it trains.

    `further_fields` names the fields of a user's parts that are among a replay's features.
    """

    further_fields: tuple[str, ...] = ()

    @abstractmethod
    def replay_of(self, memory: dict[Any, Any], places: int) -> Replay:
        """Of the episode that left this memory, in a cell that schedules up to `places` users."""

    def own_critic(self) -> nn.Module | None:
        """From features and places to values [..., K]. With None, the loss brings a critic."""
        return None

    def shrink_exploring_noise(self, factor: float, least: float) -> None:
        """Called after each step. A network that draws from its own probabilities has no noise."""
        return


def played_slots(network: Replayable, base: type, memory: dict[Any, Any]) -> list[Any]:
    """What `base.decide` has kept of each slot."""
    if "played" not in memory:
        raise InputError(
            f"loss=episode_ppo learns from what {base.__name__}.decide plays, so "
            f"{type(network).__name__}.decide must call it, with the memory that it was given"
        )
    return memory["played"]
