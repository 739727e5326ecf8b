"""Each way of keeping an array gives back that array, or is named for what it is."""

import gzip
import pickle
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.io import savemat

from mmlearn import FileChannels, InputError
from mmlearn.readers.files import entries
from mmlearn.readers.files.catalogue import Catalogue
from mmlearn.readers.files.layout import ChannelArray
from tests.data import writers
from tests.data.writers import advised_axes, cell_array
from tests.helpers import gaussian

H = gaussian(0, 12, 3, 4)
AXES = ["drop", "user", "antenna"]
DEEPMIMO = ["user", "ue_ant", "antenna", "subcarrier"]
MATLAB_LIKE = [savemat, writers.save_v73, writers.save_octave_hdf5, writers.save_octave_text]


def read(path, axes=AXES, variable=None):
    array = ChannelArray(Catalogue(Path(path)), axes, variable, {})
    return array.read(np.arange(array.items)).squeeze()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "h.mat"


@pytest.mark.parametrize(
    "real, imaginary",
    [
        ("H_real", "H_imag"),
        ("Hr", "Hi"),
        ("HRe", "HIm"),
        ("re_h", "im_h"),
        ("run/real", "run/imaginary"),
        ("Real/h", "Imag/h"),
        ("I", "Q"),
        ("h_real_part", "h_imag_part"),
    ],
)
def test_parts_under_usual_names_are_joined(real, imaginary, path):
    writers.save_hdf5(path, {imaginary: H.imag, real: H.real, "positions": np.ones((12, 3, 3))})
    np.testing.assert_array_equal(read(path), H)


@pytest.mark.parametrize("place", range(4))
def test_a_complex_axis_may_lie_anywhere_and_is_advised(place, path):
    writers.save_npy(path, np.stack([H.real, H.imag], place))
    with pytest.raises(InputError) as unnamed:
        read(path)
    with pytest.raises(InputError) as misnamed:
        read(path, [*AXES[:place], "part", *AXES[place:]])
    for error in (unnamed.value, misnamed.value):
        assert "select" not in str(error)
        np.testing.assert_array_equal(read(path, advised_axes(error)), H)


def test_parts_as_fields_cells_and_files(tmp_path, path):
    writers.save_npy(path, np.rec.fromarrays([H.real, H.imag], names="re,im"))
    np.testing.assert_array_equal(read(path), H)
    savemat(path, {"H": cell_array([{"re": h.real, "im": h.imag} for h in H])})
    np.testing.assert_array_equal(read(path), H)
    savemat(path, {"H": cell_array([H.real, H.imag])})
    with pytest.raises(InputError) as error:
        read(path)
    np.testing.assert_array_equal(read(path, advised_axes(error.value)), H)
    for drop, h in enumerate(H):
        np.save(tmp_path / f"h{drop}_re.npy", h.real)
        np.save(tmp_path / f"h{drop}_im.npy", h.imag)
    np.testing.assert_array_equal(read(tmp_path / "*.npy"), H)


@pytest.mark.parametrize(
    "variables",
    [
        {"A": H.real, "B": H.imag},
        {"F": H[:, :2], "H_real": H.real, "H_imag": H.imag},
        {"F": H[:, :2], "H": cell_array(H)},
    ],
)
def test_where_there_are_two_readings_the_advice_gives_the_whole_channel(variables, path):
    savemat(path, variables)
    with pytest.raises(InputError, match="several arrays") as error:
        read(path)
    (advice,) = re.findall(r"channel.variable=([\w+]+)", str(error.value))
    np.testing.assert_array_equal(read(path, variable=advice), H)


def test_a_plain_channel_is_still_taken_beside_cells_and_parts(path):
    parts = {"H_re": H.real, "H_im": H.imag, "w_r": H.real, "w_i": H.real}
    savemat(path, {"H": H, "W": cell_array(2 * H), **parts})
    np.testing.assert_array_equal(read(path), H)
    np.testing.assert_array_equal(read(path, variable="w"), H.real * (1 + 1j))
    savemat(path, {"x": H, "w": cell_array(2 * H)})
    np.testing.assert_array_equal(read(path), H)
    channels = FileChannels(path, AXES)
    assert "also holds w" in channels.warnings(writers.system_of(channels))[0]


