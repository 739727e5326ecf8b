"""Composing configs as Hydra does, but quickly and with errors that name their cause.

Hydra takes a tenth of a second for each config, and a sweep needs one for each point. So Hydra
composes each choice of files once, and the values of each point are set on a copy.
"""

import copy
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple, cast

import yaml
from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.utils import setup_globals
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigSource
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from mmlearn.cli.app import Config, config_folder
from mmlearn.cli.arguments import with_air_spelled_out
from mmlearn.cli.keys import all_keys, checked_top_level, unknown_key
from mmlearn.compat.configs import frozen_folder
from mmlearn.core.errors import InputError, require_choice
from mmlearn.runs.folder import FORMAT, INCIDENTAL


class Composed(NamedTuple):
    """tree: the settings, not yet resolved. hydra: Hydra's own, with each group's option."""

    tree: DictConfig
    hydra: DictConfig


class Configs:
    """The configs of one command.

    main: in place of the package's folder. more: places that are searched after it.
    format: that of a run's folder. The files of an earlier one go before today's.
    `code_folders` are where the classes that a user's files name may lie.
    """

    def __init__(
        self,
        command: str,
        name: str | None = None,
        main: Path | None = None,
        more: Sequence[str] = (),
        format: int = FORMAT,
    ) -> None:
        version.setbase("1.3")
        setup_globals()
        self.command, self.name, self.format = command, name or command, format
        self._main, self._more = main, more
        self.code_folders: list[Path] = []
        # Hydra's public `initialize_config_dir` takes one folder, and only one such at a time.
        self.search_path: ConfigSearchPath = create_config_search_path(str(main or config_folder()))
        for place in more:
            self.search_path.prepend("command-line", place, SearchPathQuery(provider="schema"))
        if format != FORMAT and main is None:
            frozen = f"file://{frozen_folder(format)}"
            self.search_path.prepend("release", frozen, SearchPathQuery(provider="main"))
        self._loader = ConfigLoaderImpl(self.search_path)
        self._merged: dict[tuple[str, ...], Composed] = {}

    def changed(self, more: Sequence[str] = (), format: int = FORMAT) -> "Configs":
        return Configs(self.command, self.name, self._main, [*self._more, *more], format)

    def compose(self, overrides: Sequence[str]) -> Composed:
        """Overrides that sweep over several values are left out."""
        overrides = with_air_spelled_out(overrides)
        single = [line for line in overrides if not parse(line).is_sweep_override()]
        for_hydra = [line for line in single if self._is_for_hydra(parse(line))]
        merged, hydra = self._merge(self.name, for_hydra)
        tree = copy.deepcopy(merged)
        for line in single:
            if line not in for_hydra:
                _apply(parse(line), tree)
        return Composed(tree, hydra)

    def resolve(self, overrides: Sequence[str]) -> Config:
        """The config as plain values, with its top-level keys checked."""
        tree, _ = self.compose(overrides)
        text = repr(OmegaConf.to_container(tree))
        # A key that others refer to is in use, whatever its name.
        used = {
            str(key) for key in tree if re.search(rf"\$\{{[^}}]*\b{re.escape(str(key))}\b", text)
        }
        added = {re.split(r"[.=@]", line.lstrip("+"))[0] for line in overrides if line[0] == "+"}
        config, defaults = _plain(tree), package_defaults(self.command, self.format)
        aside = {key: config.pop(key) for key in used - defaults.keys()}
        return checked_top_level(config, defaults, added) | aside

    def options(self, group: str) -> list[str]:
        """The names of a group's files, the user's included."""
        return self._loader.get_group_options(group)

    def option(self, group: str, name: str, config: Config) -> Config:
        """One file of a group, with its interpolations resolved against `config`."""
        path = f"{group}/{name}"
        source = self._source(f"a {group} name", group, name)
        with _explained(f"{path}.yaml"):
            file = source.load_config(path)
        found = file.config
        # Most files hold their keys and no more, and need not wait for Hydra.
        if file.header["package"] or "defaults" in found:
            found = self._merge(path, []).tree.get(group)
        if not isinstance(found, DictConfig):
            raise InputError(f"{path}.yaml must hold the keys of a {group}")
        node = cast(Config, OmegaConf.to_container(found))
        text = repr(node)
        if "${" not in text:
            return node
        referred = {key: value for key, value in config.items() if key in text}
        return _plain(OmegaConf.create(referred | {group: node})[group])

    def _source(self, key: str, group: str, name: object) -> ConfigSource:
        for source in self._loader.get_sources():
            if isinstance(name, str) and source.is_config(f"{group}/{name}"):
                return source
        require_choice(key, name, self.options(group))
        raise InputError(f"cannot read {group}/{name}.yaml")

    def _is_for_hydra(self, override: Override) -> bool:
        """Whether it chooses a group's file, which must exist, or is one of Hydra's own keys."""
        group, value = override.key_or_group, override.value()
        sources = self._loader.get_sources()
        if isinstance(value, dict) or not any(source.is_group(group) for source in sources):
            return override.is_hydra_override()
        if group == "scheduler" and isinstance(value, list) and len(value) != 1:
            raise InputError("scheduler takes one name: for several, use 'scheduler.names=[a,b]'")
        if not override.is_delete():
            for name in value if isinstance(value, list) else [value]:
                self._source(group, group, name)
        return True

    def _merge(self, name: str, overrides: list[str]) -> Composed:
        key = (name, *overrides)
        if key not in self._merged:
            with _explained(f"{name}.yaml or a file that it includes"):
                tree = self._loader.load_configuration(name, overrides, RunMode.RUN)
            with open_dict(tree):
                self._merged[key] = Composed(tree, tree.pop("hydra"))
        return self._merged[key]


