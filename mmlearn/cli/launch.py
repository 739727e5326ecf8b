"""From a command line to checked jobs, which Hydra then runs."""

import itertools
import os
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast

import hydra
import torch
from hydra._internal.hydra import Hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from mmlearn.cli.app import as_input_error, config_folder, user_errors
from mmlearn.cli.arguments import for_hydra, quoted
from mmlearn.cli.configs import Configs, parse
from mmlearn.cli.job import Job
from mmlearn.cli.search import begin_search, searches, signed_for
from mmlearn.cli.terminal import plain_output
from mmlearn.core.errors import InputError, require_integer, suggestion
from mmlearn.runs import signals
from mmlearn.runs.folder import FORMAT, begun_in, check_writable, locked
from mmlearn.runs.inputs import digest

# Checks a job and writes nothing. What it returns does the work, and may give a score to maximise.
Prepare = Callable[[Job], Callable[[], float | None]]
# With one of these flags Hydra prints something, and nothing is run.
_INFORMATION = (
    *("--help", "--hydra-help", "--version", "--info", "--shell-completion"),
    *("-h", "-i", "-sc"),
)


def launch(command: str, prepare: Prepare, arguments: Sequence[str] | None) -> None:
    """Run a command once, or for each job of a multirun once all have been checked."""
    with user_errors(), signals.raising():
        given = for_hydra(sys.argv[1:] if arguments is None else arguments)
        flags = _flags(given)
        configs = _configs(command, flags)
        tree, own = configs.compose(flags.overrides)
        if flags.cfg:
            return _print_config(tree, own, flags)
        if flags.information is not None:
            with _as_argv(given):
                return hydra.main(str(config_folder()), command, version_base="1.3")(print)()
        # Lightning hands this key on to the ranks that it starts, with the value that it has.
        if own.run.dir != ".":
            raise InputError("hydra.run.dir is not where the results go: set output_dir")
        pinned = _pinned_folder(tree, given)
        overrides = [*flags.overrides, *pinned]
        multirun = flags.multirun or own.mode == RunMode.MULTIRUN
        if not multirun and (swept := [o for o in overrides if parse(o).is_sweep_override()]):
            raise InputError(
                f"{swept[0]} has several values: add --multirun to run each, or write a list as "
                "[a,b] and text in quotes of its own"
            )
        task = partial(_run_job, configs, prepare)
        # Lightning starts the other ranks with this command line.
        with _as_argv(for_hydra([*given, *pinned])), _hydra(configs) as runner:
            if multirun:
                overrides.append("hydra.mode=MULTIRUN")
                root, sweeper = _check_jobs(runner, configs, overrides, prepare)
                with locked(root):
                    overrides += begin_search(sweeper, root)
                    batches = runner.multirun(configs.name, task, overrides) or []
            else:
                batches = [[runner.run(configs.name, task, overrides)]]
        for ended in itertools.chain(*batches):
            if isinstance(ended.return_value, InputError):
                raise ended.return_value


def job_of(command: str, arguments: Sequence[str]) -> Job:
    """The job that these arguments describe, to look at and not to run."""
    flags = _flags(for_hydra(arguments))
    job = Job(_configs(command, flags), tuple(flags.overrides))
    return _job(job.configs, job.overrides, Path(job.config["output_dir"]).expanduser(), False)


def _flags(arguments: Sequence[str]) -> Namespace:
    """Hydra's flags, which it has no public way to read."""
    parser = ArgumentParser(add_help=False)
    parser.add_argument("overrides", nargs="*")
    for names in ("--multirun -m", "--run -r", "--resolve"):
        parser.add_argument(*names.split(), action="store_true")
    for names in ("--config-path -cp", "--config-name -cn", "--config-dir -cd"):
        parser.add_argument(*names.split())
    parser.add_argument("--cfg", "-c", nargs="?", const="job", choices=("job", "hydra", "all"))
    parser.add_argument("--package", "-p")
    parser.add_argument(*_INFORMATION, dest="information", nargs="?", const="")
    flags, unknown = parser.parse_known_args(arguments)
    if unknown:
        known = ["--multirun", "--config-dir", "--config-name", "--config-path", "--help", "--cfg"]
        raise InputError(
            f"cannot use {unknown[0]}: a setting is key=value, with no dashes and no spaces"
            + suggestion(unknown[0], known, 0.8)
        )
    if (flags.resolve or flags.package) and not flags.cfg and flags.information is None:
        raise InputError("--resolve and --package go with --cfg job, which prints the settings")
    return flags


