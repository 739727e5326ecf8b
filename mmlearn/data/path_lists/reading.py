"""Path lists on disk: our own layout, and DeepMIMO 4's saved scenarios."""

import json
import re
from pathlib import Path

import numpy as np

from mmlearn.core.errors import InputError
from mmlearn.data.files.catalogue import Catalogue
from mmlearn.data.files.stored import Entry, StoredArray, reading
from mmlearn.data.path_lists.path_list import NAMES, REQUIRED, PathList, checked

_DEEPMIMO_POWER = re.compile(r"power_(t\d+_tx\d+_r\d+)\.\w+")
_DEEPMIMO_NAMES = ("power", "phase", "aod_az", "aod_el", "aoa_az", "aoa_el", "delay")


def read_paths(path: Path, pair: str | None) -> PathList:
    """pair: which transmitter and set of receivers, in a DeepMIMO scenario that has several."""
    files = sorted(path.iterdir()) if path.is_dir() else []
    pairs = {found[1]: file for file in files if (found := _DEEPMIMO_POWER.fullmatch(file.name))}
    if pair not in pairs and (pair is not None or len(pairs) > 1):
        raise InputError(
            "channel.pair must name one pair of a transmitter and its receivers in a DeepMIMO "
            f"scenario. {path} has: {', '.join(pairs) or 'none'}"
        )
    if pairs:
        arrays = _deepmimo(pairs[pair or next(iter(pairs))])
    else:
        arrays = {file.stem: _only_array(file) for file in files if file.stem in NAMES}
        arrays = arrays or _named_arrays(Catalogue(path))
    if missing := [name for name in REQUIRED if name not in arrays]:
        raise InputError(
            f"channel.path: a path list needs the arrays {', '.join(REQUIRED)}, each [user, path], "
            f"but {path} lacks {', '.join(missing)}. It holds: "
            + ", ".join([file.name for file in files[:30]] or list(Catalogue(path).listed)[:30])
        )
    return checked(arrays, f"channel.path: {path}")


def traced_carrier_hz(path: Path) -> float | None:
    """The frequency of the tracing, which only a DeepMIMO scenario records."""
    file = path / "params.json"
    if not file.is_file():
        return None
    with reading(file):
        frequency = json.loads(file.read_bytes()).get("rt_params", {}).get("frequency")
        return float(frequency) if frequency else None


def _named_arrays(catalogue: Catalogue) -> dict[str, np.ndarray]:
    """A name may lie inside a struct, as paths.gain, or be in two parts, as gain_re+gain_im."""
    arrays = {}
    for name in NAMES:
        found = [n for n in catalogue.listed if re.fullmatch(rf"(.*\.)?{name}([._]?\w+\+.*)?", n)]
        if len(found) > 1:
            raise InputError(f"channel.path: {catalogue.path} holds several lists: {found}")
        if found:
            arrays[name] = _whole(catalogue.listed[found[0]], catalogue.path)
    return arrays


def _deepmimo(power_file: Path) -> dict[str, np.ndarray]:
    """The transmitter is the base station. Powers are in dBW, and NaN where there is no path.

    Angles are in degrees, with `el` measured from the zenith. DeepMIMO's steering vectors have
    exp(+j) where ours have exp(-j), so the station's angles change sign to give the same matrix.
    """
    power, *angles, delay = arrays = [
        _only_array(power_file.with_name(power_file.name.replace("power", name, 1)))
        for name in _DEEPMIMO_NAMES
    ]
    if len({values.shape for values in arrays}) > 1:
        raise InputError(f"channel.path: the arrays that go with {power_file} have unequal shapes")
    phase, azimuth, zenith, user_azimuth, user_zenith = np.deg2rad(np.array(angles, float))
    return {
        "gain": np.where(np.isnan(power), 0, 10 ** (power.astype(float) / 20) * np.exp(1j * phase)),
        "azimuth": -azimuth,
        "elevation": zenith - np.pi / 2,
        "delay": delay,
        "user_azimuth": user_azimuth,
        "user_elevation": np.pi / 2 - user_zenith,
    }


def _only_array(file: Path) -> np.ndarray:
    catalogue = Catalogue(file)
    if len(catalogue.listed) != 1:
        raise InputError(f"channel.path: one array is expected, but {catalogue.listing()}")
    return _whole(next(iter(catalogue.listed.values())), file)


def _whole(entry: Entry, file: Path) -> np.ndarray:
    if not isinstance(entry, StoredArray):
        raise InputError(f"channel.path: an array in {file} cannot be read {entry.describe()}")
    with reading(file):
        return np.asarray(entry.fetch((slice(None),) * len(entry.shape)))