@cache
def package_defaults(command: str, format: int = FORMAT) -> Config:
    """The config of a command with no overrides. Callers must not change it."""
    return _plain(Configs(command, format=format).compose([]).tree)


@cache
def parse(override: str) -> Override:
    try:
        return OverridesParser.create().parse_overrides([override])[0]
    except HydraException as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"cannot read {override!r} ({reason}). A setting is key=value, and text with spaces or "
            "signs goes in quotes of its own: \"key='text'\""
        ) from None


def _apply(override: Override, tree: DictConfig) -> None:
    """Set, add or delete a value, by Hydra's rules."""
    key, value, line = override.key_or_group, override.value(), str(override.input_line)
    # A run of an earlier release may be finished with a newer key that changes no result.
    adds = override.is_add() or override.is_force_add() or key in INCIDENTAL
    try:
        with _explained(line):
            if override.is_delete():
                node, _, last = key.rpartition(".")
                if (held := OmegaConf.select(tree, key)) is None or value not in (None, held):
                    raise InputError(f"cannot apply {line}: {key} is {held}")
                with open_dict(OmegaConf.select(tree, node)) as parent:
                    del cast(DictConfig, parent)[last]
                return
            single = override.is_add() and not isinstance(value, dict | list)
            if single and OmegaConf.select(tree, key) is not None:
                raise InputError(f"cannot add {key}, which is there already: leave out the +")
            OmegaConf.update(tree, key, value, force_add=adds)
    except InputError:
        known = list(all_keys(cast(Config, OmegaConf.to_container(tree))))
        if key in known or adds:
            raise
        error = unknown_key(key, known)
        if "." in key and "?" not in str(error):
            error = InputError(f"{error} in this config. If it is a new one, write +{key}=")
        raise error from None


@contextmanager
def _explained(subject: str) -> Iterator[None]:
    """One line in place of the errors of Hydra and of what it calls."""
    try:
        yield
    except (UnicodeError, yaml.YAMLError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"{subject} is not YAML in UTF-8: {reason}") from None
    except InputError:
        raise
    except (HydraException, OmegaConfBaseException, OSError, ValueError, TypeError) as error:
        reason = re.split(r"Config search path:|To append to your default", str(error))[0]
        raise InputError(" ".join(reason.split()) or f"cannot apply {subject}") from None


def _plain(config: DictConfig) -> Config:
    return cast(Config, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
