import pickle
import zipfile

import numpy as np
import pytest
import torch
from scipy.io import savemat

from baselines import Chordal, Greedy
from mmlearn import (
    ArrayChannels,
    DropSource,
    FileChannels,
    InputError,
    Pointer,
    Scenario,
    System,
    compare,
)
from mmlearn.readers import stored
from mmlearn.readers.files.catalogue import Catalogue
from tests import literal
from tests.data.writers import save_hdf5, save_npy, save_v73
from tests.helpers import RAY_TRACED, gaussian

AXES = ["antenna", "user", "drop"]
H = gaussian(0, 8, 6, 5) * np.logspace(-2, 0, 6)[:, None]
OTHERS = {"fc": 28e9, "frequencies": np.arange(9.0), "positions": np.ones((3, 6, 5))}


WRITERS = {
    "plain.mat": lambda path: savemat(path, {"H": H}),
    "compressed.MAT": lambda path: savemat(
        path, {"x": H, "note": "text", **OTHERS}, False, do_compression=True
    ),
    "struct.mat": lambda path: savemat(path, {"sim": {"inner": {"chan": H}, **OTHERS}}),
    "extra_axes.mat": lambda path: savemat(path, {"H": H[None, :, :, None]}),
    "v73.mat": lambda path: save_v73(path, {"H": H, **OTHERS}),
    "v73_struct.mat": lambda path: save_v73(path, {"sim/H": H[:, None]}),
    "plain.npy": lambda path: save_npy(path, H),
    "big_endian.NPY": lambda path: save_npy(path, H.astype(">c16")),
    "fortran.npy": lambda path: save_npy(path, np.asfortranarray(H)),
    "path_loss.npy": lambda path: save_npy(path, (H * 1e-12).astype(np.complex64)),
    "far_below_squares.npy": lambda path: save_npy(path, H * 1e-200),
    "plain.npz": lambda path: np.savez_compressed(path, anything=H, names=["a"], **OTHERS),
    "group.h5": lambda path: save_hdf5(path, {"run/h": H.astype(">c8"), **OTHERS}),
    "tensor.pt": lambda path: torch.save(torch.from_numpy(H.conj()).conj(), path),
    "dict.pt": lambda path: torch.save({"h": torch.from_numpy(H)[..., None], "n": 3}, path),
}


def source_of(channels, **sizes):
    system = System(**{"rf_chains": 8, "scheduled": 3} | channels.sizes() | sizes)
    return DropSource(system, channels)


@pytest.fixture
def saved(tmp_path):
    def save(values):
        np.save(tmp_path / "h.npy", values)
        return tmp_path / "h.npy"

    return save


@pytest.mark.parametrize("name", WRITERS)
def test_the_same_channels_read_the_same_from_every_kind_of_file(name, tmp_path):
    path = tmp_path / "mesures d'été" / name
    path.parent.mkdir()
    WRITERS[name](path)
    expected = H.T @ literal.dft_matrix(8).conj()
    expected /= np.sqrt((np.abs(expected) ** 2).mean(-1, keepdims=True))
    source = source_of(FileChannels(path, AXES))
    np.testing.assert_allclose(source.draw(range(5)).channel, expected, atol=1e-5)
    np.testing.assert_allclose(source.draw([4, 0, 2]).channel, expected[[4, 0, 2]], atol=1e-5)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kept", [0, 0.1, 0.9])
def test_a_cut_off_file_is_refused_by_name(name, kept, tmp_path):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=f"{name}.* cut off"):
        FileChannels(path, AXES)


def test_normalisation_and_already_combined_channels(saved):
    def read(normalize):
        channels = FileChannels(saved(H), ["beam", "user", "drop"], normalize=normalize)
        return source_of(channels).draw(range(5)).channel.numpy()

    np.testing.assert_allclose(read("none"), H.T, rtol=1e-6)
    scale = np.sqrt((np.abs(H.T) ** 2).mean((1, 2), keepdims=True))
    np.testing.assert_allclose(read("drop"), H.T / scale, rtol=1e-6)


def test_an_ambiguous_file_lists_its_variables_and_the_override(tmp_path):
    path = tmp_path / "two.npz"
    np.savez(path, up=H, down=H[:4])
    with pytest.raises(InputError, match=r"up \[8, 6, 5\].*down \[4, 6, 5\].*channel.variable=up"):
        FileChannels(path, AXES)
    assert FileChannels(path, AXES, variable="down").sizes()["antennas"] == 4


@pytest.mark.parametrize(
    "values, options, message",
    [
        (H, {"axes": None}, r"channel.axes is not set.*\[8, 6, 5\]"),
        (H, {"axes": ["antenna", "user"]}, "channel.axes names 2 axes"),
        (H, {"axes": ["antenna", "user", "drops"]}, r"drops \(length 5\)"),
        (H, {"axes": ["antenna", "user", "user"]}, "twice"),
        (H, {"axes": ["antenna", "beam", "drop"]}, "must have user"),
        (H[:, None, :, :1], {}, "name every axis"),
        (H, {"variable": "G"}, "channel.variable"),
        (H, {"select": {"time": 0}}, "channel.select.time"),
        (H, {"portion": [0.5, 0.5]}, "channel.portion"),
        (np.where(H[1, 2, 3] == H, np.nan, H), {}, "NaN or infinity at drop 3, user 2"),
        (H * 0, {}, "all zero"),
        (H[:, :, :0], {}, "empty"),
    ],
)
def test_bad_input_is_refused_by_name(saved, values, options, message):
    with pytest.raises(InputError, match=message):
        FileChannels(saved(values), **{"axes": AXES} | options)


