"""The paths of a pool of users, checked for the usual mistakes of unit and layout."""

import hashlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mmlearn.core.errors import InputError
from mmlearn.readers.files.fingerprint import VERSION

REQUIRED = ("gain", "azimuth", "elevation")
_AZIMUTH = (-math.tau, math.tau, "radians. If it holds degrees, save np.deg2rad of it")
_ELEVATION = (
    -math.pi / 2,
    math.pi / 2,
    "radians above the horizontal. If it holds degrees, save np.deg2rad of it; if it is measured "
    "from the zenith, save pi/2 minus it",
)
# The least and the most that each real array can hold, and its unit.
_RANGES = {
    "azimuth": _AZIMUTH,
    "elevation": _ELEVATION,
    "delay": (0, 0.01, "seconds. If it holds nanoseconds, save 1e-9 times it"),
    "user_azimuth": _AZIMUTH,
    "user_elevation": _ELEVATION,
}
NAMES = ("gain", *_RANGES)

# Arrays [users, paths] in double precision. A user's paths come first, and zeros follow them.
PathList = dict[str, np.ndarray]


def checked(arrays: Mapping[str, np.ndarray], origin: str, phase_to_come: bool) -> PathList:
    """Where a gain is zero, the other arrays may hold anything.

    origin: begins each error.
    phase_to_come: the delay's phase is yet to be applied, so a gain may be real with either sign.
    """
    gain = arrays["gain"]
    if gain.ndim != 2 or any(values.shape != gain.shape for values in arrays.values()):
        shapes = ", ".join(f"{name} {list(values.shape)}" for name, values in arrays.items())
        raise InputError(f"{origin} needs arrays of one shape [user, path], but has {shapes}")
    if not np.isfinite(gain).all():
        raise InputError(f"{origin} has NaN or infinity in gain. Write 0 where there is no path")
    present = gain != 0
    if not present.any():
        raise InputError(f"{origin} has no path: every gain is zero")
    if phase_to_come and "delay" not in arrays:
        raise InputError(f"{origin} lacks delay, which channel.carrier_hz needs")
    signed = gain.real.min() < 0 < gain.real.max()
    if not gain.imag.any() and not (signed and phase_to_come):
        raise InputError(
            f"{origin} has real numbers in gain, but a gain has a phase. From a power in dB and a "
            "phase in radians, save 10 ** (power / 20) * np.exp(1j * phase). A path loss is "
            "minus that power"
            + ". If the signs are those of reflections, set channel.carrier_hz"
            * bool(signed)
        )
    for name in (name for name in _RANGES if name in arrays):
        values, (least, most, unit) = arrays[name][present], _RANGES[name]
        if values.imag.any() or not np.isfinite(values).all():
            raise InputError(f"{origin} needs a finite real {name} wherever gain is not zero")
        low, high = float(values.real.min()), float(values.real.max())
        # Single precision rounds pi/2 upwards.
        if low < least * 1.000001 or high > most * 1.000001:
            raise InputError(
                f"{origin} has {name} from {low:.3g} to {high:.3g}, but it must lie from "
                f"{least:.3g} to {most:.3g}, in {unit}"
            )
    order = np.argsort(~present, axis=1, kind="stable")[:, : present.sum(1).max()]
    wide = {name: values.real.astype(float) for name, values in arrays.items()}
    wide["gain"] = gain.astype(complex)
    return {name: np.take_along_axis(np.where(present, v, 0), order, 1) for name, v in wide.items()}


def with_delay_phase(paths: PathList, carrier_hz: float) -> PathList:
    """gain exp(-j 2 pi carrier_hz delay)."""
    return paths | {"gain": paths["gain"] * np.exp(-2j * np.pi * carrier_hz * paths["delay"])}


def turned(paths: PathList, bearing: float, tilt: float) -> PathList:
    """The angles that an array sees which faces the azimuth `bearing`, `tilt` below the horizontal.

    With (x, y, z) = (cos el cos(az - bearing), cos el sin(az - bearing), sin el), a path lies
    along (x cos tilt - z sin tilt, y, x sin tilt + z cos tilt). All angles are in radians.
    """
    azimuth, elevation = paths["azimuth"] - bearing, paths["elevation"]
    x, y = np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth)
    z = np.sin(elevation)
    x, z = x * np.cos(tilt) - z * np.sin(tilt), x * np.sin(tilt) + z * np.cos(tilt)
    return paths | {"azimuth": np.arctan2(y, x), "elevation": np.arctan2(z, np.hypot(x, y))}


def identity(paths: PathList) -> dict[str, Any]:
    """The hashes of a fingerprint, whatever the file's format or precision.

    The gains alone say who the users are, so a copy without its delays still holds the same ones.
    """

    def hashed(*names: str) -> str:
        # Adding zero turns -0 into 0.
        values = np.stack([paths[name] for name in names]).astype(np.complex64) + 0
        return hashlib.sha256(repr((names, values.shape)).encode() + values.tobytes()).hexdigest()

    gains, everything = hashed("gain"), hashed(*sorted(paths))
    return {"version": VERSION, "contents": gains, "digest": gains, "geometry": everything}
