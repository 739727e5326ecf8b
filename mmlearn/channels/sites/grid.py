"""The hexagonal grid. A position is a complex number, x + jy, in metres."""

import numpy as np

# The directions that a site's three cells face, in radians.
BEARINGS = np.radians([30, 150, 270])
# For each number of sites: its rings around the middle one, and the steps along two of the grid's
# axes that lead to the same site in a copy of the whole layout.
SIZES = {1: (0, None), 7: (1, (2, 1)), 19: (2, (3, 2))}
_SIXTH_TURN = np.exp(1j * np.pi / 3)
# A sum of this many cosines is as good as Gaussian: its kurtosis is 3 - 1.5 / 128.
_WAVES = 128


def site_positions(sites: int, distance_m: float) -> np.ndarray:
    """[sites]: the middle one first, then ring by ring. Neighbours lie at 0, 60, ... degrees."""
    rings, _ = SIZES[sites]
    positions = [0j]
    for ring in range(1, rings + 1):
        side = [ring + step * _SIXTH_TURN**2 for step in range(ring)]
        positions += [place * _SIXTH_TURN**turn for turn in range(6) for place in side]
    return distance_m * np.array(positions)


def offsets_from_sites(users: np.ndarray, sites: int, distance_m: float) -> np.ndarray:
    """[users, sites]: from each site to each user.

    Six copies of the layout surround it, and a user meets the nearest of each site's seven images.
    So an outer cell has as many neighbours as the middle one. A lone site has no copies.
    """
    _, steps = SIZES[sites]
    shifts = np.zeros(1, complex)
    if steps:
        to_a_copy = distance_m * (steps[0] + steps[1] * _SIXTH_TURN)
        shifts = np.append(shifts, to_a_copy * _SIXTH_TURN ** np.arange(6))
    offsets = users[:, None, None] - site_positions(sites, distance_m)[:, None] - shifts
    nearest = abs(offsets).argmin(-1, keepdims=True)
    return np.take_along_axis(offsets, nearest, -1)[..., 0]


def uniform_positions(
    count: int, sites: int, distance_m: float, rng: np.random.Generator
) -> np.ndarray:
    """[count], uniform over the sites' hexagons, each of which is three equal rhombuses."""
    centres = rng.choice(site_positions(sites, distance_m), count)
    corner = distance_m / 3**0.5 * np.exp(1j * rng.choice(BEARINGS, count))
    return centres + corner * (rng.random(count) + rng.random(count) * _SIXTH_TURN**2)


def correlated_field(places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """[places]: values of variance 1, of which two that are d apart have the correlation exp(-d).

    It is a sum of plane waves with random directions and phases. Their wavenumbers k follow that
    correlation's spectrum, whose distribution function is 1 - 1 / sqrt(1 + k^2).
    """
    wavenumbers = np.sqrt((1 - rng.random(_WAVES)) ** -2 - 1)
    directions, phases = rng.uniform(0, 2 * np.pi, (2, _WAVES))
    along = np.outer(places.real, np.cos(directions)) + np.outer(places.imag, np.sin(directions))
    # NumPy's cosine is several times as fast in single precision.
    waves = np.cos((wavenumbers * along + phases).astype(np.float32))
    return np.sqrt(2 / _WAVES) * waves.sum(1, dtype=float)