def test_matlab_may_drop_the_last_axis_of_a_single_drop(tmp_path):
    savemat(tmp_path / "one.mat", {"H": H[..., 0]})
    source = source_of(FileChannels(tmp_path / "one.mat", AXES))
    assert source.channels.drop_count == 1 and source.draw([0]).channel.shape == (1, 6, 8)


class Custom:
    pass


def test_objects_are_never_unpickled(tmp_path):
    np.save(tmp_path / "object.npy", np.array([Custom()]), allow_pickle=True)
    torch.save({"h": torch.from_numpy(H), "extra": Custom()}, tmp_path / "object.pt")
    for name in ("object.npy", "object.pt"):
        with pytest.raises(InputError, match="unpickled"):
            FileChannels(tmp_path / name, AXES)


def test_a_huge_array_is_refused_from_its_header(tmp_path):
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive, archive.open("h.npy", "w") as file:
        header = {"descr": "<c16", "fortran_order": False, "shape": (128, 200, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="limit of 4 GiB"):
        FileChannels(tmp_path / "huge.npz", AXES)


@pytest.mark.parametrize("name", ["plain.npy", "group.h5", "v73.mat"])
def test_npy_and_hdf5_are_not_held_whole(name, tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "MAX_WHOLE_BYTES", 0)
    WRITERS[name](tmp_path / name)
    (array,) = [a for a in Catalogue(tmp_path / name).listed.values() if a.is_complex]
    part = array.fetch((slice(None), slice(None), np.array([1, 3])))
    np.testing.assert_allclose(part, H[..., [1, 3]], rtol=1e-6)


def test_blocked_and_identical_users_are_counted_and_scheduled_around(saved):
    values = H.copy()
    values[:, 0, :2], values[:, 4] = 0, values[:, 5]
    channels = FileChannels(saved(values), AXES)
    assert "2 are blocked (all zero) and 5 are identical" in channels.notes()[1]
    arrays = compare({"greedy": Greedy()}, Scenario(source_of(channels))).arrays
    assert (arrays["greedy.rates"] > 0).all()


def test_a_pool_gives_drops_of_distinct_users_and_splits_by_user(saved):
    pool = gaussian(1, 40, 2, 8, 3)
    channels = FileChannels(
        saved(pool),
        ["user", "ue_ant", "beam", "subcarrier"],
        select={"ue_ant": 1},
        normalize="none",
    )

    def users_of(part):
        drawn = source_of(part, users=6).draw(range(40)).channel.numpy().reshape(40, 3, 6, 8)
        users = np.abs(drawn[:, 0, :, :1] - pool[:, 1, 0, 0]).argmin(-1)
        np.testing.assert_allclose(drawn, pool[users, 1].transpose(0, 3, 1, 2), rtol=1e-6)
        assert (np.diff(users) > 0).all()
        return set(users.flat)

    assert [users_of(part) for part in channels.hold_out(0.25)] == [{*range(30)}, {*range(30, 40)}]


def test_a_files_drops_split_without_overlap(saved):
    channels = FileChannels(saved(H), ["beam", "user", "drop"], normalize="none", portion=[0.2, 1])
    training, validation = (source_of(part) for part in channels.hold_out(0.25))
    np.testing.assert_allclose(training.draw(range(4), "train").channel, H.T[[1, 2, 3, 1]], 1e-6)
    np.testing.assert_allclose(validation.draw([0], "validation").channel, H.T[[4]], 1e-6)


@pytest.mark.skipif(
    not RAY_TRACED.exists(), reason="the ray-traced file is not part of the project"
)
def test_the_ray_traced_file():
    source = source_of(FileChannels(RAY_TRACED, AXES), rf_chains=16, scheduled=4)
    result = compare(
        {"greedy": Greedy(), "pointer": Pointer(), "chordal": Chordal()}, Scenario(source)
    )
    greedy, pointer = (row["mean_sum_rate"] for row in result.rows)
    assert greedy == pytest.approx(20.019, abs=5e-4) and pointer > 0.99 * greedy
    assert "of arrival" in result.left_out["chordal"]


def test_pickled_channels_open_their_file_again_and_refuse_a_changed_one(tmp_path, monkeypatch):
    trace = np.random.default_rng(0).normal(size=(12, 6, 16, 2)) @ [1, 1j]
    axes, system = (
        ["time", "user", "antenna"],
        System(antennas=16, rf_chains=4, users=6, scheduled=2),
    )
    monkeypatch.chdir(tmp_path)
    np.save("H.npy", trace)
    opened = [FileChannels("H.npy", axes), ArrayChannels(torch.from_numpy(trace), axes)]
    opened = [channels.in_drops_of(3) for channels in opened]
    pickled = [pickle.dumps(channels) for channels in opened]
    monkeypatch.chdir(tmp_path.parent)
    for channels, twin in zip(opened, map(pickle.loads, pickled), strict=True):
        assert twin.drop_count == 4 and twin.fingerprint() == channels.fingerprint()
        first, second = (DropSource(system, each).draw(range(4)) for each in (channels, twin))
        assert torch.equal(first.channel, second.channel)
    np.save(tmp_path / "H.npy", 2 * trace)
    with pytest.raises(InputError, match="has changed since it was first opened"):
        pickle.loads(pickled[0])
