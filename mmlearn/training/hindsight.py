"""Released configs name this module. See `mmlearn.compat.hindsight`."""

from mmlearn.compat.hindsight import Hindsight

__all__ = ["Hindsight"]