def _print_config(tree: DictConfig, own: DictConfig, flags: Namespace) -> None:
    """For --cfg. Hydra would read the user's files by its own rules, and not as a run does."""
    of_hydra = OmegaConf.create({"hydra": own})
    shown = {"job": [tree], "hydra": [of_hydra], "all": [of_hydra, tree]}[flags.cfg]
    package = (flags.package or "").removeprefix("_global_")
    selected = OmegaConf.select(OmegaConf.merge(*shown), package)
    if not OmegaConf.is_config(selected):
        raise InputError(f"--package takes a group of settings, such as system, not {package}")
    print(OmegaConf.to_yaml(selected, resolve=flags.resolve), end="")


def _configs(command: str, flags: Namespace) -> Configs:
    main, extra = (
        _folder("--config-path", flags.config_path),
        _folder("--config-dir", flags.config_dir),
    )
    name = flags.config_name
    if main and not name and (main / "config.yaml").is_file():
        name = "config"
    configs = Configs(command, name, main, [extra] if extra else [])
    # Only a user's own main file, or an override, can have set `hydra.searchpath`.
    paths = [line for line in flags.overrides if "hydra.searchpath=" in line]
    if paths or main or name:
        configs = configs.changed(list(configs.compose(paths).hydra.searchpath))
    # A user's class may lie in the working folder, or beside or in its config folder.
    beside = [place for own in (main, extra) if own for place in (own, own.parent)]
    configs.code_folders = [Path.cwd(), *beside]
    return configs


def _folder(flag: str, given: str | None) -> Path | None:
    if given is None:
        return None
    folder = Path(given).expanduser().resolve()
    if not folder.is_dir():
        raise InputError(f"{flag}: there is no folder {folder}")
    return folder


def _pinned_folder(tree: DictConfig, arguments: Sequence[str]) -> list[str]:
    """An override that gives every process of the run the same output_dir, if it takes one."""
    written = OmegaConf.to_container(tree).get("output_dir")  # type: ignore[union-attr]
    if not isinstance(written, str | int | float) or written == "":
        raise InputError(f"output_dir must be a folder's path, not {written!r}")
    folder = written = str(written)
    if "${now:" in written and written.count("${") == written.count("${now:"):
        folder = str(tree.output_dir)
        if job := signals.slurm_job():
            # A requeued job must find the folder that it began, whatever the time is now.
            suffix = f"_job{job}_{digest(arguments)[:6]}"
            begun = sorted(Path(folder).expanduser().parent.glob(f"*{suffix}"))
            restarted = os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
            folder = str(begun[-1]) if begun and restarted else folder + suffix
    folder = os.path.expanduser(folder)  # noqa: PTH111 (Path would rewrite interpolations)
    return [] if folder == written else [f"output_dir={quoted(folder)}"]


