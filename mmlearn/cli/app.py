"""What the commands share: finding the configs, printing, and reporting errors."""

import io
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException
from tqdm import tqdm

from mmlearn.core.errors import InputError, InputWarning
from mmlearn.runs.signals import Interrupted, requeue

Config = dict[str, Any]

_TO_RESUME = "repeat the command with the same output_dir to resume"
_NO_MEMORY = "can't allocate memory|not enough memory|out of memory|bad_alloc"


def config_folder() -> Path:
    """mmlearn/conf in an installed wheel, and conf beside the package in a clone."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


@contextmanager
def user_errors() -> Iterator[None]:
    """End with one message and no traceback where the cause is the user's input."""
    try:
        with plain_output():
            yield
    except Exception as error:
        print(f"error: {_as_input_error(error)}", file=sys.stderr)
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        print(f"\ninterrupted: {_TO_RESUME}", file=sys.stderr)
        raise SystemExit(130) from None
    except Interrupted as stop:
        print(f"\ninterrupted by {stop.signal.name}: {_TO_RESUME}", file=sys.stderr, flush=True)
        if stop.signal.name == "SIGUSR1" and (outcome := requeue()):
            print(outcome, file=sys.stderr)
        raise SystemExit(stop.code) from None


def _as_input_error(error: Exception) -> InputError:
    """The error in one line, if the user can mend its cause. Any other is raised again."""
    if isinstance(error, HydraException | OmegaConfBaseException):
        return InputError(" ".join(str(error).partition("Config search path:")[0].split()))
    if isinstance(error, InputError | OSError):
        return InputError(str(error))
    # Torch has no error type for the CPU's memory.
    if isinstance(error, MemoryError) or re.search(_NO_MEMORY, str(error)):
        reason = str(error).partition("\n")[0] or "none is left"
        return InputError(f"these settings need more memory than this process may use ({reason})")
    raise error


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
