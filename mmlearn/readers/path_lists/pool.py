"""A path list as a pool of users: which of them are in use, and what to say about them."""

import copy
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from mmlearn.channels.base import Channels, DropKey
from mmlearn.channels.motion import Speeds, checked_speeds
from mmlearn.core.errors import InputError, require_number
from mmlearn.core.system import System
from mmlearn.readers import pools
from mmlearn.readers.files.doubts import USUAL_SNR_DB
from mmlearn.readers.path_lists import doubts
from mmlearn.readers.path_lists.path_list import (
    PathList,
    checked,
    identity,
    turned,
    with_delay_phase,
)
from mmlearn.readers.path_lists.reading import (
    deepmimo_pairs,
    looks_transposed,
    read_paths,
    traced_carrier_hz,
)

# A lower one was not given in hertz, which has a warning of its own.
_LOWEST_CARRIER_HZ = 1e6


@dataclass(eq=False)
class PathPool(Channels):
    """Everything of `PathListChannels` but the physics. That class describes the settings."""

    path: str | Path | None
    _: KW_ONLY
    speed_kmh: Speeds | None = None
    normalize: str = "user"
    portion: Sequence[float] = (0, 1)
    pair: str | None = None
    axes: Sequence[str] | None = None
    carrier_hz: float | None = None
    bearing_deg: float = 0
    tilt_deg: float = 0

    # What a part that `hold_out` gave is kept for.
    _purpose = ""
    # These follow from the data. Out of `vars`, they are no settings in the record of a training.
    __slots__ = ("_is_deepmimo", "_left_out", "_transposed")

    def __post_init__(self) -> None:
        if self.path is None:
            raise InputError("channel.path is not set")
        pools.check_settings(self.normalize, self.portion)
        self.speed_kmh = checked_speeds(self.speed_kmh)
        require_number("channel.bearing_deg", self.bearing_deg, -360, 360)
        require_number("channel.tilt_deg", self.tilt_deg, -90, 90)
        if self.carrier_hz is not None:
            require_number("channel.carrier_hz", self.carrier_hz, 1, 1e15)
        path = Path(self.path).expanduser()
        arrays, self._left_out = read_paths(path, self.pair, self.axes)
        # As saved. `_seen` applies the settings.
        self._paths = checked(arrays, f"channel.path: {path}", self.carrier_hz is not None)
        self._carrier_hz, self._is_deepmimo = traced_carrier_hz(path), bool(deepmimo_pairs(path))
        self._transposed = not self._is_deepmimo and looks_transposed(arrays["gain"])
        total = len(self._paths["gain"])
        self._users = range(*(round(share * total) for share in self.portion))
        if not self._paths["gain"][self._users].any():
            raise InputError(
                f"channel.portion={list(self.portion)} leaves no user with a path, of {total}"
            )

    def paths_per_user(self) -> float:
        return self._paths["gain"].shape[1]

    def sizes(self) -> dict[str, int]:
        sizes = {"users": pools.default_users(len(self._users))}
        # Doppler shifts must be for the carrier at which the paths were traced.
        traced_hz = self._carrier_hz or self.carrier_hz or 0
        return sizes | ({"carrier_hz": round(traced_hz)} if traced_hz >= _LOWEST_CARRIER_HZ else {})

    def check(self, system: System) -> None:
        pools.check_users(system.users, len(self._users), self.path, self._purpose)
        if system.polarisations > 1:
            raise InputError(
                "system.polarisations=2 needs a gain for each polarisation, but a path list has "
                "one gain a path. Set system.polarisations=1, or save matrices for channel=file"
            )
        if system.subcarriers > 1 and "delay" not in self._paths:
            raise InputError(
                f"system.subcarriers={system.subcarriers} needs an array named delay, which "
                f"{self.path} lacks"
            )

    def hold_out(self, share: float) -> tuple[Self, Self]:
        training, validation = pools.held_out(self._users, share)
        return self._part(training, "training"), self._part(validation, "validation")

    def fingerprint(self) -> dict[str, Any]:
        # The users stay the same ones, however the array is turned or the phases are applied.
        seen = {"geometry": identity(self._seen(self._paths))["geometry"]}
        return identity(self._paths) | seen | {"start": self._users.start, "stop": self._users.stop}

    def why_users_are_equally_strong(self) -> str | None:
        return pools.why_equally_strong(self.normalize)

    def repeats_one_drop(self, system: System) -> bool:
        return system.users == len(self._users)

    def notes(self, system: System | None = None) -> list[str]:
        present = self._paths["gain"][self._users] != 0
        behind = present & (np.cos(self._seen(self._paths)["azimuth"][self._users]) < 0)
        phase = f", given their delays' phase at {self.carrier_hz:g} Hz" if self.carrier_hz else ""
        left_out = f" ({self._left_out})" if self._left_out else ""
        return [
            f"Read {', '.join(self._paths)} from {self.path}{left_out}: a pool of {len(present)} "
            f"users with up to {present.sum(1).max()} paths each{phase}.",
            f"{(~present.any(1)).sum()} users are blocked (they have no path). {behind.sum()} of "
            f"the {present.sum()} paths come from behind the array, which hears them in full. "
            f"It faces channel.bearing_deg={self.bearing_deg:g}, with "
            f"channel.tilt_deg={self.tilt_deg:g}.",
        ]

    def warnings(self, system: System) -> list[str]:
        powers = (abs(self._normalised(self._paths["gain"][self._users])) ** 2).sum(-1)
        gain_db = 10 * np.log10(np.median(powers[powers > 0]))
        snr_db, moving = system.snr_db + gain_db, np.any(self.speed_kmh)
        found = [*self._doubts(system), *pools.overlap_warnings(system.users, len(self._users))]
        if not USUAL_SNR_DB[0] <= snr_db <= USUAL_SNR_DB[1]:
            found.append(
                f"The median received SNR is {snr_db:.0f} dB per antenna, far outside any use. "
                f"With channel.normalize={self.normalize}, system.snr_db={6 - gain_db:.0f} gives "
                "a median of 6 dB. Only channel.normalize=none keeps the whole path loss."
            )
        if moving and "user_azimuth" not in self._paths:
            found.append(
                "The list has no user_azimuth, so each path leaves its user in a random direction."
            )
        traced_hz = self._carrier_hz or self.carrier_hz
        if moving and traced_hz and abs(traced_hz / system.carrier_hz - 1) > 0.01:
            found.append(
                "The Doppler shifts are not for the carrier at which the paths were traced. Set "
                f"system.carrier_hz={traced_hz:.0f}."
            )
        return found

    def _doubts(self, system: System) -> list[str]:
        """About the whole list, since a fault in saving it is seldom confined to a portion."""
        paths = self._paths
        # Marks set off the other signs too, whose advice would then mislead.
        if marks := doubts.about_marks(paths):
            return [marks]
        found = [doubts.about_copies(paths), doubts.about_powers(paths), doubts.about_losses(paths)]
        found.append(doubts.about_phases(paths, self.carrier_hz, self._carrier_hz))
        found.append(None if self._is_deepmimo else doubts.about_elevations(paths))
        found.append(doubts.about_directions(self._seen(paths), system))
        users, each = paths["gain"].shape
        if self.axes is None and (self._transposed or each > 2 * users):
            sign = "its strongest paths or its gaps run down the users"
            found.append(
                f"The list is read as {users} users with up to {each} paths, but "
                f"{sign if self._transposed else 'that is far more paths than users'}. If its "
                "arrays are [path, user], set 'channel.axes=[path,user]'. If not, "
                "'channel.axes=[user,path]' ends this warning."
            )
        return [doubt for doubt in found if doubt]

    def _seen(self, paths: PathList) -> PathList:
        """With the phase of the delays, and the angles that the turned array sees."""
        if self.carrier_hz is not None:
            paths = with_delay_phase(paths, self.carrier_hz)
        if not (self.bearing_deg or self.tilt_deg):
            return paths
        # The keys are in a DeepMIMO scenario's own frame, whose angles changed sign when read.
        sign = -1 if self._is_deepmimo else 1
        return turned(paths, sign * np.deg2rad(self.bearing_deg), sign * np.deg2rad(self.tilt_deg))

    def _part(self, users: range, purpose: str) -> Self:
        part: Self = copy.copy(self)
        part._purpose = purpose
        total = len(self._paths["gain"])
        # `portion` follows, so that a copy with another speed keeps to the same users.
        part._users, part.portion = users, (users.start / total, users.stop / total)
        return part

    def _drawn(self, system: System, keys: Sequence[DropKey]) -> PathList:
        """The paths of each drop's users, [drops, K, paths], with their gains normalised."""
        users = pools.draw_users(system.users, self._users, keys)
        drawn = self._seen({name: values[users] for name, values in self._paths.items()})
        return drawn | {"gain": self._normalised(drawn["gain"])}

    def _normalised(self, gain: np.ndarray) -> np.ndarray:
        """gain: [..., users, paths]. Blocked users stay zero."""
        if self.normalize == "none":
            return gain
        power = (abs(gain) ** 2).sum(-1, keepdims=True)
        if self.normalize == "drop":
            power = power.mean(-2, keepdims=True)
        return gain / np.sqrt(np.where(power > 0, power, 1))
