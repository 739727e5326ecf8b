"""The units of a table's columns, given in a row of their own or at the end of their names."""

import math
import re
from collections.abc import Sequence

_ANGLES = dict.fromkeys(("rad", "radian", "radians"), 1.0)
_ANGLES |= dict.fromkeys(("deg", "degree", "degrees", "°"), math.pi / 180)
_TIMES = dict.fromkeys(("s", "sec", "second", "seconds"), 1.0)
_TIMES |= {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12}
_AMPLITUDES = dict.fromkeys(("lin", "linear", "complex", "a.u.", "v", "v/m", "sqrt(w)"), 1.0)
_DECIBELS = ("db", "dbm", "dbw")
_KNOWN = {*_ANGLES, *_TIMES, *_AMPLITUDES, *_DECIBELS, "m", "hz", "mhz", "ghz", "w", "mw"}
_NO_UNIT = re.compile(r"[-=_#/\u2014]*|1|n/?a|none|unitless|id|index")
_BRACKETED = re.compile(r"\[(.*)\]|\((.*)\)")
_NAME_AND_UNIT = re.compile(r"(.+?)(?:_?\[(.+)\]|_?\((.+)\)|_?/_?(.+)|_([^_]+))")

# What a unit is multiplied by to give radians, seconds or an amplitude, by the quantity's name.
_FACTORS = {"azimuth": _ANGLES, "elevation": _ANGLES, "delay": _TIMES, "gain": _AMPLITUDES}


def unit_in(cell: str) -> str:
    """In lower case and without brackets. It is empty for a mark such as `-`."""
    unit = cell.strip("'\" ").lower()
    unit = unit[1:-1].strip() if _BRACKETED.fullmatch(unit) else unit
    return "" if _NO_UNIT.fullmatch(unit) else unit


def share_of_units(cells: Sequence[str]) -> float:
    """How many of the filled cells hold a unit that we know, or a mark for none."""
    units = [unit_in(cell) for cell in cells if cell]
    return sum(not unit or unit in _KNOWN for unit in units) / max(len(units), 1)


def split_name(name: str) -> tuple[str, str]:
    """`azimuth_(deg)` or `azimuth_deg` as a name and a unit, if that is a unit of its quantity."""
    if match := _NAME_AND_UNIT.fullmatch(name):
        stem, unit = (part for part in match.groups() if part)
        if unit in _factors_of(stem):
            return stem, unit
    return name, ""


def factor(name: str, unit: str) -> float:
    """What converts a column to our unit, for a name and a unit that `split_name` gave."""
    return _factors_of(name)[unit] if unit else 1


def is_polar(unit: str) -> bool:
    """Whether it is the unit of a level or a phase, which no real or imaginary part has."""
    return unit in _DECIBELS or unit in _ANGLES


def _factors_of(name: str) -> dict[str, float]:
    return next((factors for quantity, factors in _FACTORS.items() if quantity in name), {})
