"""Reading a user's folder of config files, however an editor has saved them.

Hydra's own reader heeds `# @package` only above all else in a file, and without that line it
would put an experiment's settings under a key `experiment`, where nothing reads them.
"""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import yaml
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import DictConfig, OmegaConf

from mmlearn.cli.app import config_folder

# A file of these groups holds settings of the whole run, and not those of one part.
_WHOLE_RUN_GROUPS = ("experiment", "recipe")
_SUFFIXES = (".yaml", ".yml")
_PACKAGE_LINE = re.compile(r"^(?:---)?\s*#+\s*@package\s+([\w.]+)", re.MULTILINE)
# Who provides these files, as Hydra shows it.
USER = "command-line"
# Hydra builds a plugin with no arguments, so this is the only way to hand it the folders.
_PLACES: ContextVar[Sequence[str | Path]] = ContextVar("places", default=())


@contextmanager
def searching(places: Sequence[str | Path]) -> Iterator[None]:
    """A Hydra that is started within this looks in `places` first, and then among our files."""
    Plugins.instance().register(UserPlaces)
    Plugins.instance().register(UserFiles)
    token = _PLACES.set(places)
    try:
        yield
    finally:
        _PLACES.reset(token)


class UserPlaces(SearchPathPlugin):
    """A plugin of Hydra's, which puts the user's folders on its search path."""

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for place in _PLACES.get():
            path = str(place).removeprefix("file://")
            # A place such as pkg://name stays as it is.
            path = path if "://" in path else f"{UserFiles.scheme()}://{path}"
            search_path.prepend(USER, path, SearchPathQuery(provider="main"))


class UserFiles(ConfigSource):
    """A plugin of Hydra's, which reads the files in those folders."""

    @staticmethod
    def scheme() -> str:
        return "mmlearn"

    def load_config(self, config_path: str) -> ConfigResult:
        file = self._file(config_path)
        if file is None:
            raise HydraException(f"there is no file {config_path} in {self.path}")
        try:
            # Text copied from a web page has no-break spaces, which YAML takes for letters.
            text = file.read_text("utf-8-sig").replace("\N{NO-BREAK SPACE}", " ")
            config = OmegaConf.load(io.StringIO(text))
        except (UnicodeError, yaml.YAMLError) as error:
            raise HydraException(f"{file} is not YAML in UTF-8: {error}") from None
        package = line[1] if (line := _PACKAGE_LINE.search(text)) else None
        if config_path.partition("/")[0] in _WHOLE_RUN_GROUPS:
            if not isinstance(config, DictConfig) or not config:
                raise HydraException(f"{file} holds no settings, such as drops: 100")
            _choose_named_options(config)
            package = package or "_global_"
        return ConfigResult(self.provider, self.full_path(), config, {"package": package})

    def available(self) -> bool:
        return self.is_group("")

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path) is not None

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        entries = [*Path(self.path, config_path).iterdir()]
        groups = {entry.name for entry in entries if entry.is_dir()} - {"__pycache__"}
        configs = {entry.stem for entry in entries if entry.suffix.lower() in _SUFFIXES}
        by_kind = {ObjectType.GROUP: groups, ObjectType.CONFIG: configs, None: groups | configs}
        return sorted(by_kind[results_filter])

    def _file(self, config_path: str) -> Path | None:
        """The name may come with its suffix or without."""
        wanted = Path(self.path, config_path)
        for file in sorted(wanted.parent.glob("*")):
            if file.suffix.lower() in _SUFFIXES and wanted.name in (file.stem, file.name):
                return file
        return None


def _choose_named_options(config: DictConfig) -> None:
    """`link: mcs` means what `link=mcs` does, and so gives way to the command line's choice."""
    for key, value in list(config.items_ex(resolve=False)):
        if isinstance(value, str) and "${" not in value and (config_folder() / str(key)).is_dir():
            config.defaults = [*config.get("defaults", []), {f"override /{key!s}": value}]
            del config[key]
