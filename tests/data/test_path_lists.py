"""Channels from path lists, against literal sums and the ray tracers' own conventions."""

import json
import runpy
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.io import savemat

from mmlearn import DropSource, InputError, PathListChannels, System
from mmlearn.channels.base import DropKey, Stream
from mmlearn.phy.array import to_antennas
from mmlearn.readers.files.fingerprint import overlaps
from tests.data.writers import save_hdf5, save_octave_text, save_v73
from tests.helpers import ROOT, gaussian

USERS = 12
# Every drop of this system holds the whole list, in order.
WHOLE = System(
    antennas=8, rows=2, rf_chains=8, users=USERS, scheduled=2, subcarriers=3, bandwidth_hz=5e6
)
ROW, COLUMN = np.divmod(np.arange(8), 4)
OFFSETS_HZ = np.arange(3) * 5e6 / 3


def some_paths(users=USERS):
    """User 0 is blocked, and user 1 has a gap in its paths."""
    rng = np.random.default_rng(0)
    gain = 1e-5 * np.asarray(gaussian(0, users, 3), complex)
    gain[0] = gain[1, 0] = 0
    ranges = {"azimuth": (-3, 3), "elevation": (-1, 1), "delay": (0, 4e-7)}
    ranges |= {"user_azimuth": (-3, 3), "user_elevation": (-1, 1)}
    real = {name: rng.uniform(*ends, gain.shape) for name, ends in ranges.items()}
    return {"gain": gain} | {name: np.where(gain == 0, np.nan, v) for name, v in real.items()}


@pytest.fixture
def saved(tmp_path):
    def save(users=USERS, name="paths.npz", **changes):
        arrays = some_paths(users) | changes
        np.savez(tmp_path / name, **{n: v for n, v in arrays.items() if v is not None})
        return tmp_path / name

    return save


def drawn(path, system=WHOLE, slot=0, **settings):
    channels = PathListChannels(path, **{"normalize": "none"} | settings)
    return channels.draw(system, [DropKey(0, "test", n) for n in (0, 1)], slot, torch.float64)


def at_antennas(path, system=WHOLE, **settings):
    """The second drop, [subcarriers, users, antennas]."""
    beamspace = drawn(path, system, **settings).beamspace[system.subcarriers :]
    return to_antennas(beamspace, system.rows).numpy()


def summed(gain, delay, across, up, row=ROW, column=COLUMN):
    """sum_l gain exp(j pi (column across + row up)) exp(-j 2 pi offset delay)."""
    steering = np.exp(1j * np.pi * (across[..., None] * column + up[..., None] * row))
    band = np.exp(-2j * np.pi * OFFSETS_HZ[:, None, None] * delay)
    return np.nansum((gain * band)[..., None] * steering, axis=2)


