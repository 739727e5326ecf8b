"""From path lists on disk to arrays [user, path]: the usual layouts, and DeepMIMO 4's scenarios."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from mmlearn.core.errors import InputError
from mmlearn.readers.files.axes import checked_names, names_a_moment, names_a_station
from mmlearn.readers.files.catalogue import Catalogue
from mmlearn.readers.formats import read_file
from mmlearn.readers.path_lists.path_list import NAMES, REQUIRED
from mmlearn.readers.stored import (
    WAY_IN,
    Entry,
    StoredArray,
    Unread,
    can_join,
    join,
    pairs,
    reading,
)

_DEEPMIMO_POWER = re.compile(r"power_(t\d+_tx\d+_r\d+)\.\w+")
_DEEPMIMO_NAMES = ("power", "phase", "aod_az", "aod_el", "aoa_az", "aoa_el", "delay")
_LABELS = ("user", "path")
_WHAT_TO_SAVE = (
    "Save arrays [user, path] named gain, azimuth and elevation as NPZ or MAT, or a CSV file with "
    "a row for each path under the header user,gain_re,gain_im,azimuth,elevation"
)
# Columns that rightly put a user's paths into groups.
_OF_A_PATH = re.compile(r"(?i)path|ray|cluster|bounce|reflect|interact|order|los|type|kind|tap")


def read_paths(
    path: Path, pair: str | None, axes: Sequence[str] | None
) -> tuple[dict[str, np.ndarray], str]:
    """Arrays [user, path], not yet checked, and a remark on what was left out, which may be empty.

    `PathListChannels` describes the settings.
    """
    order = ["user", "path"] if axes is None else checked_names("channel.axes", axes, "[path,user]")
    if sorted(order) != ["path", "user"]:
        raise InputError(f"channel.axes must be [user,path] or [path,user] here, not {order}")
    scenario = deepmimo_pairs(path)
    if pair not in scenario and (pair is not None or len(scenario) > 1):
        raise InputError(
            "channel.pair must name one pair of a transmitter and its receivers in a DeepMIMO "
            f"scenario. {path} has: {', '.join(scenario) or 'none'}"
        )
    try:
        if scenario:
            arrays, has_axes = _deepmimo(scenario[pair or next(iter(scenario))]), False
            remark = ""
        else:
            entries = _entries(path)
            (arrays, has_axes), remark = _arranged(entries, path), _left_out(entries)
    except InputError as error:
        # The readers' advice for a format that they do not know is about channel matrices.
        raise InputError(str(error).replace(WAY_IN, _WHAT_TO_SAVE)) from None
    if order[0] == "user":
        return arrays, remark
    if not has_axes:
        raise InputError(f"channel.axes does not apply: {path} itself says which are the users")
    return {name: values.T for name, values in arrays.items()}, remark


def deepmimo_pairs(path: Path) -> dict[str, Path]:
    """The file of powers for each transmitter and set of receivers. Empty for any other list."""
    files = sorted(path.glob("power_*"))
    return {found[1]: file for file in files if (found := _DEEPMIMO_POWER.fullmatch(file.name))}


def traced_carrier_hz(path: Path) -> float | None:
    """The frequency of the tracing, which only a DeepMIMO scenario records."""
    file = path / "params.json"
    if not file.is_file():
        return None
    with reading(file):
        frequency = json.loads(file.read_bytes()).get("rt_params", {}).get("frequency")
        return float(frequency) if frequency else None


def _entries(path: Path) -> dict[str, Entry]:
    """What a file or a folder holds, under our names where it has them."""
    files = sorted(path.iterdir()) if path.is_dir() else []
    entries = {file.stem: _only_entry(file) for file in files if file.stem in NAMES}
    if entries:
        if any(file.stem == "user" for file in files):
            labels = [f for f in files if f.stem == "user" or names_a_station(f.stem)]
            entries |= {file.stem: _only_entry(file) for file in labels if file.is_file()}
        held = [file.name for file in files]
    elif snapshots := [file for file in files if deepmimo_pairs(file)]:
        raise InputError(
            f"channel.path: {path} is a dynamic DeepMIMO scenario, or a folder of several "
            f"scenarios, and we read only one snapshot. Name its folder, such as {snapshots[0]}"
        )
    else:
        listed = Catalogue(path, read_file(path, _LABELS) if path.is_file() else None).listed
        entries, held = _by_name(listed, path), list(listed)
    lacking = [name for name in REQUIRED if name not in entries]
    if lacking:
        raise InputError(
            f"channel.path: {path} lacks {', '.join(lacking)}. It holds: {', '.join(held[:30])}. "
            + _WHAT_TO_SAVE
        )
    return entries


def _by_name(listed: Mapping[str, Entry], path: Path) -> dict[str, Entry]:
    """A name may lie inside a struct, as paths.gain, or be in two parts, as gain_re+gain_im."""
    entries, others = {}, dict(listed)
    for name in (*NAMES, *_LABELS):
        found = [n for n in listed if re.fullmatch(rf"(.*\.)?{name}([._]?\w+\+.*)?", n)]
        if len(found) > 1 and name in NAMES:
            raise InputError(f"channel.path: {path} holds several lists: {found}")
        if len(found) == 1:
            entries[name] = others.pop(found[0])
    # The catalogue joins two parts only if both are plain arrays.
    for real, imaginary, stem in pairs(listed):
        if stem.rpartition(".")[2] == "gain" and "gain" not in entries:
            entries["gain"] = _joined_cells(others.pop(real), others.pop(imaginary), path)
    return others | entries


def _left_out(entries: Mapping[str, Entry]) -> str:
    """The columns or arrays that are not read, and any rows of a table."""
    unused = ", ".join(name for name in entries if name not in (*NAMES, *_LABELS))
    rows = re.findall(r"without line .*", entries["gain"].remark)
    return ", ".join([f"without {unused}"] * bool(unused) + rows)


def _joined_cells(real: Entry, imaginary: Entry, path: Path) -> Entry:
    parts = [_members(part) or [_readable(part, path)] for part in (real, imaginary)]
    if len(parts[0]) != len(parts[1]) or not all(map(can_join, *parts)):
        raise InputError(f"channel.path: the two parts of gain in {path} must be real and alike")
    return Unread("cells of unequal lengths", members=tuple(map(join, *parts)))


def _arranged(entries: Mapping[str, Entry], path: Path) -> tuple[dict[str, np.ndarray], bool]:
    """The arrays, and whether they were saved with two axes that may be in either order."""
    origin = f"channel.path: {path}"
    own = {name: entry for name, entry in entries.items() if name in NAMES}
    if all(map(_members, own.values())):
        cells = {name: [_whole(m, path) for m in _members(entry)] for name, entry in own.items()}
        return from_cells(cells, origin), False
    arrays = {name: _whole(entry, path) for name, entry in own.items()}
    gain = _readable(own["gain"], path)
    user = _whole(entries["user"], path) if _is_vector(entries.get("user")) else np.empty(0)
    # An array [user, 1] may have a number for each user beside it, and is no table.
    is_plain = gain.shape == (len(np.unique(user)), 1)
    if _is_vector(gain) and user.size == arrays["gain"].size and not is_plain:
        others = {n: e for n, e in entries.items() if n not in own and _is_vector(e)}
        return from_rows(arrays, {n: _whole(e, path) for n, e in others.items()}, origin), False
    if len(gain.stacked) == 1 and len(gain.shape) > 2:
        # MATLAB's vectors have two axes.
        return from_cells({name: list(values) for name, values in arrays.items()}, origin), True
    if len(gain.shape) < 2:
        if "user" in entries:
            _readable(entries["user"], path)
        raise InputError(f"{origin} needs a user for each entry of gain. {_WHAT_TO_SAVE}")
    return arrays, True


def _is_vector(entry: Entry | None) -> bool:
    return isinstance(entry, StoredArray) and sum(length > 1 for length in entry.shape) < 2


def _members(entry: Entry) -> Sequence[StoredArray]:
    return entry.members if isinstance(entry, Unread) else ()


def _deepmimo(power_file: Path) -> dict[str, np.ndarray]:
    """The transmitter is the base station. Powers are in dBW, and NaN where there is no path.

    Angles are in degrees, with `el` measured from the zenith. DeepMIMO's steering vectors have
    exp(+j) where ours have exp(-j), so the station's angles change sign to give the same matrix.
    """
    files = [power_file.with_name(power_file.name.replace("power", n, 1)) for n in _DEEPMIMO_NAMES]
    power, *angles, delay = arrays = [_whole(_only_entry(file), file) for file in files]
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


def _only_entry(file: Path) -> Entry:
    catalogue = Catalogue(file)
    if len(catalogue.listed) != 1:
        raise InputError(f"channel.path: one array is expected, but {catalogue.listing()}")
    return next(iter(catalogue.listed.values()))


def _readable(entry: Entry, file: Path) -> StoredArray:
    if not isinstance(entry, StoredArray):
        raise InputError(f"channel.path: an array in {file} cannot be read {entry.describe()}")
    return entry


def _whole(entry: Entry, file: Path) -> np.ndarray:
    array = _readable(entry, file)
    with reading(file):
        return np.asarray(array.fetch((slice(None),) * len(array.shape)))


def from_cells(cells: Mapping[str, Sequence[np.ndarray]], origin: str) -> dict[str, np.ndarray]:
    """cells: under each name, a vector for each user. Zeros fill the shorter ones."""
    counts = {name: [cell.size for cell in own] for name, own in cells.items()}
    first = next(iter(counts))
    for name, own in cells.items():
        if counts[name] != counts[first] or any(
            cell.squeeze().ndim > 1 for cell in own if cell.size
        ):
            raise InputError(
                f"{origin} needs one vector for each user in {name}, of the same length as that "
                f"user's in {first}"
            )
    filled = np.arange(max(counts[first])) < np.array(counts[first])[:, None]
    arrays = {name: np.zeros(filled.shape, complex) for name in cells}
    for name, own in cells.items():
        arrays[name][filled] = np.concatenate([cell.ravel() for cell in own])
    return arrays


def from_rows(
    columns: Mapping[str, np.ndarray], labels: Mapping[str, np.ndarray], origin: str
) -> dict[str, np.ndarray]:
    """Vectors with an entry for each path. labels: `user`, and any other columns.

    Users come in the order of their numbers, and so do the paths if they have any.
    """
    user = labels["user"].ravel()
    if any(values.size != user.size for values in columns.values()) or not user.size:
        raise InputError(f"{origin} needs one entry for each path in user, {', '.join(columns)}")
    if not np.isfinite(user).all() or (user != user.real.round()).any():
        raise InputError(f"{origin} needs a whole number in user for each path")
    labels = {name: values.ravel() for name, values in labels.items() if values.size == user.size}
    advice = "Save the rows of one station at one moment, each once"
    for name, values in labels.items():
        if _separates_lists(name.rpartition(".")[2], values, user):
            raise InputError(
                f"{origin} holds several lists, which differ in {name}. {advice}, or delete {name} "
                "if it only describes the paths"
            )
    number = labels.get("path", np.arange(user.size))
    order = np.lexsort((number, user))
    new_user = np.diff(user[order]) != 0
    if (twice := order[1:][~new_user & (np.diff(number[order]) == 0)]).size:
        raise InputError(
            f"{origin} has path {number[twice[0]]:g} of user {user[twice[0]]:g} twice. {advice}"
        )
    starts = np.flatnonzero(new_user) + 1
    return from_cells({n: np.split(v.ravel()[order], starts) for n, v in columns.items()}, origin)


def _separates_lists(name: str, values: np.ndarray, user: np.ndarray) -> bool:
    """Whether a column tells stations or moments apart, by its name or by how it groups rows."""
    users, kinds = (np.unique(own, return_inverse=True)[1] for own in (user, values))
    user_count, kind_count = users.max() + 1, kinds.max() + 1
    groups = (users * kind_count + kinds)[np.argsort(users, kind="stable")]
    sizes = np.unique(groups, return_counts=True)[1]
    # In an uplink, tx may be another name for the user.
    if kind_count == 1 or len(sizes) == user_count == kind_count:
        return False
    if names_a_station(name) or names_a_moment(name):
        return True
    # Under any other name, most users have a run of several paths for each of a few shared values.
    in_runs = np.count_nonzero(np.diff(groups)) + 1 == len(sizes) and (sizes > 1).mean() > 0.75
    is_shared = len(sizes) >= max(1.5 * user_count, 4 * kind_count)
    return bool(in_runs and is_shared and not _OF_A_PATH.search(name))


def looks_transposed(gain: np.ndarray) -> bool:
    """gain: [user, path] as saved. Tracers put a user's strongest path first, and the gaps last."""

    def gaps_last(values: np.ndarray) -> bool:
        return bool((np.diff((values != 0).astype(int)) <= 0).all())

    def strongest_first(values: np.ndarray) -> float:
        return float((abs(values[values.any(1)]).argmax(1) == 0).mean())

    # In a smaller array either sign may be chance.
    if len(gain) < 2 or gain.shape[1] < 8:
        return False
    by_gaps = gaps_last(gain.T) and not gaps_last(gain)
    return by_gaps or (strongest_first(gain.T) > 0.8 and strongest_first(gain) < 0.8)
