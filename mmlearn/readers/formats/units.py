"""The units of a table's columns, given in a row of their own or at the end of their names."""

import math
import re
from collections.abc import Sequence

_ANGLES = dict.fromkeys(("rad", "radian", "radians"), 1.0)
_ANGLES |= dict.fromkeys(("deg", "degree", "degrees", "°"), math.pi / 180)
_TIMES = dict.fromkeys(("s", "sec", "second", "seconds"), 1.0)
_TIMES |= {"ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12}
_AMPLITUDES = dict.fromkeys(("lin", "linear", "complex", "a.u.", "v", "v/m", "sqrt(w)"), 1.0)
# Those of a level or a phase, which no real or imaginary part has.
POLAR = {"db", "dbm", "dbw", *_ANGLES}
_KNOWN = {"", *POLAR, *_TIMES, *_AMPLITUDES, "m", "hz", "mhz", "ghz", "w", "mw"}
_NO_UNIT = re.compile(r"[-=_#/\u2014]*|1|n/?a|none|unitless|id|index")
_NAME_AND_UNIT = re.compile(r"(.+?)(?:_?\[(.+)\]|_?\((.+)\)|_?/_?(.+)|_([^_]+))")
_FACTORS = {"azimuth": _ANGLES, "elevation": _ANGLES, "delay": _TIMES, "gain": _AMPLITUDES}


def unit_in(cell: str) -> str:
    """In lower case and without brackets. It is empty for a mark such as `-`."""
    unit = re.sub(r"^[\[(]\s*(.*?)\s*[\])]$", r"\1", cell.strip("'\" ").lower())
    return "" if _NO_UNIT.fullmatch(unit) else unit


def are_units(cells: Sequence[str], may_be_prose: bool) -> bool:
    """Whether most of the filled cells hold a unit that we know. In prose, all must."""
    known = [unit_in(cell) in _KNOWN for cell in cells if cell]
    return all(known) if may_be_prose else 2 * sum(known) > len(known)


def factors(name: str) -> dict[str, float]:
    """What each unit of this quantity is multiplied by to give radians, seconds or an amplitude."""
    return next((own for quantity, own in _FACTORS.items() if quantity in name), {})


def split_name(name: str) -> tuple[str, str]:
    """`azimuth_(deg)` or `azimuth_deg` as a name and a unit, if that is a unit of its quantity."""
    match = _NAME_AND_UNIT.fullmatch(name)
    stem, unit = filter(None, match.groups()) if match else (name, "")
    return (stem, unit) if unit in factors(stem) else (name, "")