def assert_close(found, expected, share=1e-9):
    assert np.linalg.norm(found - expected) <= share * np.linalg.norm(expected)


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize(("speed", "slot"), [(None, 0), (30, 0), (30, 77)])
def test_the_channel_is_the_sum_of_its_paths(saved, rows, speed, slot):
    paths = some_paths()
    rng = DropKey(0, "test", 1).generator(Stream.MOTION)
    _, heading = rng.random(USERS), rng.uniform(0, 2 * np.pi, (USERS, 1))
    hertz = (speed or 0) / 3.6 * 28e9 / 299_792_458
    along = np.cos(paths["user_azimuth"] - heading) * np.cos(paths["user_elevation"])
    gain = paths["gain"] * np.exp(2j * np.pi * hertz * along * slot * 125e-6)
    across, up = np.sin(paths["azimuth"]) * np.cos(paths["elevation"]), np.sin(paths["elevation"])
    expected = summed(gain, paths["delay"], -across, -up, *np.divmod(np.arange(8), 8 // rows))
    system = replace(WHOLE, rows=rows)
    assert_close(at_antennas(saved(), system, slot=slot, speed_kmh=speed), expected)
    narrow = replace(system, subcarriers=1)
    assert_close(at_antennas(saved(), narrow, slot=slot, speed_kmh=speed), expected[:1])


@pytest.mark.parametrize("speed", [None, 3])
def test_a_drop_is_the_same_in_any_batch_and_on_any_beams(saved, speed):
    system = replace(WHOLE, users=5, rf_chains=4, subcarriers=1)
    source = DropSource(system, PathListChannels(saved(), speed_kmh=speed), precision="double")
    several, alone = source.draw(range(3), slot=2), source.draw([2], slot=2)
    assert_close(several.channel[2], alone.channel[0])
    assert_close(alone.channel[0], alone.beamspace[0][:, alone.chosen_beams[0]])
    assert not torch.allclose(alone.channel, source.draw([2], slot=3).channel)


def test_the_geometry_is_known_and_powers_are_normalised(saved):
    paths = some_paths()
    powers = abs(paths["gain"]) ** 2
    drops = drawn(saved(), speed_kmh=3)
    assert drops.paths[0].tolist() == [0, 2] + [3] * (USERS - 2)
    assert_close(drops.mean_power[0].numpy(), powers.sum(1))
    assert_close(drops.path_shares[0, 1].numpy(), np.roll(powers[1], -1) / powers[1].sum())
    assert_close(drops.directions[0, 1, :2, 1].numpy(), np.sin(paths["elevation"][1, 1:]))
    assert drops.directions[0, 1, 2].isnan().all() and drops.directions[0, 0].isnan().all()
    assert drops.doppler[0, 0] == pytest.approx(3 / 3.6 * 28e9 / 299_792_458 * 125e-6)
    by_user = drawn(saved(), normalize="user").mean_power[0]
    assert by_user.tolist() == pytest.approx([0] + [1] * (USERS - 1))
    by_drop = drawn(saved(), normalize="drop").mean_power[0].numpy()
    assert_close(by_drop, powers.sum(1) / powers.sum(1).mean())


def deepmimo_scenario(folder, pair="t001_tx000_r000"):
    paths = some_paths()
    gain = np.where(paths["gain"] == 0, np.nan, paths["gain"])
    arrays = {"power": 20 * np.log10(abs(gain)), "phase": np.angle(gain, deg=True)}
    for end, prefix in (("aod", ""), ("aoa", "user_")):
        arrays[f"{end}_az"] = np.rad2deg(paths[f"{prefix}azimuth"])
        arrays[f"{end}_el"] = 90 - np.rad2deg(paths[f"{prefix}elevation"])
    arrays |= {"delay": paths["delay"], "rx_pos": np.ones((USERS, 3)), "tx_pos": np.zeros((1, 3))}
    for name, values in arrays.items():
        np.savez(folder / f"{name}_{pair}.npz", **{name: values})
    (folder / "params.json").write_text(json.dumps({"rt_params": {"frequency": 3.5e9}}))
    return arrays


def test_a_deepmimo_scenario_gives_deepmimos_matrix(tmp_path):
    arrays = deepmimo_scenario(tmp_path)
    phase, phi, theta = (np.deg2rad(arrays[name]) for name in ("phase", "aod_az", "aod_el"))
    gain = np.sqrt(10 ** (arrays["power"] / 10)) * np.exp(1j * phase)
    expected = summed(gain, arrays["delay"], np.sin(theta) * np.sin(phi), np.cos(theta))
    assert_close(at_antennas(tmp_path), expected)
    warnings = PathListChannels(tmp_path, speed_kmh=3).warnings(WHOLE)
    assert "system.carrier_hz=3500000000" in warnings[-1]
    assert PathListChannels(tmp_path).sizes()["carrier_hz"] == 3.5e9
    deepmimo_scenario(tmp_path, "t001_tx001_r000")
    with pytest.raises(InputError, match=r"channel\.pair.*t001_tx000_r000, t001_tx001_r000"):
        PathListChannels(tmp_path)
    assert_close(at_antennas(tmp_path, pair="t001_tx001_r000"), expected)


def test_against_deepmimo_itself(tmp_path):
    deepmimo = pytest.importorskip("deepmimo")
    dataset = deepmimo.Dataset(deepmimo_scenario(tmp_path))
    dataset.scene = deepmimo.Scene()
    settings = deepmimo.ChannelParameters(
        bs_antenna={"shape": [4, 2]},
        ofdm={"subcarriers": 3, "selected_subcarriers": np.arange(3), "bandwidth": 5e6},
    )
    expected = dataset.compute_channels(settings)[:, 0].transpose(2, 0, 1) * 3**0.5
    assert_close(at_antennas(tmp_path), expected, 1e-5)


def test_the_documented_angles_give_sionna_rts_matrix(saved):
    """Its antennas lie half a wavelength apart about a centre: columns along y, rows down z."""
    paths = some_paths()
    phi, theta = paths["azimuth"], np.pi / 2 - paths["elevation"]
    y, z = np.sin(theta) * np.sin(phi), np.cos(theta)
    expected = summed(paths["gain"], paths["delay"], y, z, 0.5 - ROW, COLUMN - 1.5)
    at_first_antenna = paths["gain"] * np.exp(1j * np.pi * np.nan_to_num(0.5 * z - 1.5 * y))
    path = saved(gain=at_first_antenna, azimuth=-phi, elevation=np.pi / 2 - theta)
    assert_close(at_antennas(path), expected)


def traced_street(station_sends=True, orientation=(0, 0, 0), spoil=lambda rt, scene: None, **how):
    """Sionna RT's paths in a small scene, and what the example makes of them."""
    rt = pytest.importorskip("sionna.rt")
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = 28e9
    ends = [
        rt.PlanarArray(num_rows=2, num_cols=4, pattern="tr38901", polarization="V"),
        rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V"),
    ]
    order = 1 if station_sends else -1
    scene.tx_array, scene.rx_array = ends[::order]
    station_kind, user_kind = (rt.Transmitter, rt.Receiver)[::order]
    station = station_kind("station", position=[-20, 1, 12], orientation=list(orientation))
    scene.add(station)
    for number in range(USERS):
        scene.add(user_kind(f"user{number}", position=[4 * number - 10, number % 5 - 2, 1.5]))
    spoil(rt, scene)
    traced = rt.PathSolver()(scene, max_depth=2, samples_per_src=2000, refraction=False, **how)
    example = runpy.run_path(ROOT / "examples/sionna_rt_city.py")
    return traced, example["path_list"](traced, station)


@pytest.mark.parametrize("station_sends", [True, False])
@pytest.mark.parametrize("orientation", [(0, 0, 0), (np.pi / 2, 0.17, 0), (-0.6, 0.3, 0.4)])
def test_against_sionna_rt_itself(tmp_path, station_sends, orientation):
    traced, arrays = traced_street(station_sends, orientation)
    np.savez(tmp_path / "traced.npz", **arrays)
    response = traced.cfr(OFFSETS_HZ, normalize_delays=False, out_type="numpy")
    response = response if station_sends else response.swapaxes(1, 2)
    expected = response.reshape(USERS, 4, 2, 3).transpose(3, 0, 2, 1).reshape(3, USERS, 8)
    assert_close(at_antennas(tmp_path / "traced.npz"), expected, 1e-4)


def with_array(end, **changes):
    settings = {"num_rows": 1, "num_cols": 2, "pattern": "iso", "polarization": "V"} | changes
    return {"spoil": lambda rt, scene: setattr(scene, end, rt.PlanarArray(**settings))}


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"spoil": lambda rt, scene: scene.add(rt.Transmitter("b", [0, 0, 9]))}, "one station"),
        (with_array("tx_array", polarization="VH"), "one polarisation at the station"),
        (with_array("tx_array", horizontal_spacing=0.7), "half a wavelength"),
        (with_array("rx_array"), "for each user"),
        ({"synthetic_array": False}, "synthetic_array"),
        ({"spoil": lambda _, scene: setattr(scene.get("user0"), "velocity", [3, 0, 0])}, "speed"),
    ],
)
def test_the_sionna_rt_example_refuses_what_it_would_drop(how, message):
    with pytest.raises(ValueError, match=message):
        traced_street(**how)


