"""How a kernel is compiled, cached and spread over threads."""

import hashlib
import os
import re
import sys
import tempfile
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from filelock import FileLock
from numba.core import caching
from torch import Tensor

from mmlearn.core.errors import InputError

_FOLDER = Path(__file__).parent
# Numba's annotations leave out some of its options.
_jit: Any = numba.njit
# Products may fuse with sums, but infinities and NaN keep their meaning.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}
# Starting a thread takes about as long as this many of the cheapest decisions.
_ROWS_A_THREAD = 8


def allocating(function: Callable, **options: Any) -> Callable:
    """Compile a function that only kernels call, and that may make arrays."""
    dispatcher = _jit(no_cpython_wrapper=True, **_OPTIONS | options)(function)
    template = dispatcher.get_call_template
    # Numba would compile it again for each constant that it is called with.
    dispatcher.get_call_template = lambda types, keywords: template(
        tuple(map(numba.types.unliteral, types)), keywords
    )
    return dispatcher


# One that neither makes nor returns an array, and so skips the counting of references.
piece = partial(allocating, _nrt=False)
# A piece of a few instructions.
inlined = partial(piece, forceinline=True)


class Kernel:
    """A function that Python calls on a batch of drops. Its first call compiles or loads it.

    Each argument is declared: a Python type for a number, or a string such as "complex64 drops K N"
    for a tensor. Types, and the sizes of axes that share a name, are checked before any indexing.
    An axis "K?" may also be empty. The function gets arrays, and writes its results into some.
    """

    def __init__(self, function: Callable, arguments: dict[str, str | type]) -> None:
        self._function = function
        self._names = list(arguments)
        self._kinds = [k.split() if isinstance(k, str) else k for k in arguments.values()]
        self._arrays = [
            (place, np.dtype(kind[0]), kind[1:])
            for place, kind in enumerate(self._kinds)
            if isinstance(kind, list)
        ]
        # A slot calls one kernel with several layouts in turn.
        self._checked_layouts: deque[list] = deque(maxlen=4)

    def __call__(self, *arguments: Any) -> None:
        values = list(arguments)
        layout = []
        for place, _, _ in self._arrays:
            value = values[place]
            if isinstance(value, Tensor):
                value = values[place] = _as_array(value)
            layout.append((value.dtype, value.shape))
        if layout not in self._checked_layouts:
            self._check(layout)
            self._checked_layouts.append(layout)
        rows = layout[0][1][0]
        if rows < 2 * _ROWS_A_THREAD or torch.get_num_threads() == 1:
            self._compiled(*values)
        else:
            self._share(values, rows, min(torch.get_num_threads(), rows // _ROWS_A_THREAD))

    def _check(self, layout: list) -> None:
        sizes: dict[str, int] = {}
        for (place, wanted, axes), (dtype, shape) in zip(self._arrays, layout, strict=True):
            expected = [
                0 if axis.endswith("?") and not size else sizes.setdefault(axis.rstrip("?"), size)
                for axis, size in zip(axes, shape, strict=False)
            ]
            if dtype != wanted or len(shape) != len(axes) or list(shape) != expected:
                named = ", ".join(f"{a}={sizes[a]}" if a in sizes else a for a in axes)
                raise InputError(
                    f"{self._names[place]} must be {wanted} [{named}], not {dtype} {list(shape)}"
                )

    def _share(self, values: list, rows: int, threads: int) -> None:
        """Each thread takes a run of the drops. Kernels release the interpreter's lock."""
        compiled = self._compiled
        batched = {place for place, _, axes in self._arrays if axes[0] == "drops"}

        def work(thread: int) -> None:
            own = slice(rows * thread // threads, rows * (thread + 1) // threads)
            compiled(*(v[own] if place in batched else v for place, v in enumerate(values)))

        with ThreadPoolExecutor(threads - 1) as executor:
            others = executor.map(work, range(1, threads))
            work(0)
            list(others)

    @cached_property
    def _compiled(self) -> Callable:
        signature = tuple(
            numba.types.Array(numba.from_dtype(np.dtype(kind[0])), len(kind) - 1, "C")
            if isinstance(kind, list)
            else numba.typeof(kind())
            for kind in self._kinds
        )
        dispatcher = _jit(nogil=True, **_OPTIONS)(self._function)
        name = self._function.__name__.strip("_").replace("_", " ")
        folder = cache_folder(self._function)
        # Processes that start together take turns, and all but the first find it done.
        with ExitStack() as held:
            # Where a file system has no locks each compiles for itself, and saves atomically.
            with suppress(OSError, NotImplementedError):
                if folder:
                    held.enter_context(FileLock(folder / f"{self._function.__name__}.lock", 600))
            dispatcher._cache = _AnnouncingCache(self._function, folder, name)
            dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher


def kernel(**arguments: str | type) -> Callable[[Callable], Kernel]:
    """Declare a `Kernel`, with its arguments in order. The first tensor's first axis is `drops`."""
    return lambda function: Kernel(function, arguments)


def _as_array(tensor: Tensor) -> np.ndarray:
    try:
        return tensor.contiguous().numpy()
    except RuntimeError:  # It has a gradient, or is a lazy conjugate.
        return tensor.contiguous().numpy(force=True)


def source_digest(file: Path) -> str:
    """A hash of Numba's version, a module of kernels, and all in this folder that it draws on.

    Numba itself looks at the one file, and would keep a kernel whose shared piece has changed.
    """
    sources: dict[str, str] = {}
    waiting = [file]
    while waiting:
        if (path := waiting.pop()).name not in sources:
            text = sources[path.name] = path.read_text("utf-8")
            for module, names in re.findall(r"mmlearn\.kernels(?:\.(\w+)| import (.+))", text):
                others = (_FOLDER / f"{n}.py" for n in re.findall(r"\w+", module or names))
                waiting += filter(Path.exists, others)
    return hashlib.sha256(repr([numba.__version__, sorted(sources.items())]).encode()).hexdigest()


def cache_folder(function: Callable) -> Path | None:
    """The first writable of $NUMBA_CACHE_DIR, the user's cache and the package's own."""
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    digest = source_digest(Path(function.__code__.co_filename))[:16]
    for root in (os.environ.get("NUMBA_CACHE_DIR"), user, _FOLDER / "__pycache__"):
        if root and not str(root).startswith("~"):
            folder = Path(root, "mmlearn-kernels", digest)
            try:
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
            except OSError:
                continue
            return folder
    return None


class _AnnouncingCache(caching.NullCache):
    """Numba's cache files in a folder of our choice. A miss says that compilation is starting."""

    def __init__(self, function: Callable, folder: Path | None, name: str) -> None:
        self._folder, self._name = folder, name
        base = f"{function.__name__}.{sys.implementation.cache_tag}"
        self._files = caching.IndexDataCacheFile(str(folder), base, source_stamp=None)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        if self._folder:
            try:
                if stored := self._files.load(context.codegen().magic_tuple()):
                    return numba.core.compiler.CompileResult._rebuild(context, *stored)
            except Exception:  # A damaged file is only a miss.
                for file in self._folder.glob(f"{Path(self._files._index_path).stem}.*"):
                    file.unlink(missing_ok=True)
        kept = (
            f"once; it is kept in {self._folder.parent}"
            if self._folder
            else "for this run only: set NUMBA_CACHE_DIR to a writable folder to keep it"
        )
        print(f"Compiling the {self._name} kernel, {kept}", file=sys.stderr, flush=True)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if self._folder:
            try:
                self._files.save(result.codegen.magic_tuple(), result._reduce())
            except OSError as error:
                print(f"The {self._name} kernel was not kept: {error}", file=sys.stderr)
