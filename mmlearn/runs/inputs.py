"""What a run depends on besides its settings, and the test of whether that has changed.

A file counts by a digest of its contents, under a name that the user will know. That goes for
channel data, weights, config files, and the source of the user's code.

Code may also depend on what no file shows: a notebook's cell, a global dict, a library, or data
that it opens by a path of its own. So a run with code of the user's also records a trial, which is
a miniature of its own work, and the trial must give the same numbers again.
"""

import ast
import gc
import hashlib
import inspect
import json
import sys
import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from mmlearn.cell.scenario import Scenario
from mmlearn.channels.base import Channels
from mmlearn.core.parts import PACKAGES, is_built_in
from mmlearn.core.probing import Probe, Record, has_changed, record_of

# How many references deep the user's code is looked for: enough for a wrapped scheduler's network.
_DEPTH = 12
# A trial takes the first of these lengths that its scenario allows. Sparse traffic needs more.
_TRIAL_SLOTS = (16, 128, 1024)


class Inputs:
    """The inputs of one run. has_own_code: whether any of them is code of the user's."""

    def __init__(self) -> None:
        self.has_own_code = False
        # One name may stand for several values, at the several points of a sweep.
        self._digests: dict[str, set[str]] = defaultdict(set)
        self._trials: dict[str, Probe] = {}

    def add(self, name: str, value: Any) -> None:
        """Plain values, such as the contents of a config file."""
        self._digests[name].add(digest(value))

    def add_file(self, name: str, path: str | Path) -> None:
        with Path(path).expanduser().open("rb") as file:
            self._digests[name].add(hashlib.file_digest(file, "sha256").hexdigest())

    def add_data(self, name: str, channels: Channels) -> None:
        if (fingerprint := channels.fingerprint()) is not None:
            self.add(name, fingerprint)

    def add_code(self, *objects: Any) -> None:
        """The user's code behind these objects, without its comments and layout."""
        for code in own_code(*objects):
            self.has_own_code = True
            is_module = inspect.ismodule(code)
            name = code.__name__.replace(".", "/") + ".py" if is_module else code.__qualname__
            # Python does not keep the source of everything. The trial then stands alone.
            with suppress(OSError, TypeError, SyntaxError):
                source = Path(inspect.getfile(code)).read_bytes() if is_module else _source(code)
                self.add(f"the code in {name}", ast.unparse(ast.parse(source)))

    def add_trial(
        self, name: str, work: Callable[[Scenario], Mapping[str, Any]], scenario: Scenario
    ) -> None:
        """work: does a little of the run in a scenario, on copies, and returns numbers by name.

        It gets short drops without a warm-up, from another seed than the run's. They are in double
        precision if the user's code allows that, so that no processor's rounding tips a choice.
        """

        def trial() -> Mapping[str, Any]:
            own = scenario.source
            lengths = dict.fromkeys(min(slots, scenario.slots) for slots in _TRIAL_SLOTS)
            for slots, precision in product(lengths, dict.fromkeys(["double", own.precision])):
                # A fault that the run shares is reported by the run itself.
                with suppress(Exception):
                    source = replace(own, seed=own.seed + 1, precision=precision)
                    short = replace(scenario, source=source, given_slots=slots, settling_slots=0)
                    return work(short)
            return {}

        if self.has_own_code:
            self._trials.setdefault(name, trial)

    @property
    def digests(self) -> dict[str, str]:
        return {name: digest(sorted(digests)) for name, digests in self._digests.items()}

    def run_trials(self) -> dict[str, Record]:
        return {name: record_of(trial) for name, trial in self._trials.items()}

    def changed_files(self, recorded: Mapping[str, str]) -> list[str]:
        """The names of the recorded inputs that now have other contents."""
        now = self.digests
        # Up to format 5, a training from Python recorded a name's only digest as it was.
        return [
            name
            for name, then in recorded.items()
            if name in now and then not in (now[name], *self._digests[name])
        ]

    def trials_differ(self, recorded: Mapping[str, Record]) -> bool:
        names = recorded.keys() & self._trials.keys()
        return any(has_changed(recorded[name], self._trials[name]) for name in names)


def digest(value: Any) -> str:
    """Of plain values."""
    return hashlib.sha256(json.dumps(value, default=repr).encode()).hexdigest()


def package_digest() -> str:
    """Changes with any upgrade or edit of this package's code, config files or weights."""
    root = Path(__file__).parents[2]
    # An installed package has conf/ within it, and a clone has it beside it.
    folders = (*PACKAGES, "conf") if (root / "conf/common.yaml").exists() else PACKAGES
    files = [file for folder in folders for file in (root / folder).rglob("*.*")]
    ours = sorted(file for file in files if file.suffix in (".py", ".yaml", ".ckpt"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in ours)).hexdigest()


def own_code(*objects: Any) -> list[Any]:
    """The user's modules behind these objects, with the user's modules that those draw on.

    A script or notebook holds much else, so of that only the classes and functions are returned.
    """
    found, waiting = [], list(_definitions(objects))
    while waiting:
        definition = waiting.pop()
        module = inspect.getmodule(definition)
        in_script = getattr(module, "__name__", "__main__") == "__main__"
        code = definition if in_script else module
        if code in found or not _is_own(definition):
            continue
        found.append(code)
        if not in_script:
            waiting += filter(_is_definition, vars(module).values())
    return found


def _definitions(objects: Iterable[Any]) -> Iterator[Any]:
    """The classes and functions that these objects are, are made from, or hold."""
    seen: dict[int, Any] = {}
    for _ in range(_DEPTH):
        unseen = {id(each): each for each in objects if id(each) not in seen}
        seen |= unseen
        for definition in filter(_is_definition, unseen.values()):
            yield from inspect.getmro(definition) if inspect.isclass(definition) else [definition]
        objects = gc.get_referents(*(each for each in unseen.values() if not _is_definition(each)))


def _is_definition(value: Any) -> bool:
    return inspect.isclass(value) or inspect.isfunction(value) or inspect.ismodule(value)


def _is_own(definition: Any) -> bool:
    """An installed package is a library, unless it extends one of our classes."""
    module = definition.__name__ if inspect.ismodule(definition) else str(definition.__module__)
    package = module.partition(".")[0]
    if package == "__main__":
        return not inspect.ismodule(definition)
    if package in (*PACKAGES, *sys.stdlib_module_names):
        return False
    place = Path(getattr(sys.modules.get(package), "__file__", None) or "")
    is_installed = {"site-packages", "dist-packages"} & set(place.parts)
    return not is_installed or any(map(is_built_in, getattr(definition, "__mro__", ())))


def _source(definition: Any) -> str:
    """A notebook keeps the source of methods, and not of classes. A lambda's is its whole line."""
    members = vars(definition).values() if inspect.isclass(definition) else [definition]
    functions = [each for each in members if inspect.isfunction(each)]
    written = [each for each in functions if each.__code__.co_filename != "<string>"]
    named = [each for each in written if each.__name__ != "<lambda>"]
    return "\n".join(textwrap.dedent(inspect.getsource(each)) for each in named)
