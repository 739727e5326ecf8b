"""Progress: a bar for someone who is watching, and an occasional plain line for a log."""

import sys
import time
from typing import Any

from tqdm import tqdm

_SECONDS_BETWEEN_LINES = 30
_LINE = "{desc}{percentage:4.0f}% {n}/{total} {unit}s [{elapsed} so far, {remaining} left{postfix}]"


def progress_bar(*arguments: Any, **options: Any) -> tqdm:
    """Takes what `tqdm` takes."""
    # A notebook is no terminal, but it can redraw a line.
    if (sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules:
        return tqdm(*arguments, **options)
    return _Lines(*arguments, **options | {"leave": False, "bar_format": _LINE})


class _Lines(tqdm):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._last_line = time.monotonic()
        super().__init__(*arguments, **options)

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        """tqdm passes an empty `msg` to wipe a bar, and moves the cursor if it gets True."""
        if msg is None and time.monotonic() - self._last_line >= _SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            print(self, file=sys.stderr, flush=True)
        return False

    def clear(self, nolock: bool = False) -> None:
        """A line in a log stays."""
