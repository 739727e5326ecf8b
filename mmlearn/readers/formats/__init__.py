"""One reader a format. A file's contents, not its name, tell which. Nothing is unpickled."""

import gzip
import re
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path

import chardet
import h5py

from mmlearn.core.errors import InputError
from mmlearn.readers.formats import columns, hdf5, mat, npy, octave, pt, table
from mmlearn.readers.stored import WAY_IN, Node, Unread, check_size, reading

_START_BYTES = 4096
_SHORTEST_BYTES = 16
_KNOWN = "MAT, NPY, NPZ, HDF5, .pt, Octave text or CSV"
# Numbers are spelled alike in every legacy code page, so one stands for them all.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_MAX_LINE = 2**28
_JSON_OR_XML = re.compile(r'[\s\[]*\{\s*"|\s*<\?xml')


def read_file(path: Path, labels: Collection[str] = ()) -> Node:
    """The tree of arrays in one file.

    labels: the columns that say what a row is about. Given any, a table is read column by column.
    """
    with reading(path):
        with path.open("rb") as file:
            start = file.read(_START_BYTES)
        contents = _read(path, start, labels)
    if isinstance(contents, Unread):
        raise InputError(f"channel.path: {path} is {contents.remark}")
    return contents


def _read(path: Path, start: bytes, labels: Collection[str]) -> Node:
    if start.startswith(b"\x93NUMPY"):
        return npy.read_npy(path)
    if start.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
        return hdf5.read(path, matlab=start.startswith(b"MATLAB"))
    if mat.recognises(start):
        return mat.read(path)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _read_zip(path)
    if pt.is_legacy(start):
        return pt.read(path, path.stat().st_size)
    if start[:1] == b"\x80" and start[1:2] in (b"\2", b"\3", b"\4", b"\5"):
        return Unread(
            "a pickle, and nothing is unpickled. If you trust it, save its array with "
            f"np.save('H.npy', np.load({str(path)!r}, allow_pickle=True)), or a dict of arrays "
            f"with np.savez('H.npz', **np.load({str(path)!r}, allow_pickle=True))"
        )
    zipped = start.startswith(b"\x1f\x8b")
    if zipped:
        with gzip.open(path) as file:
            start = file.read(_START_BYTES)
    if start.startswith(b"Octave-1-"):
        return Unread(f"in Octave's binary format. In Octave, run load('{path}'); save -v7 H.mat")
    if start.startswith(b"version https://git-lfs"):
        return Unread("a Git LFS pointer, not the data. Fetch them with git lfs pull")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        return Unread("a spreadsheet. Save the sheet as CSV")
    encoding = chardet.detect(start, include_encodings=_ENCODINGS)["encoding"]
    if encoding is None or not start:
        if zipped:
            return Unread("a gzipped file that is not text. Unpack it with gunzip")
        if len(start) < _SHORTEST_BYTES:
            return Unread(f"empty or cut off: it has {len(start)} bytes")
        return Unread(f"not a {_KNOWN} file. {WAY_IN}")
    opening, lines = start.decode(encoding, "replace"), _lines(path, encoding, zipped)
    if _JSON_OR_XML.match(opening):
        return Unread(f"JSON or XML, which is no format that we read. {WAY_IN}")
    if octave.recognises(opening):
        return octave.read(path, lines)
    found = table.read(path, lines, labels)
    return columns.vectors_of(*found, labels) if labels else columns.array_of(path, *found)


def _lines(path: Path, encoding: str, zipped: bool) -> Iterator[str]:
    """Each with its line end, unless the file stops without one."""
    size = 0
    with (gzip.open if zipped else open)(path, "rt", encoding=encoding, errors="replace") as file:
        while line := file.readline(_MAX_LINE):
            size += len(line)
            check_size(path, size)
            if len(line) == _MAX_LINE:
                raise ValueError("a line has no end")
            yield line


def _read_zip(path: Path) -> Node:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if any(name.endswith("data.pkl") for name in names):
            size = sum(entry.file_size for entry in archive.infolist())
            return pt.read(path, size)
        if "xl/workbook.xml" in names or "content.xml" in names:
            return Unread("a spreadsheet. Save the sheet as CSV")
        if names and not any(name.endswith(".npy") for name in names):
            return Unread("a zip archive. Unpack it, and name the file or the folder")
        return npy.read_npz(path, archive)
