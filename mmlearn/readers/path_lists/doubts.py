"""Signs that a list within its ranges is still not what its author meant. Each gives a remedy."""

import numpy as np

from mmlearn.channels.paths import spatial_angles
from mmlearn.core.system import System
from mmlearn.readers.files.outcome import FROM_A_LOSS, about_levels, about_one_direction
from mmlearn.readers.path_lists.path_list import PathList, with_delay_phase

# Users of one place spread evenly over some tens of dB.
_WIDEST_GAP_DB, _FARTHEST_DB = 50, 100
_STEEPEST_MEDIAN_DEG = 50
_SAMPLE_USERS = 2048
# With fewer users than this, the order of their paths may be chance.
_FEWEST_ORDERED = 20


def about_marks(paths: PathList) -> str | None:
    """A tracer never gives three different users the very same path, but padding does."""
    users = np.unique(_numbers(_sample(paths)), axis=0)
    owner, place = np.nonzero(users[..., :2].any(-1))
    owned = np.unique(np.column_stack([owner, users[owner, place]]), axis=0)
    values, counts = np.unique(owned[:, 1:], axis=0, return_counts=True)
    if counts.max() < 3:
        return None
    mark = values[counts.argmax()]
    holders = (_numbers(paths) == mark).all(-1).any(1).sum()
    return (
        f"{holders} of the {len(paths['gain'])} users have the very same path, with a power of "
        f"{20 * np.log10(np.hypot(*mark[:2])):.0f} dB. It looks like padding, or a mark for no "
        "path, that is read as a path: a zero in dB becomes a gain of 1. Set gain to 0 there, "
        "after converting from dB."
    )


def about_copies(paths: PathList) -> str | None:
    heard = _numbers(paths)[paths["gain"].any(1)]
    copies = len(heard) - len({user.tobytes() for user in heard})
    # A few may be where two routes or grids cross.
    if copies <= 0.01 * len(heard):
        return None
    return (
        f"{copies} of the {len(heard)} users with a path are identical to an earlier one, so they "
        "cannot be served together. Save each user once. If these are blocked users that hold a "
        "mark for no path, set their gain to 0."
    )


def about_powers(paths: PathList) -> str | None:
    gain = abs(paths["gain"][paths["gain"].any(1)])
    power_db = np.sort(20 * np.log10(np.hypot.reduce(gain, 1)))
    group = np.cumsum(np.diff(power_db, prepend=power_db[0]) > _WIDEST_GAP_DB)
    middle = len(power_db) // 2
    far = (group != group[middle]) | (abs(power_db - power_db[middle]) > _FARTHEST_DB)
    if not far.any():
        return None
    farthest = power_db[abs(power_db - power_db[middle]).argmax()]
    return (
        f"{far.sum()} of the {len(far)} users with a path have powers far outside the pool's, such "
        f"as {farthest:.0f} dB against a median of {power_db[middle]:.0f} dB. If they hold a mark "
        "for no path, such as 0 or -250 dB, set gain to 0 there. Otherwise, see that all gains "
        "are in one unit."
    )


def about_losses(paths: PathList) -> str | None:
    """The level shows a loss taken for a gain. In a normalised list, only the delays can."""
    some = _sample(paths)
    if (doubt := about_levels(some["gain"])) or "delay" not in some:
        return doubt
    users = np.arange(len(some["gain"]))
    amplitudes = abs(some["gain"])
    strongest = amplitudes.argmax(1)
    weakest = np.where(amplitudes > 0, amplitudes, np.inf).argmin(1)
    lag = some["delay"][users, strongest] - some["delay"][users, weakest]
    later, ordered = (lag > 0).sum(), (lag != 0).sum()
    if ordered < _FEWEST_ORDERED or later < 0.85 * ordered:
        return None
    return (
        f"For {later} of {ordered} users the strongest path arrives after the weakest, so a loss "
        f"may have been taken for a gain. {FROM_A_LOSS}."
    )


def about_phases(paths: PathList, carrier_hz: float | None, traced_hz: float | None) -> str | None:
    """paths: as saved. carrier_hz: at which the delay's phase is applied, if it is."""
    if carrier_hz is None:
        if not _in_step(paths["gain"]):
            return None
        key = f"channel.carrier_hz={traced_hz or 28e9:.0f}"
        return (
            "The phases of a user's paths differ by about 0 or pi, as reflections alone leave "
            "them. So the gains lack the phase of the delays, and the paths add up wrongly. "
            f"{'Set' if 'delay' in paths else 'Save delay too, and set'} {key}"
            f"{'' if traced_hz else ', or whichever frequency you traced at'}."
        )
    if _in_step(with_delay_phase(paths, carrier_hz)["gain"]):
        return (
            f"With channel.carrier_hz={carrier_hz:g}, the phases of a user's paths differ by about "
            "0 or pi, which real delays do not allow. Give the key in hertz, and delay in seconds."
        )
    if _in_step(with_delay_phase(paths, -carrier_hz)["gain"]):
        return (
            "The gains already hold the phase of the delays, so channel.carrier_hz applies it "
            "twice. Set channel.carrier_hz=null."
        )
    if traced_hz and abs(carrier_hz / traced_hz - 1) > 1e-6:
        return (
            f"The paths were traced at another frequency. Set channel.carrier_hz={traced_hz:.0f}."
        )
    return None


def about_elevations(paths: PathList) -> str | None:
    """Angles from the zenith pass the check of range if no path lies below the horizontal."""
    for name in (name for name in ("elevation", "user_elevation") if name in paths):
        degrees = np.rad2deg(paths[name][paths["gain"] != 0])
        if degrees.min() >= 0 and np.median(degrees) > _STEEPEST_MEDIAN_DEG:
            return (
                f"The median {name} is {np.median(degrees):.0f} degrees above the horizontal, and "
                "none is below it. If it is measured from the zenith, save pi/2 minus it."
            )
    return None


def about_directions(paths: PathList, system: System) -> str | None:
    """paths: as the array sees them."""
    some = _sample(paths)
    directions = spatial_angles(some["azimuth"], some["elevation"])
    row, column = np.divmod(np.arange(system.rows * system.columns), system.columns)
    steering = (np.exp(-1j * np.pi * own @ [column, row]) for own in directions)
    users = np.array([gain @ own for gain, own in zip(some["gain"], steering, strict=True)])
    return about_one_direction(
        users[users.any(1)],
        "See that the angles are those at the station's end and were converted to radians only "
        "once, and that channel.bearing_deg turns the array towards the users.",
    )


def _sample(paths: PathList) -> PathList:
    """Users with a path, evenly from the list."""
    heard = np.flatnonzero(paths["gain"].any(1))
    return {
        name: values[heard[:: 1 + len(heard) // _SAMPLE_USERS]] for name, values in paths.items()
    }


def _numbers(paths: PathList) -> np.ndarray:
    """[users, paths, 4]: the two parts of each gain, and the two angles."""
    gain = paths["gain"]
    return np.stack([gain.real, gain.imag, paths["azimuth"], paths["elevation"]], -1)


def _in_step(gain: np.ndarray) -> bool:
    """Whether each user's paths are in phase or opposed. Delays spread such differences evenly.

    For n even differences d, R = |mean exp(2jd)| has P(n R^2 > 12) = exp(-12).
    """
    differences = (np.angle(gain[:, 1:]) - np.angle(gain[:, :1]))[gain[:, 1:] != 0]
    agreement = abs(np.exp(2j * differences).mean()) if differences.size else 0
    return agreement > 0.4 and differences.size * agreement**2 > 12
