"""Several base stations in one file are never taken for one, or for users."""

import itertools

import numpy as np
import pytest

from mmlearn import ArrayChannels, FileChannels, InputError, PathListChannels
from tests.data.test_file_outcomes import values_of
from tests.data.test_file_readings import preset, warnings_of
from tests.data.writers import advised_axes
from tests.helpers import gaussian

# The station, the user and the path of each row.
BY_STATION = list(itertools.product(range(2), range(8), range(3)))
BY_USER = sorted(BY_STATION, key=lambda row: row[1])
SHUFFLED = np.random.default_rng(0).permutation(BY_STATION).tolist()


@pytest.fixture
def listed(tmp_path):
    def open_list(name, value, rows=BY_STATION):
        lines = [f"{name},user,gain,azimuth,elevation"]
        for row, gain in zip(rows, gaussian(0, len(rows)), strict=True):
            lines.append(f"{value(*row)},{row[1]},{gain},0.1,0")
        (tmp_path / "rays.csv").write_text("\n".join(lines))
        return PathListChannels(tmp_path / "rays.csv")

    return open_list


@pytest.mark.parametrize(
    "name, rows",
    [
        *((name, SHUFFLED) for name in ("bs_id", "gNB", "Base Station", "cellId", "frame")),
        ("mast", BY_STATION),
        ("mast", BY_USER),
    ],
)
@pytest.mark.parametrize("labels", [(1, 2), ("north", "south"), ("", "2b")])
def test_the_paths_of_two_stations_are_not_added_up(name, rows, labels, listed):
    with pytest.raises(InputError, match=f"differ in {name.lower().replace(' ', '_')}"):
        listed(name, lambda station, user, path: labels[station], rows)


@pytest.mark.parametrize(
    "name, value",
    [
        ("bs_id", lambda station, user, path: 7),
        ("tx_id", lambda station, user, path: 100 + user),
        ("tx_power", lambda station, user, path: user % 2),
        ("cluster", lambda station, user, path: station),
        ("is_direct", lambda station, user, path: int(station == path == 0)),
        ("material", lambda station, user, path: ("glass", "brick")[path % 2]),
    ],
)
def test_any_other_column_is_left_out_by_name(name, value, listed):
    note = listed(name, value).notes()[0]
    assert f"(without {name})" in note and "8 users with up to 6 paths" in note


def test_vectors_of_two_stations_are_refused_too(tmp_path):
    station, user, _ = np.transpose(BY_STATION)
    gain = gaussian(0, len(user))
    vectors = {"site": station, "user": user, "gain": gain, "azimuth": 0 * user}
    vectors["elevation"] = vectors["azimuth"]
    np.savez(tmp_path / "p.npz", **vectors)
    for name, values in vectors.items():
        np.save(tmp_path / name, values)
    for path in (tmp_path / "p.npz", tmp_path):
        with pytest.raises(InputError, match="differ in site"):
            PathListChannels(path)


def test_the_rows_of_two_stations_are_not_one_pool(tmp_path):
    rows = [f"{n // 4},{n % 4},{h[0]},{h[1]}" for n, h in enumerate(gaussian(0, 8, 2))]
    (tmp_path / "h.csv").write_text("\n".join(["bs_id,user,h0,h1", *rows]))
    with pytest.raises(InputError, match="several stations, which differ in bs_id"):
        FileChannels(tmp_path / "h.csv", ["user", "antenna"])


@pytest.mark.parametrize("shape", [(3, 40, 1, 8, 1), (3, 40, 2, 8, 1), (3, 40, 8, 1)])
def test_the_advice_for_stations_in_front_gives_one_stations_users(shape):
    values, settings = gaussian(0, *shape), preset("deepmimo")
    advice = warnings_of(ArrayChannels(values, **settings))[0]
    assert "+channel.select.station=0" in advice
    settings |= {"axes": advised_axes(advice), "select": settings["select"] | {"station": 0}}
    np.testing.assert_array_equal(
        values_of(ArrayChannels(values, **settings)), values[0].reshape(40, -1)[:, :8]
    )


def test_an_uplink_with_more_stations_than_users_is_no_downlink():
    channels = ArrayChannels(gaussian(0, 4, 3, 8, 2, 1, 1, 1), **preset("sionna"))
    assert not warnings_of(channels)


@pytest.mark.parametrize("name", ["sionna", "sionna_rt"])
def test_another_stations_users_are_not_made_as_strong_as_its_own(name):
    def opened(serving, **settings):
        """Of [drop, station, antenna, user], with 40 dB more at each user's own station."""
        levels = np.where(serving == np.arange(3)[:, None], 1e-5, 1e-7)
        values = gaussian(0, 4, 3, 8, 12) * levels[:, None]
        pool = values[0].transpose(2, 0, 1)[:, None, ..., None, None]
        saved = values[..., None, None, None] if name == "sionna" else pool
        return ArrayChannels(saved, **preset(name) | settings)

    with pytest.raises(InputError, match=r"3 stations .* 67% of the users.*normalize=drop"):
        opened(np.arange(12) // 4)
    opened(np.arange(12) // 4, normalize="drop")
    opened(np.zeros(12))
