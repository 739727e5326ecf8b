"""What the closed forms assume of a system, so that none is applied where it does not hold."""

from mmlearn.core.errors import InputError
from mmlearn.core.system import System


def require_line(result: str, system: System) -> None:
    if not system.is_line:
        raise InputError(f"{result} is for a line: system.rows=1 and system.polarisations=1")


def require_one_stage(result: str, system: System) -> None:
    if system.combiner != "one_stage":
        raise InputError(f"{result} is for one beam on each ADC, not combiner={system.combiner}")
