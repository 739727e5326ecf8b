"""Cells in metres and dBm, under the urban micro street canyon of 3GPP TR 38.901."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mmlearn.channels.base import DropKey, Layout, Stream
from mmlearn.channels.motion import TONES
from mmlearn.channels.paths import Geometry, PathChannels, spatial_angles
from mmlearn.channels.sites import grid
from mmlearn.core.errors import (
    InputError,
    require_boolean,
    require_integer,
    require_memory,
    require_number,
)
from mmlearn.core.system import System

# In metres.
_MAST_HEIGHT, _USER_HEIGHT, _LEAST_DISTANCE = 10, 1.5, 10
_RISE = _MAST_HEIGHT - _USER_HEIGHT
_LIGHT_M_S = 299_792_458
_THERMAL_NOISE_DBM_HZ = -174
# The shadowing's deviation in dB and its correlation distance in metres, by the line of sight.
_SHADOWING = {True: (4, 10), False: (7.82, 13)}
_ECHOES, _ECHO_SPREAD_DEG, _K_FACTOR_DB = 3, 15, 9
# If the users who were drawn leave a cell short, twice as many are drawn. That is seldom needed.
_MOST_ATTEMPTS = 6
SETS_THE_SNR = (
    "channel=sites sets each user's SNR from its place, so {} would mean nothing: leave it out, "
    "and change channel.max_power_dbm, channel.noise_figure_db or channel.distance_m"
)


@dataclass(frozen=True, kw_only=True)
class Sites(PathChannels):
    """1, 7 or 19 `sites` that are `distance_m` apart, each with three cells of K users.

    A drop is a whole layout, with a row for each cell. A user belongs to the cell with the least
    loss. Its SNR at an antenna is `max_power_dbm`, less that loss, over the thermal noise of the
    band and `noise_figure_db`. Two polarisations share what arrives, so each antenna then gets half
    (7.3.2 of the report). A link has three fading echoes, and perhaps a line of sight.

    neighbours: whether the senders of each cell reach the others.
    exact_interferers: how many of those, the strongest on average, reach a cell through their own
        paths. The rest arrive as one signal with their summed power, alike on every beam. `auto`
        keeps 32, and more if the rest would be over 2% of the noise and interference, as among
        close sites. None keeps the paths of all.

    In dB, SNR = `max_power_dbm` + element gain - path loss - shadowing - noise - noise figure.
    A subclass may change `line_of_sight_chance`, `path_loss_db`, `shadowing_db` and
    `element_gain_db`, each of which works on arrays [users, sites or cells]. Here every user is
    behind a wall of 10 dB:

    ```python
    import mmlearn

    class Indoors(mmlearn.Sites):
        def path_loss_db(self, ground_m, line_of_sight, carrier_hz):
            return super().path_loss_db(ground_m, line_of_sight, carrier_hz) + 10

    system = mmlearn.System(antennas=16, rf_chains=8, users=10, scheduled=2)
    drops = mmlearn.DropSource(system, Indoors(sites=1)).draw([0])
    assert drops.channel.shape == (3, 10, 8)  # [cells, K, N]
    ```
    """

    sites: int = 7
    distance_m: float = 200
    max_power_dbm: float = 23
    noise_figure_db: float = 7
    neighbours: bool = True
    exact_interferers: int | Literal["auto"] | None = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("channel.sites", self.sites)
        if self.sites not in grid.SIZES:
            raise InputError(f"channel.sites must be 1, 7 or 19, not {self.sites}")
        require_number("channel.distance_m", self.distance_m, 3 * _LEAST_DISTANCE, 5000)
        require_number("channel.max_power_dbm", self.max_power_dbm, -50, 80)
        require_number("channel.noise_figure_db", self.noise_figure_db, 0, 50)
        require_boolean("channel.neighbours", self.neighbours)
        if self.exact_interferers not in ("auto", None):
            require_integer("channel.exact_interferers", self.exact_interferers)
        if self.snr_spread_db:
            raise InputError(SETS_THE_SNR.format("channel.snr_spread_db"))

    def line_of_sight_chance(self, ground_m: np.ndarray) -> np.ndarray:
        """At these distances along the ground."""
        near = np.exp(-ground_m / 36)
        return np.minimum(18 / ground_m, 1) * (1 - near) + near

    def path_loss_db(
        self, ground_m: np.ndarray, line_of_sight: np.ndarray, carrier_hz: float
    ) -> np.ndarray:
        """Without shadowing. Past the breakpoint, a line of sight falls off faster."""
        distance, carrier = np.log10(np.hypot(ground_m, _RISE)), math.log10(carrier_hz / 1e9)
        breakpoint_m = 4 * (_MAST_HEIGHT - 1) * (_USER_HEIGHT - 1) * carrier_hz / _LIGHT_M_S
        beyond = 40 * distance - 19 * math.log10(math.hypot(breakpoint_m, _RISE))
        in_sight = 32.4 + 20 * carrier + np.where(ground_m < breakpoint_m, 21 * distance, beyond)
        hidden = np.maximum(in_sight, 22.4 + 35.3 * distance + 21.3 * carrier)
        return np.where(line_of_sight, in_sight, hidden)

    def shadowing_db(
        self, offsets_m: np.ndarray, line_of_sight: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The further loss [users, sites], of all of a layout's users at once.

        offsets_m: x + jy from each site to each user.

        With a line of sight it has a deviation of 4 dB, and that of two users who are d apart has
        the correlation exp(-d / 10 m). Without one, those are 7.82 dB and 13 m. Different sites are
        independent, and so are a user with a line of sight and one without.
        """
        shadowing = np.empty(offsets_m.shape)
        for site in range(offsets_m.shape[1]):
            for in_sight, (deviation_db, distance_m) in _SHADOWING.items():
                users = line_of_sight[:, site] == in_sight
                places = offsets_m[users, site] / distance_m
                shadowing[users, site] = deviation_db * grid.correlated_field(places, rng)
        return shadowing

    def element_gain_db(self, azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> np.ndarray:
        """Of one of the base station's antennas, at these angles off its broadside."""
        return 8 - np.minimum(12 * (azimuth_deg / 65) ** 2 + 12 * (elevation_deg / 65) ** 2, 30)

    @property
    def cells_in_a_layout(self) -> int:
        return len(grid.BEARINGS) * self.sites

    @property
    def hears_other_cells(self) -> bool:
        return self.neighbours

    def paths_per_user(self) -> float:
        return 1 + _ECHOES

    def bytes_between_cells(self, system: System) -> int:
        """Every user has a link to every cell, whose paths each keep a response and some tones."""
        links = self.neighbours * self.cells_in_a_layout**2 * system.users
        numbers = (1 + _ECHOES) * system.polarisations * (system.antennas + TONES + 1)
        return 8 * links * (numbers + TONES + 1)

    def check(self, system: System) -> None:
        if system.snr_db != System.snr_db:
            raise InputError(SETS_THE_SNR.format(f"system.snr_db={system.snr_db:g}"))
        if system.subcarriers > 1:
            raise InputError(
                "channel=sites takes one subcarrier, since it has no model of the paths' delays "
                "or of how a user shares its power among subcarriers: set system.subcarriers=1"
            )
        require_number("system.carrier_hz, for TR 38.901,", system.carrier_hz, 0.5e9, 100e9)
        own = 150 * self.cells_in_a_layout * system.users * system.antennas
        require_memory(
            f"one layout of channel.sites={self.sites}, with system.users={system.users} and "
            f"system.antennas={system.antennas},",
            own + self.bytes_between_cells(system),
        )

    def layouts_of(self, system: System, keys: Sequence[DropKey]) -> list[Layout]:
        cells = self.cells_in_a_layout
        drops = [key._replace(number=key.number // cells) for key in keys[::cells]]
        return [self._layout(system, key.generator(Stream.LAYOUT)) for key in drops]

    def _placed(self, system: System, keys: Sequence[DropKey]) -> list[Geometry]:
        return [
            paths_to(cell, layout, system, slice(cell * system.users, (cell + 1) * system.users))
            for layout in self.layouts_of(system, keys)
            for cell in range(self.cells_in_a_layout)
        ]

    def _layout(self, system: System, rng: np.random.Generator) -> Layout:
        """The first K users that each cell gets, one cell after another."""
        cells = self.cells_in_a_layout
        for attempt in range(_MOST_ATTEMPTS):
            users = self._users(system, cells * (2 * system.users + 16) * 2**attempt, rng)
            serving = _serving_cells(users)
            if np.bincount(serving, minlength=cells).min() >= system.users:
                kept = [np.flatnonzero(serving == cell)[: system.users] for cell in range(cells)]
                return Layout(*(values[np.concatenate(kept)] for values in users))
        raise InputError(
            f"under {type(self).__name__}, some cell hardly ever has the least loss to a user, so "
            f"it cannot be given system.users={system.users}: check path_loss_db and "
            "element_gain_db"
        )

    def _users(self, system: System, count: int, rng: np.random.Generator) -> Layout:
        """Up to `count` users anywhere. A site's cells share its sight, shadowing and echoes."""
        positions = grid.uniform_positions(count, self.sites, self.distance_m, rng)
        offsets = grid.offsets_from_sites(positions, self.sites, self.distance_m)
        far_enough = abs(offsets).min(1) >= _LEAST_DISTANCE
        positions, offsets = positions[far_enough], offsets[far_enough]

        ground_m = abs(offsets)
        in_sight = rng.random(offsets.shape) < self.line_of_sight_chance(ground_m)
        loss_db = self.path_loss_db(ground_m, in_sight, system.carrier_hz)
        loss_db = loss_db + self.shadowing_db(offsets, in_sight, rng)
        echoes = rng.normal(0, math.radians(_ECHO_SPREAD_DEG), (*offsets.shape, _ECHOES))

        def by_cell(by_site: np.ndarray) -> np.ndarray:
            return by_site.repeat(len(grid.BEARINGS), 1)

        azimuth = np.angle(by_cell(offsets) * np.exp(-1j * np.tile(grid.BEARINGS, self.sites)))
        elevation = by_cell(-np.arctan2(_RISE, ground_m))
        gain_db = self.element_gain_db(np.degrees(azimuth), np.degrees(elevation))
        noise_dbm = _THERMAL_NOISE_DBM_HZ + 10 * math.log10(system.bandwidth_hz)
        snr_db = self.max_power_dbm + gain_db - by_cell(loss_db) - noise_dbm - self.noise_figure_db
        if np.isnan(snr_db).any():
            methods = f"{type(self).__name__}.path_loss_db, shadowing_db and element_gain_db"
            raise InputError(f"{methods} must not return NaN")
        snr_db -= 10 * math.log10(system.polarisations)
        azimuths = azimuth[..., None] + np.pad(by_cell(echoes), [(0, 0), (0, 0), (1, 0)])
        return Layout(positions, snr_db, by_cell(in_sight), azimuths, elevation)


def _serving_cells(users: Layout) -> np.ndarray:
    """Each user's cell of least loss. In a tie, as with round antennas, the one that faces it."""
    is_best = users.snr_db == users.snr_db.max(1, keepdims=True)
    return np.where(is_best, abs(users.azimuths[..., 0]), np.inf).argmin(1)


def paths_to(cell: int, layout: Layout, system: System, users: slice = slice(None)) -> Geometry:
    """The paths from some of a layout's users to one cell's array."""
    in_sight, azimuths = layout.line_of_sight[users, cell], layout.azimuths[users, cell]
    is_direct = np.broadcast_to(np.arange(1 + _ECHOES) == 0, azimuths.shape)
    present = ~is_direct | in_sight[:, None]
    in_echoes = np.where(in_sight, 1 / (1 + 10 ** (_K_FACTOR_DB / 10)), 1)[:, None]
    shares = np.where(is_direct, 1 - in_echoes, in_echoes / _ECHOES)
    elevations = np.broadcast_to(layout.elevation[users, cell, None], azimuths.shape)
    return Geometry(
        counts=present.sum(1),
        # Channels are stated relative to the system's SNR, which therefore cancels.
        mean_power=10 ** ((layout.snr_db[users, cell] - system.snr_db) / 10),
        directions=spatial_angles(azimuths[present], elevations[present]),
        shares=shares[present],
        direct=is_direct[present],
    )
