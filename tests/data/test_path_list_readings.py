"""The layouts in which path lists open, the keys that convert them, and the doubts about them."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import savemat
from scipy.spatial.transform import Rotation

from mmlearn import (
    Cell,
    DropSource,
    FileChannels,
    InputError,
    OpenLoop,
    PathListChannels,
    Scenario,
    System,
)
from mmlearn.readers.files.fingerprint import overlaps
from tests.data.test_path_lists import (
    assert_close,
    at_antennas,
    deepmimo_scenario,
    some_paths,
    summed,
)
from tests.data.writers import cell_array, save_v73

SYSTEM = System(antennas=16, rf_chains=16, users=8, scheduled=2)
NAMES = ("gain", "azimuth", "elevation", "delay")
COUNTS = 1 + np.arange(40) * 3 % 5


def street(carrier_hz=28e9):
    """40 users with 1 to 5 paths, the strongest first. Each reflection changes the sign."""
    rng = np.random.default_rng(1)
    delay = np.sort(rng.uniform(5e-8, 4e-7, (40, 5)))
    gain = 1e-12 / delay * (-0.5) ** np.arange(5) * np.exp(-2j * np.pi * carrier_hz * delay)
    angles = rng.uniform(-1, 1, delay.shape), rng.uniform(-0.5, 0, delay.shape)
    present = np.arange(5) < COUNTS[:, None]
    return {n: v * present for n, v in zip(NAMES, (gain, *angles, delay), strict=True)}


@pytest.fixture
def opened(tmp_path):
    def save_and_open(arrays, **settings):
        np.savez(tmp_path / "list.npz", **arrays)
        return PathListChannels(tmp_path / "list.npz", **settings)

    return save_and_open


def vectors(values):
    return [row[:count] for row, count in zip(values, COUNTS, strict=True)]


def cells(path, save=savemat, shape=(1, -1)):
    arrays = {n: [row.reshape(shape) for row in vectors(v)] for n, v in street().items()}
    save(path, {name: cell_array(rows) for name, rows in arrays.items()})


def cells_in_parts(path):
    arrays = street()
    gain = arrays.pop("gain")
    arrays |= {"gain_re": gain.real, "gain_im": gain.imag}
    savemat(path, {name: cell_array(vectors(values)) for name, values in arrays.items()})


def padded_cells(path):
    savemat(path, {name: cell_array(list(values)) for name, values in street().items()})


def structs(path, columns):
    records = np.empty(len(columns["gain"]), [(name, object) for name in columns])
    for name, values in columns.items():
        records[name] = cell_array(list(values))[0]
    savemat(path, {"rays": records})


def files(path):
    path.mkdir()
    for user, count in enumerate(COUNTS):
        np.savez(path / f"user{user}.npz", **{n: v[user, :count] for n, v in street().items()})


def rows():
    """Shuffled, with users and paths counted from 1."""
    places = np.random.default_rng(0).permutation(np.argwhere(street()["gain"])).T
    labels = {"user": places[0] + 1, "path": places[1] + 1}
    return labels | {name: values[tuple(places)] for name, values in street().items()}


def numpy_table(path):
    columns = rows()
    gain = columns.pop("gain")
    columns |= {"gain_re": gain.real, "gain_im": gain.imag}
    np.savetxt(path, np.transpose(list(columns.values())), header=" ".join(columns))


def spreadsheet_table(path):
    lines = ["Street", "User;Gain;Azimuth;Elevation;Delay;Note"]
    for user, place in np.argwhere(street()["gain"]):
        values = [str(values[user, place]).replace(".", ",") for values in street().values()]
        lines.append(";".join([f"UE{user}", *values, ""]))
    path.write_text("\r\n".join(lines), "utf-8-sig")


@pytest.mark.parametrize(
    "save",
    [
        cells,
        lambda path: cells(path, save_v73, (-1, 1)),
        cells_in_parts,
        padded_cells,
        lambda path: structs(path, {name: vectors(v) for name, v in street().items()}),
        files,
        lambda path: savemat(path, rows()),
        lambda path: structs(path, rows()),
        numpy_table,
        spreadsheet_table,
    ],
)
def test_each_layout_gives_the_same_list(opened, tmp_path, save):
    save(tmp_path / "other.mat")
    found = PathListChannels(tmp_path / "other.mat")
    assert found.fingerprint() == opened(street()).fingerprint()
    assert found.warnings(SYSTEM) == []


def test_an_empty_cell_is_a_blocked_user_and_lengths_must_agree(tmp_path):
    arrays = {name: [np.empty((0, 0)), *vectors(values)] for name, values in street().items()}
    savemat(tmp_path / "a.mat", {name: cell_array(own) for name, own in arrays.items()})
    assert "1 users are blocked" in PathListChannels(tmp_path / "a.mat").notes()[1]
    arrays["azimuth"][2] = np.zeros(2)
    savemat(tmp_path / "a.mat", {name: cell_array(own) for name, own in arrays.items()})
    with pytest.raises(InputError, match=r"azimuth, of the same length"):
        PathListChannels(tmp_path / "a.mat")


HEADER = "gain,azimuth,elevation"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"user,path,{HEADER}\n1,1,1j,0.1,0\n1,1,2j,0.2,0\n", "path 1 of user 1 twice"),
        (f"user,tx,{HEADER}\n1,north,1j,0.1,0\n1,south,2j,0.2,0\n", "differ in tx"),
        (f"user,{HEADER}\n1,1j,0.1,0\n,2j,0.2,0\n", "'' on line 3, column 1"),
        (f"user,{HEADER}\n1,1j,0.1,0\n1.5,2j,0.2,0\n", "whole number in user"),
        (f"user,{HEADER},azimuth\n1,1j,0.1,0,0\n2,2j,0.2,0,0\n", "2 columns have this name"),
        (f"{HEADER}\n1j,0.1,0\n2j,0.2,0\n", "needs a user for each"),
        ("# Receiver Set: a\n2\n1 1\n1 35.2 100.0 -95.1\n2 0\n", "no format that we read. Save"),
        ('{"TX": 0, "Delay": [1e-7, 2e-7]}\n', "no format that we read. Save arrays"),
    ],
)
def test_text_that_is_not_one_list_is_refused(tmp_path, text, message):
    (tmp_path / "rays.txt").write_text(text)
    with pytest.raises(InputError, match=message) as error:
        PathListChannels(tmp_path / "rays.txt")
    assert "cut off" not in str(error.value)


def test_a_dynamic_scenario_is_refused_but_a_snapshot_opens(tmp_path):
    (tmp_path / "params.json").write_text('{"scene": {"num_scenes": 2}}')
    for name in ("scene_0", "scene_1"):
        (tmp_path / name).mkdir()
        deepmimo_scenario(tmp_path / name)
    with pytest.raises(InputError, match=r"dynamic DeepMIMO.*scene_0"):
        PathListChannels(tmp_path)
    PathListChannels(tmp_path / "scene_0")


@pytest.mark.parametrize("kept", [COUNTS > 0, COUNTS == 5])
def test_transposed_arrays_are_doubted_and_open_with_the_key(opened, kept):
    arrays = {name: values[kept] for name, values in street().items()}
    transposed = {name: values.T for name, values in arrays.items()}
    small = replace(SYSTEM, users=2)
    assert "channel.axes=[path,user]" in opened(transposed).warnings(small)[-1]
    assert opened(transposed, axes=["user", "path"]).warnings(small) == []
    assert opened(transposed, axes=["path", "user"]).fingerprint() == opened(arrays).fingerprint()


def test_the_delays_phase_is_asked_for_and_applied_once(opened):
    bare, right = street(0), opened(street())
    (doubt,) = opened(bare | {"gain": bare["gain"] * 1j}).warnings(SYSTEM)
    assert "channel.carrier_hz=28000000000" in doubt
    with pytest.raises(InputError, match=r"real numbers.*channel\.carrier_hz"):
        opened(bare)
    mended = pickle.loads(pickle.dumps(opened(bare, carrier_hz=28e9)))
    found, expected = (DropSource(SYSTEM, c).draw([0]).channel for c in (mended, right))
    assert_close(found.numpy(), expected.numpy(), 1e-6)
    assert mended.warnings(SYSTEM) == []
    assert "hertz" in opened(bare, carrier_hz=28).warnings(SYSTEM)[0]
    assert "twice" in opened(street(), carrier_hz=28e9).warnings(SYSTEM)[0]
    with pytest.raises(InputError, match="lacks delay"):
        opened({name: street()[name] for name in NAMES[:3]}, carrier_hz=28e9)


def test_the_array_turns_in_the_frame_of_the_list_or_the_scenario(tmp_path):
    paths, turn = some_paths(), {"bearing_deg": 70, "tilt_deg": 15}
    azimuth, elevation = paths["azimuth"], paths["elevation"]
    flat = np.cos(elevation)
    along = np.stack([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)], -1)
    _, across, up = Rotation.from_euler("ZY", [70, 15], degrees=True).apply(np.eye(3))
    deepmimo_scenario(tmp_path)
    np.savez(tmp_path / "own.npz", **paths)
    for path, sign in ((tmp_path / "own.npz", -1), (tmp_path, 1)):
        expected = summed(paths["gain"], paths["delay"], sign * along @ across, sign * along @ up)
        assert_close(at_antennas(path, **turn), expected)
    first, second = (PathListChannels(tmp_path, **keys).fingerprint() for keys in ({}, turn))
    assert first != second and overlaps(first, second)


def with_users(users, change):
    return {"gain": np.where(np.isin(np.arange(40), users)[:, None], change, 1) * street()["gain"]}


@pytest.mark.parametrize(
    ("changes", "doubt"),
    [
        ({"gain": np.where(street()["gain"], street()["gain"], 1)}, "32 of the 40.* 0 dB"),
        ({"gain": np.where(street()["gain"], street()["gain"], 1e-10)}, "same path.* -200 dB"),
        (with_users([3], 1e5), "1 of the 40.*far outside the pool's"),
        (with_users([3, 4], 1e-7), "2 of the 40.*far outside the pool's"),
        ({n: np.concatenate([v, v[:7], v[:7]]) for n, v in street().items()}, "14 .* identical"),
        ({"elevation": np.pi / 2 + street()["elevation"]}, "median elevation.*zenith"),
        ({"azimuth": np.deg2rad(street()["azimuth"])}, "same way.*radians only once"),
    ],
)
def test_a_list_without_sense_gets_one_warning(opened, changes, doubt):
    (found,) = opened(street() | changes).warnings(SYSTEM)
    assert re.search(doubt, found)


def test_a_list_keeps_no_state_that_an_earlier_record_of_training_lacks(opened):
    private = {name for name in vars(opened(street())) if name.startswith("_")}
    assert private == {"_paths", "_carrier_hz", "_users"}


def test_a_small_share_for_validation_is_named(opened, tmp_path):
    np.save(tmp_path / "pool.npy", street()["gain"][:, :4])
    system = System(antennas=4, rf_chains=4, users=9, scheduled=2)
    for channels in (opened(street()), FileChannels(tmp_path / "pool.npy", ["user", "antenna"])):
        training, validation = channels.hold_out(0.2)
        DropSource(system, training)
        with pytest.raises(InputError, match=r"kept for validation has 8.*validation_share"):
            DropSource(system, validation)


def test_the_open_loop_lowers_a_path_lists_strong_users(opened):
    source = DropSource(SYSTEM, opened(street(), normalize="drop"))
    full = Cell(Scenario(source), range(3)).reset()
    known = Cell(Scenario(source, transmit=OpenLoop(target_db=0, alpha=1)), range(3)).reset()
    snr_db = SYSTEM.snr_db + 10 * source.draw(range(3)).mean_power.log10()
    assert known.headroom_db.numpy() == pytest.approx(snr_db.clamp_min(0).numpy(), abs=1e-4)
    lowered = full.channel * 10 ** (-known.headroom_db[..., None] / 20)
    assert known.channel.numpy() == pytest.approx(lowered.numpy(), abs=1e-4)
    assert known.headroom_db.std() > 1