def in_parts(path, arrays):
    gain = arrays.pop("gain")
    save_hdf5(path, arrays | {"gain_re": gain.real, "gain_im": gain.imag})


def in_a_folder(path, arrays):
    path.mkdir()
    for name, values in arrays.items():
        np.save(path / f"{name}.npy", values)


def in_a_struct(path, arrays):
    savemat(path, {"rays": arrays}, appendmat=False)


def in_torch(path, arrays):
    torch.save({name: torch.from_numpy(values) for name, values in arrays.items()}, path)


@pytest.mark.parametrize(
    "save", [save_hdf5, save_v73, save_octave_text, in_parts, in_a_folder, in_a_struct, in_torch]
)
def test_every_format_gives_the_same_list(saved, tmp_path, save):
    save(tmp_path / "other", some_paths())
    found, expected = (PathListChannels(path) for path in (tmp_path / "other", saved()))
    assert found.fingerprint() == expected.fingerprint()


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("azimuth", np.rad2deg, "azimuth from .* degrees"),
        ("user_azimuth", np.rad2deg, "user_azimuth from .* degrees"),
        ("elevation", lambda v: np.pi / 2 - v, "zenith"),
        ("delay", lambda v: v * 1e6, "seconds"),
        ("gain", abs, "real numbers in gain"),
        ("gain", lambda v: v * 0, "no path"),
        ("gain", lambda v: v * np.nan, "NaN"),
        ("azimuth", lambda v: v * np.nan, "finite real azimuth"),
        ("delay", np.transpose, "one shape"),
        ("elevation", lambda v: None, "lacks elevation"),
        ("delay", lambda v: None, "system.subcarriers=3 needs"),
    ],
)
def test_a_mistake_in_the_list_is_named(saved, name, change, message):
    with pytest.raises(InputError, match=message):
        DropSource(WHOLE, PathListChannels(saved(**{name: change(some_paths()[name])})))


