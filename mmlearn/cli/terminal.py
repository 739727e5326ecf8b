"""Printing for a terminal or a batch job's log."""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from mmlearn.core.errors import InputWarning


@contextmanager
def plain_output() -> Iterator[None]:
    """Any text can be printed, and each warning about the input is one line, shown once."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A batch job's locale may have no plus-minus sign, or lack the letters of a user's label.
        sys.stdout.reconfigure(errors="backslashreplace")
    show_other, shown = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, InputWarning):
            show_other(message, category, *place, **more)
        elif str(message) not in shown:
            shown.add(str(message))
            tqdm.write(f"Warning: {message}", sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
