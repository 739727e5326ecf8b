"""Guards on the channels that a reading gives, whatever went wrong on the way.

Those on the users' levels and directions serve path lists too.
"""

import numpy as np

from mmlearn.readers.files.axes import override
from mmlearn.readers.files.layout import ChannelArray
from mmlearn.readers.files.survey import Survey

SAMPLE_NUMBERS = 2**15
# With fewer users or antennas than this, any of the signs may be chance.
_FEWEST = 4
_PAIRS = 16
# A gain is far below 0 dB, or near it if normalised, or an SNR if it is scaled by the noise.
_LOSSES_DB = (65, 300)
# The size of a path loss or a received power in dB. Amplitudes spread more widely, or lie lower.
_DECIBELS = (30, 300)
_FEWEST_GAINS = 8
FROM_A_LOSS = "From a path loss in dB, the amplitude is 10 ** (-loss / 20)"


def about_the_outcome(array: ChannelArray, items: range, survey: Survey) -> list[str]:
    users = sample(array, items)
    # Real data have a warning of their own.
    levels = None if survey.is_real else about_levels(users)
    found = [about_the_users(users, array.combined), _empty(array, survey), _alike(array, items)]
    return [text for text in (levels, *found) if text]


def about_the_users(users: np.ndarray, combined: bool = False) -> str | None:
    """users: [users, elements], none of them zero. A few beams may rightly hold all the power."""
    if min(users.shape) < _FEWEST:
        return None
    units = _units(users)
    shares = (np.abs(units) ** 2).mean(0)
    strongest = np.argsort(-shares)[: len(shares) // 4]
    held = shares[strongest].cumsum()
    if not combined and held[-1] > 0.9:
        few = np.sort(strongest[: (held <= 0.9).sum() + 1])
        return (
            f"{len(few)} of the {len(shares)} antennas (numbers {', '.join(map(str, few[:8]))}"
            f"{' and more' * (len(few) > 8)}, from 0) hold {held[len(few) - 1]:.0%} of the power. "
            "They may be identifiers or coordinates, or the axis that channel.axes calls antenna "
            "may hold beams, taps or paths."
        )
    return about_one_direction(
        users,
        "The axis that channel.axes calls antenna may hold subcarriers or time, or the one that "
        "it calls user may hold copies of one user.",
    )


def about_one_direction(users: np.ndarray, causes: str) -> str | None:
    """users: [users, elements], none of them zero. causes: ends the doubt, if there is one."""
    if min(users.shape) < _FEWEST:
        return None
    some = _units(users[:: 1 + len(users) // 256])
    common = np.linalg.norm(some, 2) ** 2 / len(some)
    if common > 0.9:
        return (
            f"The users all point the same way: one direction holds {common:.0%} of their power, "
            f"so they cannot be served together. {causes}"
        )
    return None


def likeness(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The squared cosine between each two channels [..., elements] that are both heard."""
    heard = first.any(-1) & second.any(-1)
    return np.abs((_units(first[heard]) * _units(second[heard]).conj()).sum(-1)) ** 2


def sample(array: ChannelArray, items: range) -> np.ndarray:
    """[users, elements], evenly from the items, on each user's strongest subcarrier."""
    wanted = max(64, SAMPLE_NUMBERS // array.elements)
    stride = max(1, len(items) * array.users // wanted)
    for chosen in (items[::stride], items):
        found: list[np.ndarray] = []
        for _, values in array.chunks(chosen):
            strongest = np.abs(values).max(3, keepdims=True).argmax(1, keepdims=True)
            users = np.take_along_axis(values, strongest, 1).reshape(-1, array.elements)
            found.extend(users[users.any(1)][:wanted])
            if len(found) >= wanted:
                break
        # Where nearly everyone is blocked, the stride may step over the rest.
        if found:
            break
    return np.array(found)


def _units(users: np.ndarray) -> np.ndarray:
    users = users / np.abs(users).max(-1, keepdims=True)
    return users / np.linalg.norm(users, axis=-1, keepdims=True)


def _empty(array: ChannelArray, survey: Survey) -> str | None:
    if not survey.empty:
        return None
    numbers = ",".join(map(str, sorted([*survey.empty, *array.skipped])))
    return (
        f"{len(survey.empty)} of the {array.subcarriers} subcarriers are empty, as guard bands "
        "are, and count as a rate of zero. Leave them out with "
        f"'channel.skip_subcarriers=[{numbers}]'"
    )


def _alike(array: ChannelArray, items: range) -> str | None:
    """Independent drops differ from the next one as much as from one that is far away."""
    if array.item_axis != "drop" or len(items) < 2 * _FEWEST:
        return None
    half = len(items) // 2
    # An odd step also meets the borders between runs of an even length.
    starts = items[: half : half // _PAIRS | 1]
    near, far = [], []
    for start in starts:
        here, after, away = array.read(np.array([start, start + 1, start + half]))[:, 0]
        near += list(1 - likeness(here, after))
        far += list(1 - likeness(here, away))
    if min(len(near), len(far)) < _PAIRS or np.mean(near) >= 0.6 * np.mean(far) - 1e-6:
        return None
    doubt = (
        "Neighbouring drops are much more alike than distant ones. They are not independent, so "
        "the intervals are too narrow."
    )
    if "time" in array.lengths:
        return doubt
    as_trace = override(array.lengths, {"drop": "time"})
    return f"{doubt} If they are moments of one recording, set {as_trace}"


def about_levels(gains: np.ndarray) -> str | None:
    """gains: complex [users, paths or antennas], as saved. No user's are all zero."""
    # Whole numbers are the counts of an ADC, which have no unit.
    if (gains == gains.round()).all():
        return None
    amplitudes = np.abs(gains[gains != 0])
    low, high = np.percentile(amplitudes, [1, 99])
    if (
        len(amplitudes) >= _FEWEST_GAINS
        and _DECIBELS[0] < low < 0.99 * high
        and high < _DECIBELS[1]
    ):
        return (
            f"The gains' magnitudes lie from {low:.0f} to {high:.0f}, as if they were still in dB. "
            f"{FROM_A_LOSS}, and from a power in dB it is 10 ** (power / 20)."
        )
    median_db = 20 * np.log10(np.median(np.abs(gains).max(1)))
    if _LOSSES_DB[0] < median_db < _LOSSES_DB[1]:
        return (
            f"The median user has a gain of +{median_db:.0f} dB, so a loss may have been taken for "
            f"a gain, which makes the weakest paths and users the strongest. {FROM_A_LOSS}. If "
            "only the unit is arbitrary, divide all the gains by one number."
        )
    return None
