"""A cell as a Gymnasium environment. See docs/gymnasium.md."""

from mmlearn.environment.single import CellEnv

__all__ = ["CellEnv"]
