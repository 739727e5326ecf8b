"""What the commands share: finding the configs, and reporting errors."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from mmlearn.cli.terminal import plain_output
from mmlearn.core.errors import InputError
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
        print(f"error: {as_input_error(error)}", file=sys.stderr)
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        print(f"\ninterrupted: {_TO_RESUME}", file=sys.stderr)
        raise SystemExit(130) from None
    except Interrupted as stop:
        print(f"\ninterrupted by {stop.signal.name}: {_TO_RESUME}", file=sys.stderr, flush=True)
        if stop.signal.name == "SIGUSR1" and (outcome := requeue()):
            print(outcome, file=sys.stderr)
        raise SystemExit(stop.code) from None


def as_input_error(error: Exception) -> InputError:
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
