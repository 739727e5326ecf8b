"""Composing a command's configs with Hydra, with errors that name their cause."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any, cast

import yaml
from hydra import initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.object_type import ObjectType
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigSource
from hydra.types import RunMode
from omegaconf import Container, DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mmlearn.cli.app import Config, config_folder
from mmlearn.cli.arguments import ONLY_THIS_AIR, parse, with_air_spelled_out
from mmlearn.cli.keys import UnknownKeyError, all_keys, checked_top_level, unknown_key
from mmlearn.cli.user_files import USER, searching
from mmlearn.core.errors import InputError, require_choice
from mmlearn.report.results import leaves
from mmlearn.runs.inputs import digest
from mmlearn.runs.settings import REMOVED, renamed

_ABSENT = object()


class Configs:
    """The configs of one command.

    places: the user's folders, which are searched in this order and before the package's.
    main: the name of the main file, or a run's saved settings. By default it is the command's.
    """

    def __init__(
        self, command: str, places: Sequence[str | Path] = (), main: str | Config | None = None
    ) -> None:
        self.command, self.places, self._main = command, places, main or command
        # Hydra allows one initialisation at a time, and this may be a job of its multirun.
        GlobalHydra.instance().clear()
        with searching(places), initialize_config_dir(str(config_folder()), command, "1.3"):
            self.loader = GlobalHydra.instance().config_loader()
        self._composed: dict[tuple[str, ...], DictConfig] = {}

    @cached_property
    def saved(self) -> Config | None:
        """The main file, if it has no defaults list, as a run's config.yaml has none."""
        if isinstance(self._main, dict):
            return self._main
        sources = [each for each in self.loader.get_sources() if each.is_config(self._main)]
        if not sources or not self.places:
            return None
        with _explained(f"{self._main}.yaml"):
            content = _written(sources[0].load_config(self._main).config)
        return renamed(content) if isinstance(content, dict) and "defaults" not in content else None

    @cached_property
    def name(self) -> str:
        """The main config that Hydra composes."""
        if self.saved is None:
            return str(self._main)
        main = self._rebuilt(self.saved)
        name = f"saved_{digest(main)[:16]}"
        ConfigStore.instance().store(name, main)
        return name

    def compose(self, overrides: Sequence[str]) -> DictConfig:
        """With Hydra's own node, and not yet resolved. Callers must not change it."""
        lines = self.for_hydra(overrides)
        choices = [line for line in lines if self._chooses_a_file(parse(line))]
        try:
            composed = self._load(self.name, lines)
        except InputError as error:
            refused = re.match(r"Could not override '(.+?)'\. To append to your config", str(error))
            if not refused:
                raise
            with self.naming_options():
                raise self._unknown(refused[1], choices) from None
        if self.places:
            self._require_chosen(choices)
        return composed

    def for_hydra(self, overrides: Sequence[str]) -> list[str]:
        """Without those that sweep, and with a deletion of each part that `air=[...]` replaces."""
        lines = [o for o in with_air_spelled_out(overrides) if not parse(o).is_sweep_override()]
        if ONLY_THIS_AIR not in lines:
            return lines
        choices = [line for line in lines if self._chooses_a_file(parse(line))]
        parts = {f"air.{name}" for name in self._load(self.name, choices).get("air", ())}
        replaced = sorted(parts - {parse(line).package for line in choices})
        return [*(f"~{part}" for part in replaced), *lines]

    def resolve(self, overrides: Sequence[str], swept: Mapping[str, float]) -> Config:
        """The settings as plain values, with their top-level keys checked.

        swept: the key of a sweep, and its value at one point.
        """
        tree = _settings(self.compose(overrides))
        for key, value in swept.items():
            OmegaConf.update(tree, key, value)
        text = repr(_written(tree))
        # A key that others refer to is in use, whatever its name.
        used = {
            str(key) for key in tree if re.search(rf"\$\{{[^}}]*\b{re.escape(str(key))}\b", text)
        }
        added = {re.split(r"[.=@]", line.lstrip("+"))[0] for line in overrides if line[0] == "+"}
        config, defaults = _plain(tree), package_defaults(self.command)
        aside = {key: config.pop(key) for key in used - defaults.keys()}
        return checked_top_level(config, defaults, added, self._keys_of_parts) | aside

    def options(self, group: str) -> list[str]:
        """The names of a group's files, the user's included."""
        sources = [source for source in self.loader.get_sources() if source.is_group(group)]
        return sorted({name for each in sources for name in each.list(group, ObjectType.CONFIG)})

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

    def users_file(self, group: str, name: str) -> Config | None:
        """What a file of a group holds, if the file is the user's."""
        for source in self.loader.get_sources():
            if source.provider == USER and source.is_config(f"{group}/{name}"):
                return _written(source.load_config(f"{group}/{name}").config)
        return None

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

    def _load(self, name: str, overrides: list[str]) -> DictConfig:
        key = (name, *overrides)
        if key not in self._composed:
            with _explained(f"{name}.yaml or a file that it includes"):
                self._composed[key] = self.loader.load_configuration(name, overrides, RunMode.RUN)
        return self._composed[key]

    def _unknown(self, key: str, choices: list[str]) -> UnknownKeyError:
        """The refusal of a key that the files so chosen do not have."""
        error = unknown_key(key, all_keys(_written(_settings(self._load(self.name, choices)))))
        if "." not in key or "?" in str(error):
            return error
        return UnknownKeyError(f"{error} in this config. If it is a new one, write +{key}=", key)

    def _chooses_a_file(self, override: Override) -> bool:
        """The file must then exist."""
        group, value = override.key_or_group, override.value()
        is_group = any(source.is_group(group) for source in self.loader.get_sources())
        if isinstance(value, dict) or not is_group:
            return False
        if group == "scheduler" and isinstance(value, list) and len(value) != 1:
            raise InputError("scheduler takes one name: for several, use 'scheduler.names=[a,b]'")
        if not override.is_delete():
            for name in value if isinstance(value, list) else [value]:
                self._source(group, group, name)
        return True

    def _require_chosen(self, choices: list[str]) -> None:
        """An experiment is merged after the options, so it could put another class in a part."""
        chosen = {parse(line).get_key_element(): parse(line).value() for line in choices}
        for group, name in chosen.items():
            # Without the command's other overrides, which may set a `_target_` on purpose.
            tree = self._load(self.name, choices)
            if group in tree and isinstance(name, str):
                wanted, found = self._node(group, name), tree[group]
                if isinstance(wanted, dict) and isinstance(found, DictConfig):
                    wanted, found = wanted.get("_target_"), found.get("_target_")
                if found != wanted:
                    raise InputError(
                        f"{group}={name} cannot hold, since one of your files sets {group} to "
                        f"{found}: take that line out of the file"
                    )

    def _source(self, key: str, group: str, name: object) -> ConfigSource:
        for source in self.loader.get_sources():
            if isinstance(name, str) and source.is_config(f"{group}/{name}"):
                return source
        if advice := REMOVED.get(f"{group}={name}"):
            raise InputError(advice)
        require_choice(key, name, self.options(group))
        raise InputError(f"cannot read {group}/{name}.yaml")

    def _node(self, group: str, name: str) -> Any:
        """What one file of a group puts under the group's key, not yet resolved."""
        path = f"{group}/{name}"
        source = self._source(f"a {group} name", group, name)
        with _explained(f"{path}.yaml"):
            file = source.load_config(path)
        content = _written(file.config)
        # Most files hold their keys and no more, and need not wait for Hydra.
        if "defaults" in content or file.header["package"] not in (None, "_global_"):
            return _written(_settings(self._load(path, []))).get(group)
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
        groups = package_defaults(self.command)
        return {f"{g}.{key}" for g in groups for keys in self._keys(g).values() for key in keys}

    def _rebuilt(self, saved: Config) -> Config:
        """A main config that gives the settings of `saved` from the command's own options.

        Saved settings spell out every part, and no longer say which options they came from. So each
        part is traced to the nearest option of its group, and only what differs from those is kept.
        A variant, a sweep or the command line then changes them as it changed the first run's.
        """
        choices: dict[str, str] = {}
        for group, node in saved.items():
            names_a_part = isinstance(node, str) or (isinstance(node, dict) and "_target_" in node)
            if names_a_part and self.options(group):
                choices[group] = _nearest_option(node, self._nodes(group))
        composed = self._load(self.command, [f"{group}={name}" for group, name in choices.items()])
        with _explained("the saved config"):
            written = _written(_settings(composed))
            # A key that refers to another goes on doing so, if that gives its saved value.
            plain = _differences(saved, written, references=False)
            resolved = _plain(cast(DictConfig, OmegaConf.merge(written, plain)))
            own = OmegaConf.merge(plain, _differences(saved, resolved))
        overridden = [{f"override {group}": name} for group, name in choices.items()]
        return {"defaults": [self.command, *overridden, "_self_"]} | _written(own)


