"""One run of a command: its config, its folder, and the configs near it."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from mmlearn.cli.app import Config
from mmlearn.cli.configs import Configs, package_defaults
from mmlearn.compat.configs import upgraded
from mmlearn.core.errors import InputWarning
from mmlearn.runs.folder import FORMAT


@dataclass(frozen=True)
class Job:
    configs: Configs
    overrides: tuple[str, ...]
    folder: Path = Path()
    multirun: bool = False

    @property
    def format(self) -> int:
        """That in which the folder's run was begun."""
        return self.configs.format

    @cached_property
    def recorded(self) -> Config:
        """The settings as the folder's config.yaml has them."""
        config = self.configs.resolve(self.overrides)
        return _with_start(config) if str(config.get("start_from")).endswith("?") else config

    @cached_property
    def config(self) -> Config:
        """The settings in today's keys."""
        if self.format == FORMAT:
            return self.recorded
        return upgraded(self.recorded, package_defaults(self.configs.command), self.format)

    def changed(self, overrides: Sequence[str]) -> "Job":
        return replace(self, overrides=(*self.overrides, *overrides)) if overrides else self

    def choice(self, group: str) -> str:
        return str(self.configs.compose(self.overrides).hydra.runtime.choices[group])

    def options(self, group: str) -> list[str]:
        """The names of a config group's files, the user's included."""
        return self.configs.options(group)

    def option(self, group: str, name: str) -> Config:
        """One file of a config group, with its interpolations resolved against this config."""
        return self.configs.option(group, name, self.config)


def _with_start(config: Config) -> Config:
    """A recipe's `start_from: perfect?` holds only for the policy that those weights belong to."""
    name = config["start_from"].removesuffix("?")
    if config["policy"] == package_defaults("train")["policy"]:
        return config | {"start_from": name}
    message = f"the shipped weights {name} are another policy's, so training starts from scratch"
    warnings.warn(message, InputWarning, stacklevel=1)
    return config | {"start_from": None}
