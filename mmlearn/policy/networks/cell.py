"""Released configs name this module. See `mmlearn.compat.cell_network`."""

from mmlearn.compat.cell_network import CellNetwork

__all__ = ["CellNetwork"]
