"""Real and imaginary parts that were saved apart."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmlearn.readers.files.stored import Entry, Index, StoredArray

_WORDS = (
    ("real", "imag"),
    ("real", "imaginary"),
    ("real", "img"),
    ("real", "im"),
    ("re", "im"),
    ("r", "i"),
    ("i", "q"),
    ("inphase", "quadrature"),
    ("in_phase", "quadrature"),
)


class Pair(NamedTuple):
    """Two names, and what they share: H_re, H_im and H."""

    real: str
    imaginary: str
    stem: str


def pairs(names: Iterable[str]) -> list[Pair]:
    """The names that differ only by a usual pair of words, such as Hr and Hi, or h.re and h.im."""
    names = list(names)
    known, by_lower_case = set(names), {name.lower(): name for name in names}
    found = {}
    for name in names:
        for real, imaginary in _WORDS:
            for match in re.finditer(real, name, re.IGNORECASE):
                before, after = name[: match.start()], name[match.end() :]
                if before[-1:].isalpha() and after[:1].islower() and len(real) < 4:
                    continue
                # H_re pairs with H_im, though h_im may be there too.
                exact = before + imaginary + after
                other = exact if exact in known else by_lower_case.get(exact.lower())
                if other is not None and other.startswith(before):
                    stem = (before.rstrip("_.- ") + after).strip("_.- ")
                    found[name, other] = Pair(name, other, stem)
    return list(found.values())


def can_join(real: Entry | None, imaginary: Entry | None) -> bool:
    return (
        isinstance(real, StoredArray)
        and isinstance(imaginary, StoredArray)
        and not (real.is_complex or imaginary.is_complex)
        and real.shape == imaginary.shape
    )


def join(real: StoredArray, imaginary: StoredArray) -> StoredArray:
    def fetch(index: Index) -> np.ndarray:
        values = real.fetch(index).astype(np.complex128)
        values.imag = imaginary.fetch(index)
        return values

    return replace(real, is_complex=True, fetch=fetch, joined=True, part_of=None)


def with_parts_joined(entries: Mapping[str, Entry]) -> dict[str, Entry]:
    """Add an array `H_re+H_im` for each pair, unless the file holds that `H` as well."""
    result = dict(entries)
    whole = {n: e for n, e in entries.items() if isinstance(e, StoredArray) and e.part_of is None}
    for real, imaginary, stem in pairs(name for name in whole if not whole[name].is_complex):
        twin = whole.get(stem)
        is_copy = twin is not None and twin.is_complex and twin.shape == whole[real].shape
        if can_join(whole[real], whole[imaginary]) and not is_copy:
            name = f"{real}+{imaginary}"
            result[name] = join(whole[real], whole[imaginary])
            result |= {half: replace(whole[half], part_of=name) for half in (real, imaginary)}
    return result
