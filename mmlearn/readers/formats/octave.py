"""Octave's text format, which its `save` writes by default.

A variable is `# name:` and `# type:` lines, more such lines for its size, and then its values, or
the variables inside it.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mmlearn.readers.stored import SPARSE_MATLAB, Node, Unread, cells, in_memory, struct_array

_KEYWORD = re.compile(r"\s*[#%]\s*(\w+):\s*(.*?)\s*")
_NUMBERS = re.compile(r"((float )?(complex )?|u?int\d+ )(matrix|scalar)")
_PUNCTUATION = str.maketrans("(,)\x1a", "    ")


def recognises(start: str) -> bool:
    return bool(re.search(r"[#%]\s*name:.*\s+[#%]\s*type:", start.replace("\r", "\n")))


def read(path: Path, lines: Iterator[str]) -> Node:
    parser = _Parser(lines)
    variables: dict[str, Node] = {}
    while parser.skip_to_name():
        name, value = parser.variable()
        variables[name] = value
    return variables


class _Parser:
    def __init__(self, lines: Iterator[str]) -> None:
        self._lines = lines
        self._line = next(lines, "")

    def skip_to_name(self) -> bool:
        while self._line and self._next_keyword() != "name":
            self._take()
        return bool(self._line)

    def variable(self) -> tuple[str, Node]:
        self.skip_to_name()
        name = self._value_of("name")
        kind = self._value_of("type").removeprefix("global ")
        if _NUMBERS.fullmatch(kind):
            return name, in_memory(self._numbers(name, kind), matlab=True)
        if kind == "cell":
            shape = self._shape()
            return name, cells(shape, [self.variable()[1] for _ in range(math.prod(shape))])
        if kind in ("struct", "scalar struct"):
            self._shape()
            fields = dict(self.variable() for _ in range(int(self._value_of("length"))))
            return name, struct_array(fields) if kind == "struct" else fields
        if kind in ("string", "sq_string") and self._next_keyword() == "elements":
            self._skip_strings()
        if kind.endswith("diagonal matrix"):
            return name, Unread(SPARSE_MATLAB.remark.replace("sparse", "diagonal"))
        return name, SPARSE_MATLAB if "sparse" in kind else None

    def _numbers(self, name: str, kind: str) -> np.ndarray:
        # With rows and columns the values are laid out as printed; with ndims, column-major.
        column_major = self._next_keyword() == "ndims"
        shape = self._shape()
        words: list[str] = []
        blocks = []
        while self._line and self._next_keyword() != "name":
            line = self._take()
            if not line.lstrip().startswith(("#", "%")):
                if "complex" in kind and line.count("(") != line.count(")"):
                    raise ValueError(f"{name} stops inside a number")
                words += line.translate(_PUNCTUATION).replace("NA", "NaN").split()
            if len(words) > 2**16:
                blocks.append(np.array(words, np.float64))
                words = []
        values = np.concatenate([*blocks, np.array(words, np.float64)])
        parts = 2 if "complex" in kind else 1
        if len(values) != parts * math.prod(shape):
            raise ValueError(f"{name} has {len(values) // parts} of its {math.prod(shape)} numbers")
        if parts == 2:
            values = values.view(np.complex128)
        return values.reshape(shape, order="F" if column_major else "C")

    def _shape(self) -> tuple[int, ...]:
        if self._next_keyword() == "ndims":
            self._take()
            self._next_keyword()
            return tuple(int(length) for length in self._take().split())
        if self._next_keyword() == "rows":
            return int(self._value_of("rows")), int(self._value_of("columns"))
        return 1, 1

    def _skip_strings(self) -> None:
        """By their length in bytes, since a line of text may look like a keyword."""
        for _ in range(int(self._value_of("elements"))):
            left = int(self._value_of("length"))
            while left > 0 and self._line:
                left -= len(self._take().replace("\ufffd", "?").encode())

    def _next_keyword(self) -> str | None:
        while self._line.isspace():
            self._take()
        match = _KEYWORD.fullmatch(self._line)
        return match[1] if match else None

    def _value_of(self, keyword: str) -> str:
        if self._next_keyword() != keyword:
            raise ValueError(f"'# {keyword}:' should come before {self._line[:30].strip()!r}")
        return self._take().partition(":")[2].strip()

    def _take(self) -> str:
        line, self._line = self._line, next(self._lines, "")
        return line