@pytest.mark.parametrize("save", MATLAB_LIKE)
@pytest.mark.parametrize("kept_bytes", [0, entries.KEPT_STACK_BYTES])
def test_cells_and_structs_stack_under_their_own_names(save, kept_bytes, path, monkeypatch):
    monkeypatch.setattr(entries, "KEPT_STACK_BYTES", kept_bytes)
    structs = np.empty((1, 12), [("h", object), ("at", object)])
    structs["h"], structs["at"] = cell_array(H), cell_array([np.ones((1, 3))] * 12)
    grid = cell_array([H[d, u, :, None] for u in range(3) for d in range(12)], (12, 3))
    save(path, {"whole": H, "sim": {"H": cell_array(H)}, "runs": structs, "grid": grid})
    assert set(Catalogue(path).listed) == {"whole", "sim.H", "runs.h", "runs.at", "grid"}
    for name in ("whole", "sim.H", "runs.h", "grid"):
        some = ChannelArray(Catalogue(path), AXES, name, {}).read(np.array([10, 2, 3]))
        np.testing.assert_array_equal(some[:, 0], H[[10, 2, 3]])
    np.testing.assert_array_equal(read(path, AXES[1:], "runs.11.h"), H[10])


@pytest.mark.parametrize("save", MATLAB_LIKE)
@pytest.mark.parametrize("subcarriers", [1, 2])
def test_deepmimos_matlab_output(save, subcarriers, path):
    pool = gaussian(1, 5, 1, 4, subcarriers)
    pool[2] = 0
    # MATLAB drops the last axis if it has length 1, and saves zeros as real.
    saved = [np.real_if_close(h[..., 0] if subcarriers == 1 else h) for h in pool]
    station = {
        "user": cell_array([{"channel": h, "loc": np.ones((1, 3))} for h in saved]),
        "basestation": cell_array([{"channel": gaussian(2, 4, 4, 2)}] * 2),
    }
    expected = pool.swapaxes(2, 3).squeeze()
    save(path, {"dataset": cell_array([station])})
    np.testing.assert_array_equal(read(path, DEEPMIMO), expected)
    save(path, {"dataset": cell_array([station, station])})
    with pytest.raises(InputError, match=r"channel.variable=dataset.1.user.channel"):
        read(path, DEEPMIMO)
    np.testing.assert_array_equal(read(path, DEEPMIMO, "dataset.2.user.channel"), expected)


def test_unequal_cells_and_long_listings_say_so(path):
    savemat(path, {"H": cell_array([H[0], H[1, :2]])})
    with pytest.raises(InputError, match=r"unequal shapes, such as \[3, 4\] and \[2, 4\]"):
        read(path)
    savemat(path, {f"x{n}": H for n in range(33)})
    with pytest.raises(InputError, match="and 4 more"):
        read(path)


def test_a_list_of_tensors_stacks(path):
    torch.save(list(torch.from_numpy(H)), path)
    np.testing.assert_array_equal(read(path), H)


def test_a_folder_or_pattern_stacks_in_natural_order(tmp_path, monkeypatch):
    monkeypatch.setattr(entries, "KEPT_STACK_BYTES", 0)
    folder = tmp_path / "run [1]"
    folder.mkdir()
    (folder / "README.md").write_text("notes")
    for drop, h in enumerate(H):
        savemat(folder / f"drop{drop}.mat", {"H": h, "fc": 28e9})
    np.testing.assert_array_equal(read(folder), H)
    savemat(folder / "precoder0.mat", {"H": H[0]})
    with pytest.raises(InputError, match=r"several kinds.*drop\*.mat'"):
        read(folder)
    np.testing.assert_array_equal(read(folder / "drop*.mat"), H)
    savemat(folder / "drop12.mat", {"H": H[0, :2], "fc": 28e9})
    with pytest.raises(InputError, match=r"\[2, 4\] in drop12.mat"):
        read(folder / "drop*.mat")
    with pytest.raises(InputError, match="there is no file"):
        read(folder / "*.npy")


