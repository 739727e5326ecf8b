"""Channels for any array, band and speed, from a pool of users' paths."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mmlearn.channels.base import DropKey, Stream
from mmlearn.channels.generated import BeamwiseChannels, Fields
from mmlearn.channels.motion import Speeds, Tones, checked_speeds, dopplers
from mmlearn.channels.paths import spatial_angles
from mmlearn.core.errors import InputError, require_memory, require_number
from mmlearn.core.system import System
from mmlearn.phy.array import PathsOnBeams, subcarrier_gains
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
class PathListChannels(BeamwiseChannels):
    """Channels from a ray tracer's paths. Each drop draws K users from the list.

    In row r and column c of the array, on subcarrier n of F over a band B, and in slot t,
        h = sum_l gain_l exp(-j pi (c u_l + r v_l) - j 2 pi n B delay_l / F + j 2 pi f_l t),
    with u = sin(azimuth) cos(elevation), v = sin(elevation), and for a Doppler shift f,
    f_l = f cos(user_azimuth_l - heading) cos(user_elevation_l). Each user has a random heading.

    path: arrays [user, path] of those names, which may also be a cell for each user or a row for
        each path, or the folder of a DeepMIMO 4 scenario.
    speed_kmh: a speed, or a list from which each user draws. With None, every slot but slot 0
        gives each path a new random phase.
    normalize: sum_l |gain_l|^2 is 1 for each `user`, on average in each `drop`, or as stored.
    portion: the range of the list's users to use, as shares.
    pair: which transmitter and receivers of a DeepMIMO scenario, such as t001_tx000_r000.
    axes: [path, user] for arrays that were saved that way. None is [user, path], with a warning
        if the data say otherwise.
    carrier_hz: multiplies each gain by exp(-j 2 pi carrier_hz delay), for gains that lack that.
    bearing_deg, tilt_deg: the azimuth that the array faces, and its tilt below the horizontal,
        in the frame of the list or of the DeepMIMO scenario.
    """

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

    @property
    def fades_afresh(self) -> bool:
        return self.speed_kmh is None

    def _on_beams(
        self,
        system: System,
        keys: Sequence[DropKey],
        slots: Sequence[int],
        beams: Tensor,
        dtype: torch.dtype,
    ) -> Iterator[Fields]:
        paths = self._drawn(system, keys)
        shape = paths["gain"].shape
        by_row = partial(torch.repeat_interleave, repeats=system.subcarriers, dim=0)
        directions = torch.from_numpy(spatial_angles(paths["azimuth"], paths["elevation"]))
        drop = torch.arange(len(keys)).repeat_interleave(shape[1] * shape[2])
        on_beams = PathsOnBeams(directions.flatten(0, 2), drop, beams, system.panel, dtype)
        gains = _over_the_band(paths, system)
        known = _known(paths["gain"], directions, system, dtype)
        if self.speed_kmh is not None:
            size = gains.numel() * beams.shape[1] * 2 * dtype.itemsize
            require_memory(f"channel.speed_kmh with {shape[2]} paths a user", 2 * size)
            doppler, frequencies = self._motion(paths, system, keys)
            each = on_beams.each().view(len(keys), 1, *shape[1:], -1)
            responses = (each * gains[..., None].to(each)).flatten(0, 1)
            tones = Tones.of_paths(by_row(frequencies), responses)
            known["doppler"] = doppler.to(dtype)
        known = {name: by_row(values) for name, values in known.items()}
        for slot in slots:
            moving = self.speed_kmh is not None
            channel = tones.channel(slot) if moving else _faded(on_beams, gains, keys, slot)
            yield {"channel": channel, **known}

    def _motion(
        self, paths: PathList, system: System, keys: Sequence[DropKey]
    ) -> tuple[Tensor, Tensor]:
        """f [drops, K] and f_l [drops, K, paths], in cycles a slot."""
        assert self.speed_kmh is not None
        generators = [key.generator(Stream.MOTION) for key in keys]
        doppler = np.stack([dopplers(self.speed_kmh, system, rng) for rng in generators])
        # With no directions at the user's end, each path makes an angle of its own.
        shape = (system.users, 1 if "user_azimuth" in paths else paths["gain"].shape[2])
        heading = np.stack([rng.uniform(0, 2 * np.pi, shape) for rng in generators])
        along = np.cos(paths.get("user_azimuth", 0) - heading)
        along *= np.cos(paths.get("user_elevation", 0))
        return torch.from_numpy(doppler), torch.from_numpy(doppler[..., None] * along)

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


def _over_the_band(paths: PathList, system: System) -> Tensor:
    """[drops, F, K, paths]: the gains on each subcarrier, for steering vectors of unit norm."""
    gains = torch.from_numpy(paths["gain"] * system.antennas**0.5)
    if system.subcarriers == 1:
        return gains[:, None]
    samples = torch.from_numpy(paths["delay"] * system.bandwidth_hz)
    return subcarrier_gains(gains, samples, system.subcarriers)


def _faded(on_beams: PathsOnBeams, gains: Tensor, keys: Sequence[DropKey], slot: int) -> Tensor:
    """[drops x F, K, N]: the channel as traced in slot 0, and with random phases in any other."""
    drops, _, users, paths = gains.shape
    if slot:
        turns = np.stack(
            [key.generator(Stream.FADING, slot).random((users, paths)) for key in keys]
        )
        gains = gains * torch.from_numpy(np.exp(2j * np.pi * turns))[:, None]
    counts = torch.full((drops, users), paths)
    summed = on_beams.summed(gains.transpose(0, 1).flatten(1)[:, None], counts)
    return summed.transpose(0, 1).flatten(0, 1)


def _known(
    gain: np.ndarray, directions: Tensor, system: System, dtype: torch.dtype
) -> dict[str, Tensor]:
    """The fields of `Drops` that last for a drop. gain: [drops, K, paths]."""
    powers = torch.from_numpy(abs(gain) ** 2)
    mean_power, limit = powers.sum(-1), torch.finfo(dtype).max ** 0.9
    if mean_power.max() > limit or 0 < mean_power.max() < 1 / limit:
        raise InputError(
            f"channel.normalize=none leaves powers of {mean_power.max():.1e}, which this precision "
            "cannot hold: normalise, or set precision=double"
        )
    directions = directions.masked_fill(powers[..., None] == 0, torch.nan).to(dtype)
    return {
        "paths": (powers > 0).sum(-1),
        "mean_power": mean_power.to(dtype),
        "path_shares": (powers / mean_power[..., None]).nan_to_num().to(dtype),
    } | (
        {"angles": directions[..., 0].contiguous()}
        if system.is_line
        else {"directions": directions}
    )
