"""Signs that a file was not read as its author meant. Each says what to set."""

import numpy as np

from mmlearn.core.errors import InputError
from mmlearn.readers.files.axes import USER_ANTENNA_AXES, names_a_station, override
from mmlearn.readers.files.catalogue import named_like_a_channel
from mmlearn.readers.files.layout import ChannelArray, delays_along
from mmlearn.readers.files.outcome import likeness
from mmlearn.readers.files.survey import Survey
from mmlearn.readers.stored import StoredArray

# Per antenna. Below, no array's gain lifts a user out of the noise; above, no receiver is linear.
USUAL_SNR_DB = (-40, 70)
# A user that another station hears ten times as well is not this station's.
_FOREIGN_RATIO, _FOREIGN_SHARE = 10, 0.1


def about_the_reading(array: ChannelArray, survey: Survey) -> list[str]:
    doubts = [_real(array) if survey.is_real else None, _paths(array), _downlink(array)]
    # Sionna RT keeps its raw gains, which lack the phase, as real and imaginary parts.
    doubts += [_phase(array) if _in_parts(array) else None, _passed_over(array)]
    return [doubt for doubt in (*doubts, array.catalogue.path_list_advice()) if doubt]


def hints(array: ChannelArray, survey: Survey) -> list[str]:
    """Other ways to use a reading that may well be right."""
    found = [None if _in_parts(array) else _phase(array)]
    for axis in [axis for axis in array.selected if array.lengths[axis] > 1]:
        if axis in USER_ANTENNA_AXES:
            found.append(
                f"Each user sends from one of its {array.lengths[axis]} antennas. "
                "channel.user_beam=best gives it its best transmit beam instead."
            )
        elif (
            axis in ("subcarrier", "time")
            and not survey.is_real
            and _could_be_paths(array, axis, 0.3)
        ):
            found.append(
                f"A user's direction changes along {axis}. If that axis holds paths, "
                f"{override(array.lengths, {axis: 'path'})} sums them."
            )
    return [hint for hint in found if hint]


def about_the_snr(survey: Survey, normalize: str, snr_db: float) -> list[str]:
    gains = {"none": survey.power_db, "drop": survey.in_drop_db, "user": np.zeros(1)}
    gain = float(np.median(gains[normalize]))
    if USUAL_SNR_DB[0] <= snr_db + gain <= USUAL_SNR_DB[1]:
        return []
    advice = {
        "none": "With channel.normalize=none the file's path loss stays in, and system.snr_db is "
        f"the transmit power over the noise: system.snr_db={6 - gain:.0f} gives a median of 6 dB. "
        "Or set channel.normalize=user or drop",
        "drop": "With channel.normalize=drop, system.snr_db is that of a drop's mean power: "
        f"system.snr_db={6 - gain:.0f} gives a median of 6 dB. Or set channel.normalize=user",
        "user": "channel.normalize=user takes the path loss out, so system.snr_db is the received "
        "SNR. If it is meant as the transmit power over the noise, set channel.normalize=none",
    }
    return [
        f"The median received SNR is {snr_db + gain:.0f} dB per antenna, far outside any use. "
        f"{advice[normalize]}."
    ]


def check_stations(array: ChannelArray, items: range) -> None:
    """Refuse to give other stations' users the same power as this station's own."""
    for axis, index in array.selected.items():
        if not names_a_station(axis) or array.lengths[axis] == 1 or _downlink(array):
            continue
        count = min(len(items), array.chunk_length, 256)
        some = np.linspace(items[0], items[-1], count).round().astype(int)
        stations = (array.cut(axis, other).read(some) for other in range(array.lengths[axis]))
        powers = np.array([(np.abs(values) ** 2).sum((1, 3)) for values in stations])
        heard = powers[index] > 0
        foreign = (powers.max(0) > _FOREIGN_RATIO * powers[index])[heard]
        if foreign.sum() > _FOREIGN_SHARE * foreign.size:
            raise InputError(
                f"channel.path: {array.path} holds {len(powers)} stations along {axis}, and "
                f"{foreign.mean():.0%} of the users are heard far better by another than by "
                f"station {index}. channel.normalize=user would make them as strong as its own. "
                "Save one station with only its own users, or keep the others weak with "
                "channel.normalize=drop"
            )


def _real(array: ChannelArray) -> str:
    doubt = f"The data in {array.name} are real, but a channel is complex."
    if "+" in (array.stored.part_of or ""):
        return f"{doubt} Take both parts with channel.variable={array.stored.part_of}"
    twos = [axis for axis, length in array.lengths.items() if length == 2]
    # An axis that was cut is the likeliest to be misnamed.
    twos = [axis for axis in twos if axis in array.selected] or twos
    twos = [axis for axis in twos if axis not in ("user", "antenna", "beam")]
    if twos and not array.stored.is_complex:
        if "complex" in array.selected:
            return f"{doubt} Take both parts with channel.select.complex=null"
        if "complex" not in array.lengths:
            return (
                f"{doubt} If {twos[-1]} (length 2) holds the real and imaginary parts, set "
                f"{override(array.lengths, {twos[-1]: 'complex'})}"
                + f" channel.select.{twos[-1]}=null"
                * bool(array.selected.get(twos[-1]))
            )
    return (
        f"{doubt} Magnitudes, or real and imaginary parts side by side, give rates that mean "
        "nothing. Save complex numbers, name an axis complex, or join two arrays with "
        "channel.variable=REAL+IMAGINARY."
    )


