"""One run of a command: its config, its folder, and the configs near it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from mmlearn.cli.app import Config
from mmlearn.cli.arguments import parse
from mmlearn.cli.configs import Configs, package_defaults
from mmlearn.core.errors import InputError, warn
from mmlearn.policy.shipped import OVER_TIME
from mmlearn.runs import folder as folders
from mmlearn.runs.settings import CHANGED_IN_PRESETS, EARLIER_DEFAULTS


@dataclass(frozen=True)
class Job:
    """swept: the key of a sweep and its value, if this is one of the sweep's points."""

    configs: Configs
    overrides: tuple[str, ...]
    folder: Path = Path()
    multirun: bool = False
    swept: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def config(self) -> Config:
        config = self.configs.resolve(self.overrides, self.swept)
        return _with_start(config) if str(config.get("start_from")).endswith("?") else config

    @cached_property
    def choices(self) -> dict[str, str]:
        """The file that is chosen in each config group."""
        chosen = self.configs.compose(self.overrides).hydra.runtime.choices
        return {group: name for group, name in chosen.items() if name is not None}

    @property
    def typed(self) -> set[str]:
        """The keys and groups that the command line, a variant or a sweep sets."""
        return {parse(line).key_or_group for line in self.overrides} | set(self.swept)

    def changed(self, overrides: Sequence[str]) -> "Job":
        return replace(self, overrides=(*self.overrides, *overrides)) if overrides else self

    def options(self, group: str) -> list[str]:
        """The names of a config group's files, the user's included."""
        return self.configs.options(group)

    def option(self, group: str, name: str) -> Config:
        """One file of a config group, with its interpolations resolved against this config."""
        return self.configs.option(group, name, self.config)

    def as_saved(self) -> "Job":
        """The job that goes on with an earlier release's folder, from the folder's own settings.

        This job must ask for the same ones, but for defaults and presets that have changed since.
        """
        incidental = {key: self.config[key] for key in folders.INCIDENTAL if key in self.config}
        settings = folders.saved_settings(self.folder) | incidental
        configs = Configs(self.configs.command, self.configs.places, settings)
        saved = replace(self, configs=configs, overrides=())
        try:
            earlier = saved.config
        except InputError as error:
            raise folders.different_run(self.folder, f"of an earlier release: {error}") from None
        if kept := folders.require_same(self.folder, earlier, self.config, self._leaves_open):
            warn(
                f"an earlier release began {self.folder}, so its saved {', '.join(kept)} will hold "
                "in place of today's defaults"
            )
        return saved

    def _leaves_open(self, key: str, saved: Any) -> bool:
        """Whether a saved value may be what this very command gave in an earlier release."""
        if key not in self.typed and key in EARLIER_DEFAULTS and saved == EARLIER_DEFAULTS[key]:
            return True
        # A checkpoint to start from brings the policy's arguments.
        changeable = ["policy"] if self.config.get("start_from") else []
        for group, name in self.choices.items():
            for presets in CHANGED_IN_PRESETS.keys() & {group, f"{group}={name}"}:
                if not self.configs.users_file(group, name):
                    changeable += CHANGED_IN_PRESETS[presets]

        def is_under(nodes: Sequence[str] | set[str]) -> bool:
            return any(f"{key}.".startswith(f"{node}.") for node in nodes)

        return is_under(changeable) and not is_under(self.typed)


def _with_start(config: Config) -> Config:
    """A recipe's `start_from: perfect?` holds only for the policy that those weights belong to."""
    name = config["start_from"].removesuffix("?")
    if name == OVER_TIME:
        belongs = config["policy"].get("_target_") == "mmlearn.PointerOverTime"
    else:
        belongs = config["policy"] == package_defaults("train")["policy"]
    if belongs:
        return config | {"start_from": name}
    warn(f"the shipped weights {name} are another policy's, so training starts from scratch")
    return config | {"start_from": None}
