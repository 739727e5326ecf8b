"""Any array, band and speed, from a list of paths."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mmlearn.channels.base import DropKey, Stream
from mmlearn.channels.generated import BeamwiseChannels, Fields
from mmlearn.channels.motion import Tones, dopplers
from mmlearn.channels.paths import spatial_angles
from mmlearn.core.errors import InputError, require_memory
from mmlearn.core.system import System
from mmlearn.phy.array import PathsOnBeams, subcarrier_gains
from mmlearn.readers.path_lists.path_list import PathList
from mmlearn.readers.path_lists.pool import PathPool


class PathListChannels(PathPool, BeamwiseChannels):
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