def _check_jobs(
    runner: Hydra, configs: Configs, overrides: list[str], prepare: Prepare
) -> tuple[Path, DictConfig]:
    """Refuse a multirun if any of its jobs would be refused. Returns its folder and sweeper."""
    loader = runner.config_loader
    master = loader.load_configuration(configs.name, overrides, RunMode.MULTIRUN)
    sweeper = master.hydra.sweeper
    if searches(sweeper) and configs.command != "train":
        raise InputError("only training gives this sweeper a number: list the values to evaluate")
    # A search makes up its jobs as it goes.
    if not searches(sweeper):
        lines = [f"{key}={value}" for key, value in (sweeper.params or {}).items()]
        parser = OverridesParser.create(config_loader=loader)
        swept = parser.parse_overrides([*lines, *_as_written(master.hydra.overrides.task)])
        for number, own in enumerate(_combinations(swept)):
            configs.compose(own)
            composed = loader.load_sweep_config(master, list(own))
            with open_dict(composed):
                composed.hydra.job.id = composed.hydra.job.num = number
            folder = Path(str(composed.hydra.sweep.dir), str(composed.hydra.sweep.subdir))
            HydraConfig.instance().set_config(composed)
            try:
                with configs.naming_options():
                    prepare(_job(configs, own, folder, multirun=True))
            except InputError as error:
                differing = [line for line in own if line not in overrides]
                raise InputError(f"job {number} ({' '.join(differing)}): {error}") from None
            finally:
                HydraConfig.instance().cfg = None
    root = Path(str(master.hydra.sweep.dir))
    check_writable(root)
    return root, sweeper


def _combinations(overrides: Sequence[Override]) -> Iterator[tuple[str, ...]]:
    """The overrides of each job, in the order of Hydra's basic sweeper."""
    choices = {}
    for override in overrides:
        key = override.get_key_element()
        if not override.is_sweep_override():
            choices[key] = [f"{key}={override.get_value_element_as_str()}"]
        elif override.is_discrete_sweep():
            choices[key] = [f"{key}={value}" for value in override.sweep_string_iterator()]
        else:
            raise InputError(f"{override.input_line} needs another sweeper: list its values")
    return itertools.product(*choices.values())


def _run_job(configs: Configs, prepare: Prepare, composed: DictConfig) -> InputError | float | None:
    """A refusal is returned, since launchers report an error by its traceback, or lose it."""
    state = HydraConfig.get()
    multirun = state.mode == RunMode.MULTIRUN
    searching = multirun and searches(state.sweeper)
    try:
        folder = Path(state.runtime.output_dir if multirun else str(composed.output_dir))
        # A launcher may have started this in another process.
        with plain_output(), configs.naming_options():
            score = prepare(_job(configs, _as_written(state.overrides.task), folder, multirun))()
    except Exception as error:
        # A sweeper that searches would take a returned refusal for a number.
        if searching:
            raise as_input_error(error) from None
        return as_input_error(error)
    return signed_for(state.sweeper, score) if searching and score is not None else score


def _as_written(overrides: object) -> list[str]:
    """Reading Hydra's list item by item would resolve the interpolations in it."""
    return cast(list[str], OmegaConf.to_container(overrides, resolve=False))


def _job(configs: Configs, overrides: Sequence[str], folder: Path, multirun: bool) -> Job:
    sys.path.extend(str(path) for path in configs.code_folders if str(path) not in sys.path)
    job = Job(configs, tuple(overrides), folder, multirun)
    # The jobs of a multirun are drawn as one curve, so those not yet begun follow the others.
    others = [path.parent for path in folder.parent.glob("*/config.yaml")] if multirun else []
    begun = min(map(begun_in, [folder, *others]))
    if begun != FORMAT:
        job = replace(job, configs=configs.changed(format=begun))
        try:
            job.configs.resolve(overrides)
        except InputError as error:
            raise InputError(
                f"output_dir {folder} holds a different run, of an earlier release ({error}): "
                "choose another output_dir"
            ) from None
    require_integer("threads", job.config["threads"])
    torch.set_num_threads(job.config["threads"])
    return job


@contextmanager
def _hydra(configs: Configs) -> Iterator[Hydra]:
    """`hydra.main` would catch every error, print a traceback and exit with 1."""
    try:
        yield Hydra.create_main_hydra2(configs.command, configs.search_path)
    finally:
        GlobalHydra.instance().clear()


@contextmanager
def _as_argv(arguments: Sequence[str]) -> Iterator[None]:
    original = sys.argv
    sys.argv = [original[0], *arguments]
    try:
        yield
    finally:
        sys.argv = original
