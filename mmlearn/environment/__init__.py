"""A cell as a Gymnasium environment, and an agent of it as a scheduler. See docs/networks.md."""

try:
    import gymnasium  # noqa: F401
except ImportError as error:
    raise ImportError("mmlearn's environments need the extra: pip install gymnasium") from error

from mmlearn.environment.cells import CellEnv, VectorCellEnv

__all__ = ["CellEnv", "VectorCellEnv"]
