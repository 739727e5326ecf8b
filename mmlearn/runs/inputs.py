"""What a run depends on besides its settings, as digests under names that a user will know."""

import ast
import hashlib
import inspect
import json
import sys
import sysconfig
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import ModuleType
from typing import Any

from mmlearn.channels.base import Channels
from mmlearn.core.parts import PACKAGES, is_built_in

Inputs = dict[str, str]

# Far enough to find a network in a scheduler that another wraps.
_DEPTH = 5


def digest(value: Any) -> str:
    """Of plain values."""
    return hashlib.sha256(json.dumps(value, default=repr).encode()).hexdigest()


def file_input(name: str, path: str | Path) -> Inputs:
    with Path(path).expanduser().open("rb") as file:
        return {name: hashlib.file_digest(file, "sha256").hexdigest()}


def channel_inputs(channels: Channels, name: str = "the channel data") -> Inputs:
    fingerprint = channels.fingerprint()
    return code_inputs(channels) | ({} if fingerprint is None else {name: digest(fingerprint)})


def package_digest() -> str:
    """Changes with any upgrade or edit of this package's code."""
    root = Path(__file__).parents[2]
    files = sorted(file for package in PACKAGES for file in (root / package).rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def code_inputs(*objects: Any) -> Inputs:
    """The user's code behind these instances, classes or functions, and behind what they hold.

    A module counts whole, with the user's modules that it imports, but without its comments and
    layout. Of a script or notebook, only the definitions in use count. The data that they read
    is left to `runs.probes`.
    """
    return Code(objects).inputs


class Code:
    """Collects the digests of `code_inputs`. ignored: a class attribute that does not count."""

    label = "the source of"

    def __init__(self, objects: Iterable[Any], ignored: str = "") -> None:
        self._ignored = ignored
        self.inputs: Inputs = {}
        self._seen: dict[int, Any] = {}
        self._modules: set[str] = set()
        for value in objects:
            self.add(value)

    def add(self, value: Any, depth: int = 0) -> None:
        if id(value) in self._seen or depth > _DEPTH:
            return
        self._seen[id(value)] = value
        held: list[Any] = []
        if isinstance(value, ModuleType):
            self._add_module(value.__name__)
        elif inspect.isclass(value) or inspect.isfunction(value):
            for definition in getattr(value, "__mro__", [value]):
                self._add_definition(definition, depth)
        elif inspect.ismethod(value):
            held = [value.__self__]
        elif isinstance(value, partial):
            held = [value.func, value.args, value.keywords]
        elif isinstance(value, Mapping | list | tuple):
            held = list(value.values() if isinstance(value, Mapping) else value)
        else:
            self.add(type(value), depth)
            held = list(getattr(value, "__dict__", {}).values())
        for item in held:
            self.add(item, depth + 1)

    def _add_definition(self, definition: Any, depth: int) -> None:
        module = str(definition.__module__)
        if module != "__main__" and getattr(sys.modules.get(module), "__spec__", None):
            # An installed package is the user's if it gave the object, or extends our classes.
            extends = any(map(is_built_in, getattr(definition, "__mro__", ())))
            own = extends or (depth == 0 and not module.startswith("torch."))
            self._add_module(module, module.partition(".")[0] if own else None)
            return
        members = vars(definition) if inspect.isclass(definition) else {"": definition}
        parts: list[Any] = []
        for name, member in members.items():
            member = getattr(member, "__func__", getattr(member, "fget", member))
            if inspect.isfunction(member):
                parts += [name, *self._function_parts(inspect.unwrap(member))]
            elif is_plain(member) and not name.startswith("__") and name != self._ignored:
                parts += [name, member]
        name = f"{self.label} {definition.__qualname__}"
        self.inputs[name] = digest([self.inputs.get(name), parts])

    def _function_parts(self, function: Any) -> Iterator[Any]:
        """Its source, if Python kept that. The definitions and modules that it names are added."""
        # A lambda's source is its whole line, whatever else that holds.
        if function.__name__ == "<lambda>":
            return
        try:
            tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
        except (OSError, SyntaxError):
            return
        yield ast.unparse(tree)
        names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
        local = {name.id for name in names if isinstance(name.ctx, ast.Store)}
        local |= {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
        for value in (function.__globals__.get(name.id) for name in names if name.id not in local):
            if isinstance(value, type | ModuleType) or inspect.isfunction(value):
                self.add(value, 1)

    def _add_module(self, name: str, own_package: str | None = None) -> None:
        package = name.partition(".")[0]
        if name in self._modules or package in (*PACKAGES, *sys.stdlib_module_names, "__main__"):
            return
        # Finding a submodule imports its package, so a library is recognised by its top alone.
        if package != own_package and _is_installed(package):
            return
        self._modules.add(name)
        with suppress(ImportError, ValueError, AttributeError, SyntaxError, OSError):
            spec = find_spec(name)
            if spec is None or not spec.has_location:
                return
            if not str(spec.origin).endswith(".py"):
                self.inputs |= file_input(f"the code of {name}", str(spec.origin))
                return
            tree = ast.parse(Path(str(spec.origin)).read_bytes())
            self.inputs[f"the code in {name.replace('.', '/')}.py"] = digest(ast.unparse(tree))
            for imported in _imports(tree, spec.parent):
                self._add_module(imported, own_package)


def is_plain(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(is_plain, value))
    return isinstance(value, int | float | complex | str | None)


def _is_installed(package: str) -> bool:
    try:
        spec = find_spec(package)
    except ValueError:
        return True
    if spec is None:
        return True
    places = [Path(place) for place in spec.submodule_search_locations or [str(spec.origin)]]
    return any(
        place.is_relative_to(sysconfig.get_path("purelib"))
        or {"site-packages", "dist-packages"} & set(place.parts)
        for place in places
    )


def _imports(tree: ast.AST, package: str | None) -> Iterator[str]:
    """Every name that might be a module."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (base, *(f"{base}.{alias.name}" for alias in node.names))