def _could_be_paths(array: ChannelArray, axis: str, limit: float) -> bool:
    """Paths come from different directions, but the next subcarrier or snapshot is much alike."""
    if "path" in array.lengths:
        return False
    first, second = array.cut(axis, 0), array.cut(axis, 1)
    items = np.arange(min(first.items, first.chunk_length, 64))
    alike = likeness(np.nan_to_num(first.read(items)), np.nan_to_num(second.read(items)))
    return not alike.size or bool(alike.mean() < limit)


def _paths(array: ChannelArray) -> str | None:
    """Delays lie beside the array, and fit its axes if one that was not summed holds paths."""
    free = [] if "path" in array.lengths else ["time", "subcarrier", *array.selected]
    for axis in free:
        for name, _, _ in delays_along(axis, array.lengths, array.others)[:1]:
            renamed = {axis: "path"} | ({"subcarrier": "time"} if axis == "time" else {})
            doubt = (
                f"{array.name} looks like path gains, not a frequency response: its {axis} axis "
                f"has one entry for each of the {array.lengths[axis]} delays in {name}. Sum the "
                f"paths with {override(array.lengths, renamed)}"
            )
            # What Sionna's channel models return, under the names that its documentation gives.
            if (array.name, name, axis) == ("a", "tau", "time"):
                raise InputError(doubt)
            if _could_be_paths(array, axis, 0.8):
                return doubt
    return None


def _in_parts(array: ChannelArray) -> bool:
    return "complex" in array.lengths or array.stored.joined


def _phase(array: ChannelArray) -> str | None:
    found = delays_along("path", array.lengths, array.others)
    if array.paths == 1 or array.carrier_hz is not None or len(found) != 1:
        return None
    return (
        f"The paths are summed without the phase of the delays in {found[0].name}. The gains may "
        "lack that phase, as Sionna RT's paths.a does: then give the carrier frequency, as in "
        "channel.carrier_hz=28e9. Gains from cir() or Sionna's channel models have it already."
    )


def _downlink(array: ChannelArray) -> str | None:
    """The users' side has more antennas than the base station, or as many with more stations."""
    lengths = array.lengths
    if lengths.get("ue_ant", 0) > array.elements:
        return _misplaced_antennas(array)
    if not {"rx", "tx_ant", "antenna"} <= lengths.keys():
        return None
    if (lengths["tx_ant"], lengths["rx"]) <= (array.elements, lengths["user"]):
        return None
    swapped = {"rx": "user", "user": "rx", "antenna": "tx_ant", "tx_ant": "antenna"}
    return (
        f"This looks like a downlink to {lengths['rx']} users from {lengths['tx_ant']} antennas, "
        f"but is read as an uplink of {lengths['user']} users on {array.elements} antennas. For "
        f"the uplink that reciprocity gives, set {override(lengths, swapped)}"
    )


def _misplaced_antennas(array: ChannelArray) -> str:
    """A long ue_ant holds the station's antennas, or the users if stations come first."""
    lengths, axes = array.lengths, list(array.lengths)
    stations = {"user": "tx", "tx": "user"} if "tx" in lengths else {}
    swapped = override(axes, {"ue_ant": "antenna", "antenna": "ue_ant"} | stations)
    advice = [f"If the base station's antennas come first, set {swapped}"]
    if axes[:2] == ["user", "ue_ant"] and not stations and lengths["user"] < lengths["ue_ant"]:
        shifted = ["station", *axes[:-1]] if axes[-1] == "time" else ["station", "user", *axes[2:]]
        advice.insert(
            0,
            f"If these are {lengths['user']} stations with {lengths['ue_ant']} users, set "
            f"{override(shifted)} +channel.select.station=0",
        )
    doubt = f"ue_ant ({lengths['ue_ant']}) is longer than antenna ({array.elements})"
    return ". ".join([doubt, *advice])


def _passed_over(array: ChannelArray) -> str | None:
    """The array was chosen over one with a likelier name, or over cells that fit as well."""
    for name, other in () if array.was_named else array.others.items():
        claims = int(named_like_a_channel(name))
        if isinstance(other, StoredArray):
            fits = other.is_complex and len(other.shape) == len(array.stored.shape)
            claims += fits and bool(other.stacked) and not array.stored.stacked
            claims *= sum(length > 1 for length in other.shape) > 1
        if claims > named_like_a_channel(array.name):
            return (
                f"{array.name} was taken for the channel, though the file also holds {name} "
                f"{other.describe()}. Say which is meant with channel.variable."
            )
    return None
