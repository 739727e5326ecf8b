"""From the layouts in which people keep their paths to arrays [user, path]."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from mmlearn.core.errors import InputError
from mmlearn.readers.files.stations import names_a_moment, names_a_station

# Columns that rightly put a user's paths into groups.
_OF_A_PATH = re.compile(r"(?i)path|ray|cluster|bounce|reflect|interact|order|los|type|kind|tap")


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
