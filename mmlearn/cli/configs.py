"""Composing configs as Hydra does, but quickly and with errors that name their cause.

Hydra takes a tenth of a second for each config, and a sweep needs one for each point. So Hydra
composes each choice of files once, and the values of each point are set on a copy.
"""

import copy
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple, cast

import yaml
from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.core.utils import setup_globals
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigSource
from hydra.types import RunMode
from omegaconf import Container, DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from mmlearn.cli.app import Config, config_folder
from mmlearn.cli.arguments import ONLY_THIS_AIR, with_air_spelled_out
from mmlearn.cli.keys import UnknownKeyError, all_keys, checked_top_level, unknown_key
from mmlearn.cli.saved import differences, nearest_option
from mmlearn.cli.user_files import UserFiles
from mmlearn.compat.configs import frozen_folder
from mmlearn.core.errors import InputError, require_choice
from mmlearn.runs.folder import FORMAT, INCIDENTAL
from mmlearn.runs.inputs import digest


class Composed(NamedTuple):
    """tree: the settings, not yet resolved. hydra: Hydra's own, with each group's option."""

    tree: DictConfig
    hydra: DictConfig


class Configs:
    """The configs of one command.

    name: of the main file. main, more: the user's folders, which are searched in this order and
    before the package's.
    format: that of a run's folder. The files of an earlier one go before today's.
    `code_folders` are where the classes that a user's files name may lie.
    """

    def __init__(
        self,
        command: str,
        name: str | None = None,
        main: Path | None = None,
        more: Sequence[str | Path] = (),
        format: int = FORMAT,
    ) -> None:
        version.setbase("1.3")
        setup_globals()
        Plugins.instance().register(UserFiles)
        self.command, self._name, self.format = command, name or command, format
        self._main, self._more = main, more
        self._places = [main, *more] if main else more
        self.code_folders: list[Path] = []
        # Hydra's public `initialize_config_dir` takes one folder, and only one such at a time.
        self.search_path: ConfigSearchPath = create_config_search_path(str(config_folder()))
        package = SearchPathQuery(provider="main")
        for place in self._places:
            self.search_path.prepend("command-line", UserFiles.place(place), package)
        if format != FORMAT:
            self.search_path.prepend("release", f"file://{frozen_folder(format)}", package)
        self._loader = ConfigLoaderImpl(self.search_path)
        self._merged: dict[tuple[str, ...], Composed] = {}

    def changed(self, more: Sequence[str] = (), format: int = FORMAT) -> "Configs":
        return Configs(self.command, self._name, self._main, [*self._more, *more], format)

    @cached_property
    def saved(self) -> Config | None:
        """The main file, if it has no defaults list, as a run's config.yaml has none."""
        sources = [each for each in self._loader.get_sources() if each.is_config(self._name)]
        if not sources or not self._places:
            return None
        with _explained(f"{self._name}.yaml"):
            content = OmegaConf.to_container(sources[0].load_config(self._name).config)
        is_saved = isinstance(content, dict) and "defaults" not in content
        return cast(Config, content) if is_saved else None

    @cached_property
    def name(self) -> str:
        """The main config that Hydra composes."""
        if self.saved is None:
            return self._name
        main = self._rebuilt(self.saved)
        name = f"saved_{digest(main)[:16]}"
        ConfigStore.instance().store(name, main)
        return name

    def compose(self, overrides: Sequence[str]) -> Composed:
        """Overrides that sweep over several values are left out."""
        overrides = with_air_spelled_out(overrides)
        single = [line for line in overrides if not parse(line).is_sweep_override()]
        for_hydra = [line for line in single if self._is_for_hydra(parse(line))]
        merged, hydra = self._merge(self.name, for_hydra)
        tree = copy.deepcopy(merged)
        if ONLY_THIS_AIR in single and "air" in tree:
            chosen = {parse(line).package for line in for_hydra}
            tree.air = {n: part for n, part in _written(tree.air).items() if f"air.{n}" in chosen}
        for line in single:
            if line not in for_hydra:
                with self.naming_options():
                    _apply(parse(line), tree)
        if self._places:
            self._require_chosen(for_hydra, merged)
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
        return checked_top_level(config, defaults, added, self._keys_of_parts) | aside

    def options(self, group: str) -> list[str]:
        """The names of a group's files, the user's included."""
        return self._loader.get_group_options(group)

    def options_with(self, group: str, key: str) -> list[str]:
        return [name for name, keys in self._keys(group).items() if key in keys]

    def option(self, group: str, name: str, config: Config) -> Config:
        """One file of a group, with its interpolations resolved against `config`."""
        node = self._node(group, name)
        if not isinstance(node, dict):
            raise InputError(f"{group}/{name}.yaml must hold the keys of a {group}")
        text = repr(node)
        if "${" not in text:
            return node
        referred = {key: value for key, value in config.items() if key in text}
        return _plain(OmegaConf.create(referred | {group: node})[group])

    @contextmanager
    def naming_options(self) -> Iterator[None]:
        """Where a refused key is one of other options of its group, say which."""
        try:
            yield
        except UnknownKeyError as error:
            group, _, setting = error.key.partition(".")
            holders = self.options_with(group, setting)
            # Each part of the air is under its own name, as in air.blockage.loss_db.
            part, _, within = setting.partition(".")
            if group == "air" and part in self.options_with(group, within):
                holders = [f"[{part}]"]
            if not holders:
                raise
            choices = " or ".join(f"{group}={name}" for name in holders)
            advice = f"{error.key} is not a key of the {group} chosen here, but of {choices}"
            if group == "scheduler":
                advice += f". To give it to those in scheduler.names, write +{error.key}="
            raise InputError(advice) from None

    def _node(self, group: str, name: str) -> Any:
        """What one file of a group puts under the group's key, not yet resolved."""
        path = f"{group}/{name}"
        source = self._source(f"a {group} name", group, name)
        with _explained(f"{path}.yaml"):
            file = source.load_config(path)
        content = _written(file.config)
        # Most files hold their keys and no more, and need not wait for Hydra.
        if "defaults" in content or file.header["package"] not in (None, "_global_"):
            return _written(self._merge(path, []).tree).get(group)
        return content.get(group) if file.header["package"] else content

    def _nodes(self, group: str) -> dict[str, Any]:
        """Those of all the files of a group. A broken file is reported only when it is chosen."""
        nodes = {}
        for name in self.options(group):
            with suppress(InputError):
                nodes[name] = self._node(group, name)
        return nodes

    def _keys(self, group: str) -> dict[str, list[str]]:
        """The keys of each option of a group."""
        nodes = self._nodes(group).items()
        return {name: list(all_keys(node)) for name, node in nodes if isinstance(node, dict)}

    def _keys_of_parts(self) -> set[str]:
        """The keys of all the options of this command's parts, such as link.harq_attempts."""
        groups = package_defaults(self.command, self.format)
        return {f"{g}.{key}" for g in groups for keys in self._keys(g).values() for key in keys}

    def _require_chosen(self, choices: Sequence[str], tree: DictConfig) -> None:
        """An experiment is merged after the options, so it could put another class in a part."""
        chosen = {parse(line).get_key_element(): parse(line).value() for line in choices}
        for group, name in chosen.items():
            if group in tree and isinstance(name, str):
                wanted, found = self._node(group, name), tree[group]
                if isinstance(wanted, dict) and isinstance(found, DictConfig):
                    wanted, found = wanted.get("_target_"), found.get("_target_")
                if found != wanted:
                    raise InputError(
                        f"{group}={name} cannot hold, since one of your files sets {group} to "
                        f"{found}: take that line out of the file"
                    )

    def _rebuilt(self, saved: Config) -> Config:
        """A main config that gives the settings of `saved` from the command's own options."""
        choices: dict[str, str] = {}
        for group, node in saved.items():
            names_a_part = isinstance(node, str) or (isinstance(node, dict) and "_target_" in node)
            if names_a_part and self.options(group):
                choices[group] = nearest_option(node, self._nodes(group))
        composed = self._merge(self.command, [f"{g}={name}" for g, name in choices.items()]).tree
        with _explained(f"{self._name}.yaml"):
            written = _written(composed)
            # A key that refers to another goes on doing so, if that gives its saved value.
            plain = differences(saved, written, references=False)
            resolved = _plain(cast(DictConfig, OmegaConf.merge(written, plain)))
            own = OmegaConf.merge(plain, differences(saved, resolved))
        overridden = [{f"override {group}": name} for group, name in choices.items()]
        return {"defaults": [self.command, *overridden, "_self_"]} | _written(own)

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
        known = list(all_keys(_written(tree)))
        if key in known or adds:
            raise
        error = unknown_key(key, known)
        if "." in key and "?" not in str(error):
            advice = f"{error} in this config. If it is a new one, write +{key}="
            error = UnknownKeyError(advice, key)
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


def _written(config: Container) -> Config:
    """As plain values, with each interpolation still as its text."""
    return cast(Config, OmegaConf.to_container(config))


def _plain(config: DictConfig) -> Config:
    return cast(Config, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
