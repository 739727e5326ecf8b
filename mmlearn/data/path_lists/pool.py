"""A path list as a pool of users: which of them are in use, and what to say about them."""

import copy
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from mmlearn.core.errors import InputError
from mmlearn.core.system import System
from mmlearn.data import pools
from mmlearn.data.channels import Channels, DropKey
from mmlearn.data.files.doubts import USUAL_SNR_DB
from mmlearn.data.motion import Speeds, checked_speeds
from mmlearn.data.path_lists.path_list import PathList, identity
from mmlearn.data.path_lists.reading import read_paths, traced_carrier_hz


@dataclass(eq=False)
class PathPool(Channels):
    """Everything of `PathListChannels` but the physics. That class describes the settings."""

    path: str | Path | None
    _: KW_ONLY
    speed_kmh: Speeds | None = None
    normalize: str = "user"
    portion: Sequence[float] = (0, 1)
    pair: str | None = None

    def __post_init__(self) -> None:
        if self.path is None:
            raise InputError("channel.path is not set")
        pools.check_settings(self.normalize, self.portion)
        self.speed_kmh = checked_speeds(self.speed_kmh)
        path = Path(self.path).expanduser()
        self._paths, self._carrier_hz = read_paths(path, self.pair), traced_carrier_hz(path)
        total = len(self._paths["gain"])
        self._users = range(*(round(share * total) for share in self.portion))
        if not self._paths["gain"][self._users].any():
            raise InputError(
                f"channel.portion={list(self.portion)} leaves no user with a path, of {total}"
            )

    def paths_per_user(self) -> float:
        return self._paths["gain"].shape[1]

    def sizes(self) -> dict[str, int]:
        return {"users": pools.default_users(len(self._users))}

    def check(self, system: System) -> None:
        pools.check_users(system.users, len(self._users), self.path)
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
        return self._part(training), self._part(validation)

    def fingerprint(self) -> dict[str, Any]:
        return identity(self._paths) | {"start": self._users.start, "stop": self._users.stop}

    def repeats_one_drop(self, system: System) -> bool:
        return system.users == len(self._users)

    def notes(self, system: System | None = None) -> list[str]:
        present = self._paths["gain"][self._users] != 0
        behind = present & (np.cos(self._paths["azimuth"][self._users]) < 0)
        return [
            f"Read {', '.join(self._paths)} from {self.path}: a pool of {len(present)} users with "
            f"up to {present.sum(1).max()} paths each.",
            f"{(~present.any(1)).sum()} users are blocked (they have no path). {behind.sum()} of "
            f"the {present.sum()} paths come from behind the array, which hears them in full.",
        ]

    def warnings(self, system: System) -> list[str]:
        pool, paths = len(self._users), self.paths_per_user()
        powers = (abs(self._normalised(self._paths["gain"][self._users])) ** 2).sum(-1)
        gain_db = 10 * np.log10(np.median(powers[powers > 0]))
        snr_db, moving = system.snr_db + gain_db, np.any(self.speed_kmh)
        found = pools.overlap_warnings(system.users, pool)
        if paths > 2 * len(self._paths["gain"]):
            found.append(
                f"The list has far more paths a user ({paths}) than users. If its arrays are "
                "[path, user], save them transposed."
            )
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
        if moving and self._carrier_hz and abs(self._carrier_hz / system.carrier_hz - 1) > 0.01:
            found.append(
                "The Doppler shifts are not for the carrier at which the paths were traced. Set "
                f"system.carrier_hz={self._carrier_hz:.0f}."
            )
        return found

    def _part(self, users: range) -> Self:
        part: Self = copy.copy(self)
        total = len(self._paths["gain"])
        # `portion` follows, so that a copy with another speed keeps to the same users.
        part._users, part.portion = users, (users.start / total, users.stop / total)
        return part

    def _drawn(self, system: System, keys: Sequence[DropKey]) -> PathList:
        """The paths of each drop's users, [drops, K, paths], with their gains normalised."""
        users = pools.draw_users(system.users, self._users, keys)
        drawn = {name: values[users] for name, values in self._paths.items()}
        return drawn | {"gain": self._normalised(drawn["gain"])}

    def _normalised(self, gain: np.ndarray) -> np.ndarray:
        """gain: [..., users, paths]. Blocked users stay zero."""
        if self.normalize == "none":
            return gain
        power = (abs(gain) ** 2).sum(-1, keepdims=True)
        if self.normalize == "drop":
            power = power.mean(-2, keepdims=True)
        return gain / np.sqrt(np.where(power > 0, power, 1))