OCTAVE = """# Created by Octave 7.3.0
# name: note
# type: string
# elements: 1
# length: 19
two
# name: x
lines


# name: r
# type: double_range
# base, limit, increment
1 5 1


# name: H
# type: global float complex matrix
# rows: 2
# columns: 2
 (1.5,2) (0,-1)
 (-300,0.25) (4,0)
"""
TEXTS = {
    "octave": OCTAVE,
    "matlab": "1.5+2i,0-1i\n-3e+02+0.25i,4+0i\n",
    "num2str": "1.5 + 2i   0 - 1i\n-300 + 0.25i   4 + 0i",
    "numpy": "# H\n (1.5e+00+2.0e+00j)  (0.0e+00+-1.0e+00j)\n (-3.0e+02+2.5e-01j)  (4+0j)\n",
    "pandas": ",0,1\n0,(1.5+2j),-1j\n1,(-300+0.25j),(4+0j)\n",
    "numbered": "0,1\n(1.5+2j),-1j\n(-300+0.25j),(4+0j)\n",
    "spreadsheet": 'sep=;\nRun 2;;\n;Zoë;j\nfirst;"1,5+2i";-i;\n\nsecond;\u2212300+0,25i;4;\n;;\n',
    "tabs": "1,5+2i\t-i\n-300+0,25i\t4\n",
    "columns": "re1,im1,re2,im2\n1.5,2,0,-1\n-300,0.25,4,0\n",
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_each_program_writes_it(name, path):
    text = TEXTS[name]
    windows = text.replace("\n", "\r\n")
    legacy = windows.replace("\u2212", "-").encode("cp1252")
    saved = [windows.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le")]
    for contents in (text.encode(), gzip.compress(text.encode()), legacy, *saved):
        path.write_bytes(contents)
        np.testing.assert_array_equal(read(path, AXES[1:]), [[1.5 + 2j, -1j], [-300 + 0.25j, 4]])


@pytest.mark.parametrize(
    "text, message",
    [
        ("1+2i,3\n#NUM!,4\n5,6\n", "'#NUM!' on line 2, column 1"),
        ("1+2i,x,y\n1,2,3\n", "'x' on line 1, column 2"),
        ("1+2i,,3\n1,2,3\n", "'' on line 1, column 2"),
        ("1+2i,3\n4i", "1 values on line 2, but 2 on line 1"),
        ("1,234;2.5\n1;2\n", "one decimal mark"),
        (OCTAVE[:-7], "cut off.*3 of its 4 numbers"),
        (OCTAVE[:-2], "cut off"),
    ],
)
def test_faulty_text_is_refused_with_its_place(text, message, path):
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        read(path, AXES[1:])


def test_mat_version_4(path):
    savemat(path, {"fc": 28e9, "H": H[0]}, format="4")
    np.testing.assert_array_equal(read(path, AXES[1:]), H[0])


def _zip_of(name):
    def write(path):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(name, "")

    return write


@pytest.mark.parametrize(
    "write, message",
    [
        (lambda path: path.write_bytes(b"Octave-1-L\0\1"), "Octave's binary.*save -v7"),
        (lambda path: path.write_bytes(gzip.compress(b"Octave-1-L\0\1")), "Octave's binary"),
        (lambda path: savemat(path, {"H": scipy.sparse.csc_array(H[0])}), r"sparse.*full\(H\)"),
        (lambda path: torch.save(torch.ones(3, 3).to_sparse(), path), "sparse.*to_dense"),
        (lambda path: path.write_text("version https://git-lfs.github.com/spec/v1\n"), "LFS"),
        (_zip_of("xl/workbook.xml"), "spreadsheet"),
        (_zip_of("h.csv"), "zip archive"),
    ],
)
def test_an_intact_file_that_is_not_read_is_named(write, message, path):
    write(path)
    with pytest.raises(InputError, match=message) as error:
        FileChannels(path, AXES)
    assert "cut off" not in str(error.value)


@pytest.mark.parametrize(
    "write",
    [
        lambda file: np.save(file, {"H": H[0], "note": "text"}),
        lambda file: np.save(file, cell_array(list(H[0]), (3,))),
        lambda file: np.savez(file, sim={"H": H[0]}),
        lambda file: pickle.dump(H[0], file),
        lambda file: scipy.sparse.save_npz(file, scipy.sparse.csr_array(H[0])),
    ],
)
def test_the_line_that_is_advised_saves_the_file_properly(write, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    with path.open("wb") as file:
        write(file)
    with pytest.raises(InputError, match=r"unpickled|sparse") as error:
        read(path, AXES[1:])
    line, saved = re.search(r"(np\.savez?\('(.*?)'.*?\)\))(, or|$|\)$)", str(error.value)).group(
        1, 2
    )
    exec(line + ")" * (line.count("(") - line.count(")")), {"np": np, "scipy": scipy})
    np.testing.assert_array_equal(read(saved, AXES[1:]), H[0])