@cache
def package_defaults(command: str) -> Config:
    """The config of a command with no overrides. Callers must not change it."""
    return _plain(_settings(Configs(command).compose([])))


def _nearest_option(node: Any, options: Mapping[str, Any]) -> str:
    """The option that needs the fewest changes to become `node`. options: the node of each."""
    if not isinstance(node, dict):
        return str(node)
    settings = dict(leaves(node))

    def distance(name: str) -> tuple[bool, int, int, int]:
        own = dict(leaves(options[name]))
        other_class = own.get("_target_") != settings.get("_target_")
        changed = sum(own.get(key, _ABSENT) != value for key, value in settings.items())
        # A further key may just be newer than the settings. A further entry of a mapping is wrong.
        further = own.keys() - settings.keys()
        return other_class, sum("." in key for key in further), changed, len(further)

    return min((name for name in options if isinstance(options[name], dict)), key=distance)


def _differences(saved: Config, composed: Config, references: bool = True) -> Config:
    """The settings of `saved` that `composed` lacks, or has with another value.

    references: whether to include those that `composed` has as an interpolation.
    """
    differing = {}
    for key, value in saved.items():
        held = composed.get(key, _ABSENT)
        if isinstance(value, dict) and isinstance(held, dict):
            if within := _differences(value, held, references):
                differing[key] = within
        elif value != held and (references or "${" not in str(held)):
            differing[key] = value
    return differing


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


def _settings(composed: DictConfig) -> DictConfig:
    """A copy without Hydra's own node."""
    return OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])


def _written(config: Container) -> Config:
    """As plain values, with each interpolation still as its text."""
    return cast(Config, OmegaConf.to_container(config))


def _plain(config: DictConfig) -> Config:
    return cast(Config, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