def test_a_system_that_does_not_fit_is_refused_or_doubted(saved):
    channels = PathListChannels(saved(user_azimuth=None), normalize="none", speed_kmh=3)
    for name, size in (("polarisations", 2), ("users", USERS + 1)):
        with pytest.raises(InputError, match=f"system.{name}"):
            DropSource(replace(WHOLE, **{name: size}), channels)
    pool, snr, directions = channels.warnings(WHOLE)
    assert "hardly differ" in pool and "received SNR" in snr and "user_azimuth" in directions
    assert "1 users are blocked" in channels.notes()[1]
    assert PathListChannels(saved(), speed_kmh=3).warnings(replace(WHOLE, users=6)) == []


def test_training_and_test_share_no_user(saved):
    whole = PathListChannels(saved(), normalize="none")
    first, second = whole.hold_out(0.25)
    test = PathListChannels(saved(name="copy.npz", delay=None), portion=[0.75, 1])
    assert not overlaps(first.fingerprint(), test.fingerprint())
    assert overlaps(second.fingerprint(), test.fingerprint())
    assert replace(second, speed_kmh=3).fingerprint() == second.fingerprint()
    system, powers = replace(WHOLE, users=2), drawn(saved()).mean_power[0].float().tolist()
    for part, own in ((first, powers[:9]), (second, powers[9:])):
        met = DropSource(system, part).draw(range(40)).mean_power
        assert set(met.flatten().tolist()) == set(own)


def test_the_command_moves_users_at_the_traced_carrier(saved, evaluate):
    keys = ["channel=paths", f"channel.path={saved(60)}", "channel.carrier_hz=3.5e9"]
    keys += ["channel.speed_kmh=30", "scheduler=random", "reference=random"]
    assert "Doppler" not in str(evaluate(*keys))
    assert "Doppler" in str(evaluate(*keys, "system.carrier_hz=28e9", folder="other"))


@pytest.mark.slow
def test_the_command_runs_on_angles_and_over_time_and_notices_a_changed_list(
    saved, evaluate, refused
):
    chosen = ["channel=paths", f"channel.path={saved(60)}"]
    angles = [*chosen, "csi=aoa", "scheduler.names=[chordal,pointer]", "reference=chordal"]
    moving = [*chosen, "csi=sounded", "csi.period=4", "channel.speed_kmh=3", "slots=4"]
    rows = evaluate(*angles)["results"]
    rows += evaluate(*moving, "beams=follow", "scheduler=greedy", folder="moving")["results"]
    assert len(rows) == 3 and all(row["mean_sum_rate"] > 1 for row in rows)
    saved(60, azimuth=-some_paths(60)["azimuth"])
    assert "channel.path" in refused(evaluate, *angles)
