"""The antenna array, its DFT beams, and the channel that paths make on them.

Along an axis of M elements, beam m points at spatial angle -1 + 2m/M. A panel's elements, and its
beams, run [polarisation, row, column], slowest first. A line is one row of one polarisation.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# A path this close to a beam, in beam widths, is on it: exact zeros then reach the other beams.
_ON_GRID = 1e-9


class Panel(NamedTuple):
    """The shape of an array of half-wavelength spacing, in the order of its flat index."""

    polarisations: int
    rows: int
    columns: int

    def locate(self, index: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The polarisation, row and column of each flat index of an element or a beam."""
        line = index // self.columns
        return line // self.rows, line % self.rows, index % self.columns


def beam_angles(beams: Tensor, antennas: int, dtype: torch.dtype = torch.float64) -> Tensor:
    """The spatial angle -1 + 2m/M of each beam index m."""
    return beams.to(dtype) * 2 / antennas - 1


def nearest_beam(angles: Tensor, antennas: int) -> Tensor:
    """The index of the beam nearest to each spatial angle. Angles wrap at +-1."""
    return ((angles + 1) * (antennas / 2)).round().long() % antennas


def to_beamspace(channel: Tensor, rows: int = 1, polarisations: int = 1) -> Tensor:
    """A^H h for h [..., antennas], with columns a(t)_n = exp(-j pi n t) / sqrt(M) on the grid.

    On a panel it acts along the rows and along the columns, for each polarisation separately.
    """
    panel = channel.unflatten(-1, (polarisations, rows, -1))
    axes = (-2, -1) if rows > 1 else (-1,)
    return torch.fft.ifftn(panel * _alternating_signs(panel), dim=axes, norm="ortho").flatten(-3)


def to_antennas(beamspace: Tensor, rows: int = 1, polarisations: int = 1) -> Tensor:
    """A h_b for h_b [..., antennas]: the inverse of `to_beamspace`."""
    panel = beamspace.unflatten(-1, (polarisations, rows, -1))
    axes = (-2, -1) if rows > 1 else (-1,)
    return (torch.fft.fftn(panel, dim=axes, norm="ortho") * _alternating_signs(panel)).flatten(-3)


def along_the_grid(angles: Tensor, antennas: int) -> tuple[Tensor, Tensor]:
    """Each angle's nearest beam as a real number, and how many beam widths it lies beyond that."""
    position = (angles + 1) * (antennas / 2)
    nearest = position.round()
    offset = position - nearest
    return nearest % antennas, offset.masked_fill(offset.abs() < _ON_GRID, 0)


