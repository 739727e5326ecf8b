"""The channels from every user of a layout to the cells that do not serve it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mmlearn.channels.base import DropKey, Stream
from mmlearn.channels.motion import dopplers
from mmlearn.channels.paths import moving_paths
from mmlearn.channels.sites.channels import Sites, paths_to
from mmlearn.core.errors import require_memory
from mmlearn.core.system import System

# In cycles a slot. With a Doppler shift this high, one slot's fading says nothing of the next.
_FRESH_FADING = 1e3 * math.pi
# Merging interferers lowered the sum rate by about a quarter of their share of all that disturbs a
# cell, with 7 and 19 sites from 30 to 200 m apart. So this share costs 0.5 to 0.8%.
_MOST_MERGED_SHARE, _FEWEST_EXACT = 0.02, 32


class CrossLinks:
    """For some layouts, on the CPU. A link's channel is made only in the slots in which it is used.

    keys: one for each cell, layout after layout.
    """

    def __init__(
        self, sites: Sites, system: System, keys: Sequence[DropKey], dtype: torch.dtype
    ) -> None:
        cells, users = sites.cells_in_a_layout, system.users
        require_memory(
            f"playing {len(keys) // cells} layouts of channel=sites at once",
            len(keys) // cells * sites.bytes_between_cells(system),
        )
        self._cells, self._users, self._exact = cells, users, sites.exact_interferers
        self._noise = 1 / system.snr
        placed = []
        for layout in sites.layouts_of(system, keys):
            for cell in range(cells):
                placed.append(paths_to(cell, layout, system))
                # A cell's own users are no interferers.
                placed[-1].mean_power[cell * users : (cell + 1) * users] = 0
        self._mean_power = torch.from_numpy(np.stack([own.mean_power for own in placed])).to(dtype)

        doppler = np.full((len(keys), users), _FRESH_FADING)
        if sites.speed_kmh is not None:
            # The same first numbers give each user its speed in its own cell.
            own = [dopplers(sites.speed_kmh, system, key.generator(Stream.MOTION)) for key in keys]
            doppler = np.stack(own)
        of_the_layout = doppler.reshape(-1, cells * users).repeat(cells, 0)
        generators = [key.generator(Stream.CROSS_LINKS) for key in keys]
        everyone = replace(system, users=cells * users)
        beams = torch.arange(system.antennas).expand(len(keys), -1)
        self._tones = moving_paths(everyone, keys, placed, beams, dtype, of_the_layout, generators)
        # A chirp has the same power on every beam, and on every chain behind a second stage.
        phases = math.pi * beams[0].to(dtype).square() / system.antennas
        self._on_every_beam = torch.polar(torch.ones_like(phases), phases)

    def channels(self, users: Tensor, slot: int) -> Tensor:
        """[cells, n, M]: at full power, of users [cells, n] who are numbered through their layout.

        It is zero for -1, and for a cell's own users.
        """
        return self._tones.channel(slot).take(users)

    def interferers(self, senders: Tensor, power: Tensor, slot: int) -> Tensor:
        """[copies x cells, J, M]: what reaches each cell's beams from the others of its copy.

        senders: [copies x cells, S], with -1 for an empty place. power: as a share of the maximum.
        """
        cells, rows = self._cells, len(self._mean_power)
        first_user = self._users * (torch.arange(len(senders)) % cells)[:, None]
        numbered = (senders + first_user).where(senders >= 0, -1)

        def for_each_cell(values: Tensor) -> Tensor:
            """[rows, copies, cells x S]: the values of the whole layout."""
            by_layout = values.view(-1, rows // cells, cells * values.shape[1]).transpose(0, 1)
            return by_layout.repeat_interleave(cells, 0)

        users, power = for_each_cell(numbered), for_each_cell(power)
        gains = self._mean_power.gather(1, users.flatten(1).clamp_min(0)).view_as(users)
        arriving, places = (gains * power).sort(descending=True)
        is_exact = self._is_exact(arriving.detach(), others=(cells - 1) * senders.shape[1])
        most = int(is_exact.sum(-1).max())
        places = places[..., :most]
        exact_users = users.gather(-1, places).where(is_exact[..., :most], -1)
        strongest = self.channels(exact_users.flatten(1), slot)
        strongest = strongest.view(*places.shape, -1) * _root(power.gather(-1, places))[..., None]
        rest = _root(arriving.masked_fill(is_exact, 0).sum(-1))[..., None, None]
        return torch.cat([strongest, rest * self._on_every_beam], 2).transpose(0, 1).flatten(0, 1)

    def _is_exact(self, arriving: Tensor, others: int) -> Tensor:
        """Which of the mean powers [rows, copies, senders], in falling order, keep their paths.

        The cells of a layout keep equally many, whatever other layouts and copies need.
        """
        rank = torch.arange(arriving.shape[-1])
        if self._exact != "auto":
            return (rank < min(self._exact or others, others)).expand_as(arriving)
        from_here_on = arriving.flip(-1).cumsum(-1).flip(-1)
        share = from_here_on / (self._noise + from_here_on[..., :1])
        matters = share.unflatten(0, (-1, self._cells)).mean(1) > _MOST_MERGED_SHARE
        return (matters | (rank < min(_FEWEST_EXACT, others))).repeat_interleave(self._cells, 0)


def _root(power: Tensor) -> Tensor:
    """The square root, with a gradient of 0 at 0."""
    return power.clamp_min(1e-30).sqrt()