def beam_response(
    angles: Tensor, drop: Tensor, beams: Tensor, antennas: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    """a(beam)^H a(angle) along one axis, as kernel x exp(j (path phase + beam phase)).

    angles, drop: [paths]. beams: [drops, N]. A path lies p beam widths along the grid, and x from
    its nearest beam. On beam b the kernel [paths, N], of `dtype`, is
    sin(pi x) / (M sin(pi (p - b) / M)). The phases are pi (p / M - x) [paths], and -pi b / M
    [drops, N].
    """
    (nearest, offset), step = along_the_grid(angles, antennas), math.pi / antennas

    def sines(paths: slice | Tensor, precision: torch.dtype) -> Tensor:
        apart = beams.to(precision).index_select(0, drop[paths])
        apart.sub_(nearest[paths, None].to(precision)).sub_(offset[paths, None].to(precision))
        return apart.mul_(-step).sin_().to(dtype)

    below = sines(slice(None), dtype)
    # At the ends of the grid the sine's argument nears pi, where single precision is not enough.
    (ends,) = ((nearest - (antennas - 1) / 2).abs() > 0.45 * antennas).nonzero(as_tuple=True)
    below[ends] = sines(ends, angles.dtype)
    kernel = (torch.sin(math.pi * offset) / antennas).to(dtype)[:, None] / below
    path_phase = (nearest + offset) * step - math.pi * offset
    # A path on the grid gives 0 / 0 on its own beam.
    return kernel.nan_to_num_(1), path_phase, beams.to(angles.dtype) * -step


def steering_correlation(difference: Tensor, antennas: int) -> Tensor:
    """sin(M pi d/2) / (M sin(pi d/2)): a(t)^H a(t + d) with the phase taken at the array centre."""
    half_turns = difference * (math.pi / 2)
    half_turns = half_turns.masked_fill(half_turns == 0, torch.finfo(half_turns.dtype).tiny ** 0.5)
    return torch.sin(antennas * half_turns) / (antennas * torch.sin(half_turns))


def _alternating_signs(panel: Tensor) -> Tensor:
    row, column = (torch.arange(size, device=panel.device) for size in panel.shape[-2:])
    return 1 - 2 * ((row[:, None] + column) % 2)


class PathsOnBeams:
    """a(beam)^H a(direction) for every path, on its drop's beams alone.

    directions: float64 [paths, 2], horizontal and vertical spatial angles. drop: [paths],
    the row of beams [drops, N] that each path meets. A response is a real kernel
    [paths, N] times a phase for the path and one for the beam, so nothing complex is that large.
    """

    def __init__(
        self, directions: Tensor, drop: Tensor, beams: Tensor, panel: Panel, dtype: torch.dtype
    ) -> None:
        self._polarisation, row, column = panel.locate(beams)
        kernel, path_phase, beam_phase = beam_response(
            directions[:, 0], drop, column, panel.columns, dtype
        )
        if panel.rows > 1:
            vertical = beam_response(directions[:, 1], drop, row, panel.rows, dtype)
            kernel = kernel * vertical[0]
            path_phase, beam_phase = path_phase + vertical[1], beam_phase + vertical[2]
        self._kernel, self._drop, self._panel = kernel, drop, panel
        self._path_turn = path_phase.cos(), path_phase.sin()
        self._beam_turn = beam_phase.cos().to(dtype), beam_phase.sin().to(dtype)

    def summed(self, gains: Tensor, counts: Tensor) -> Tensor:
        """The channel [F, drops, users, N] from gains [F, polarisations, paths].

        counts: [drops, users], how many consecutive paths each user has.
        """
        weights = torch.stack(_turned(gains.real, gains.imag, *self._path_turn))
        paths = torch.arange(len(self._kernel), device=gains.device)
        starts = counts.flatten().cumsum(0) - counts.flatten()
        sums = [
            torch.nn.functional.embedding_bag(
                paths, self._kernel, starts, mode="sum", per_sample_weights=row
            )
            for row in weights.to(self._kernel.dtype).flatten(0, 2)
        ]
        planes = torch.stack(sums).view(*weights.shape[:3], *counts.shape, -1)
        real, imag = planes[:, :, 0]
        if self._panel.polarisations > 1:
            real, imag = planes[:, :, 0].where(self._polarisation[:, None] == 0, planes[:, :, 1])
        return torch.complex(*_turned(real, imag, *(part[:, None] for part in self._beam_turn)))

    def each(self) -> Tensor:
        """Complex [paths, polarisations, N]: a path reaches one polarisation's beams at a time."""
        path_turn = torch.complex(*self._path_turn).to(self._kernel.dtype.to_complex())
        both = self._kernel * path_turn[:, None] * torch.complex(*self._beam_turn)[self._drop]
        polarisations = torch.arange(self._panel.polarisations, device=both.device)
        return both[:, None] * (self._polarisation[self._drop, None] == polarisations[:, None])


def beamspace_channel(angles: Tensor, gains: Tensor, antennas: int) -> Tensor:
    """A^H h with h = sqrt(M / L) sum_l g_l a(angle_l) on a line, the paper's equation 1.

    angles: [..., paths], NaN past a user's L paths. gains: complex, the same shape.
    Returns complex [..., antennas].
    """
    present = ~angles.isnan()
    counts = present.sum(-1).flatten()
    owner = torch.repeat_interleave(counts)
    beams = torch.arange(antennas, device=angles.device)[None]
    directions = angles[present].double()[:, None].expand(-1, 2)
    paths = PathsOnBeams(directions, owner * 0, beams, Panel(1, 1, antennas), angles.dtype)
    scaled = gains[present] * (antennas / counts[owner].to(angles.dtype)).sqrt()
    return paths.summed(scaled[None, None], counts[None]).view(*angles.shape[:-1], antennas)


def subcarrier_gains(gains: Tensor, delays: Tensor, subcarriers: int) -> Tensor:
    """g exp(-j 2 pi f delay / F) for delays in samples: [drops, ...] to [drops, F, ...]."""
    index = torch.arange(subcarriers, device=gains.device, dtype=gains.real.dtype)
    phase = index.view(-1, *[1] * (gains.ndim - 1)) * delays[:, None] * (-2 * math.pi / subcarriers)
    return torch.complex(
        *_turned(gains.real[:, None], gains.imag[:, None], phase.cos(), phase.sin())
    )


def _turned(real: Tensor, imag: Tensor, cosine: Tensor, sine: Tensor) -> tuple[Tensor, Tensor]:
    """A complex product in real arithmetic, which rounds alike wherever it falls in a batch."""
    return real * cosine - imag * sine, real * sine + imag * cosine
