"""From a command line to checked jobs. One job is run at once, and several by Hydra's launcher."""

import itertools
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.utils import env_override
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from mmlearn.cli.app import config_folder, plain_output, user_errors
from mmlearn.cli.arguments import parse, quoted, read_command_line
from mmlearn.cli.configs import Configs
from mmlearn.cli.job import Job
from mmlearn.cli.search import begin_search, searches, signed_for
from mmlearn.cli.user_files import searching
from mmlearn.core.errors import InputError, require_integer
from mmlearn.runs import signals
from mmlearn.runs.folder import FORMAT, begun_in, check_writable, locked
from mmlearn.runs.inputs import digest

# Checks a job and writes nothing. What it returns does the work, and may give a score to maximise.
Prepare = Callable[[Job], Callable[[], float | None]]


def launch(command: str, prepare: Prepare, arguments: Sequence[str] | None) -> None:
    """Run a command once, or for each job of a multirun once all have been checked."""
    arguments = sys.argv[1:] if arguments is None else arguments
    with user_errors(), signals.raising():
        line = read_command_line(arguments)
        configs = _configs(command, line)
        composed = configs.compose(line.overrides)
        if line.information:
            shown = configs.for_hydra(line.overrides)
            return _hand_to_hydra(configs, print, [*shown, *line.information])
        # Lightning hands this key on to the ranks that it starts, with the value that it has.
        if composed.hydra.run.dir != ".":
            raise InputError("hydra.run.dir is not where the results go: set output_dir")
        overrides = [*line.overrides, *_pinned_folder(composed, arguments)]
        if line.multirun or composed.hydra.mode == RunMode.MULTIRUN:
            return _multirun(configs, overrides, prepare)
        if swept := [each for each in overrides if parse(each).is_sweep_override()]:
            raise InputError(
                f"{swept[0]} has several values: add --multirun to run each, or write a list as "
                "[a,b] and text in quotes of its own"
            )
        with _as_current(composed), configs.naming_options():
            prepare(_job(configs, overrides))()


def job_of(command: str, arguments: Sequence[str]) -> Job:
    """The job that these arguments describe, to look at and not to run."""
    line = read_command_line(arguments)
    return _job(_configs(command, line), line.overrides)


def _configs(command: str, line: Namespace) -> Configs:
    main, more = (
        _folder("--config-path", line.config_path),
        _folder("--config-dir", line.config_dir),
    )
    name = line.config_name
    if main and not name and (main / "config.yaml").is_file():
        name = "config"
    configs = Configs(command, [folder for folder in (main, more) if folder], name)
    # Only a user's own main file, or an override, can have set `hydra.searchpath`.
    paths = [each for each in line.overrides if "hydra.searchpath=" in each]
    if (paths or main or name) and (further := configs.compose(paths).hydra.searchpath):
        return Configs(command, [*configs.places, *further], name)
    return configs


def _folder(flag: str, given: str | None) -> Path | None:
    if given is None:
        return None
    folder = Path(given).expanduser().resolve()
    if not folder.is_dir():
        raise InputError(f"{flag}: there is no folder {folder}")
    return folder


def _pinned_folder(composed: DictConfig, arguments: Sequence[str]) -> list[str]:
    """An override that gives every process of the run the same output_dir, if it takes one."""
    tree = OmegaConf.masked_copy(composed, ["output_dir"])
    written = _as_written(tree).get("output_dir")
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


def _job(configs: Configs, overrides: Sequence[str], of_multirun: Path | None = None) -> Job:
    """of_multirun: the job's folder, if it is one of several. Otherwise that is output_dir."""
    # A user's class may lie in the working folder, or beside or in a config folder.
    folders = [place for place in configs.places if isinstance(place, Path)]
    code = [Path.cwd(), *(path for folder in folders for path in (folder, folder.parent))]
    sys.path.extend(str(path) for path in code if str(path) not in sys.path)
    job = Job(configs, tuple(overrides), multirun=of_multirun is not None)
    job = replace(job, folder=of_multirun or Path(job.config["output_dir"]).expanduser())
    require_integer("threads", job.config["threads"])
    torch.set_num_threads(job.config["threads"])
    return job if begun_in(job.folder) == FORMAT else job.as_saved()


def _multirun(configs: Configs, overrides: list[str], prepare: Prepare) -> None:
    overrides = [f"hydra.job.name={configs.command}", *overrides, "hydra.mode=MULTIRUN"]
    master = configs.loader.load_configuration(configs.name, overrides, RunMode.MULTIRUN)
    sweeper, root = master.hydra.sweeper, Path(str(master.hydra.sweep.dir))
    # A search makes up its jobs as it goes, so they cannot be checked beforehand.
    if not searches(sweeper):
        _check_jobs(configs, master, prepare)
    elif configs.command != "train":
        raise InputError("only training gives this sweeper a number: list the values to evaluate")
    check_writable(root)
    with locked(root):
        overrides += begin_search(sweeper, root)
        _hand_to_hydra(configs, partial(_run_job, configs, prepare), overrides)


def _check_jobs(configs: Configs, master: DictConfig, prepare: Prepare) -> None:
    """Refuse a multirun if any of its jobs would be refused."""
    lines = [f"{key}={value}" for key, value in (master.hydra.sweeper.params or {}).items()]
    lines += _as_written(master.hydra.overrides.task)
    swept = OverridesParser.create(config_loader=configs.loader).parse_overrides(lines)
    for number, own in enumerate(_combinations(swept)):
        # This names a wrong choice more clearly than the next line would.
        configs.compose(own)
        composed = configs.loader.load_sweep_config(master, list(own))
        with open_dict(composed):
            composed.hydra.job.id = composed.hydra.job.num = number
        folder = Path(str(composed.hydra.sweep.dir), str(composed.hydra.sweep.subdir))
        try:
            with _as_current(composed), configs.naming_options():
                prepare(_job(configs, own, folder))
        except InputError as error:
            differing = [line for line in own if line not in lines]
            raise InputError(f"job {number} ({' '.join(differing)}): {error}") from None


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


def _run_job(configs: Configs, prepare: Prepare, composed: DictConfig) -> float | None:
    """One job of a multirun. A launcher may have started it in another process."""
    state = HydraConfig.get()
    with plain_output(), configs.naming_options():
        job = _job(configs, _as_written(state.overrides.task), Path(state.runtime.output_dir))
        score = prepare(job)()
    if score is not None and searches(state.sweeper):
        return signed_for(state.sweeper, score)
    return score


def _hand_to_hydra(configs: Configs, task: Callable[..., Any], arguments: Sequence[str]) -> None:
    """`hydra.main` is the only public way to a multirun or to --help, and it reads `sys.argv`."""
    main = hydra.main(str(config_folder()), configs.name, version_base="1.3")(task)
    typed, sys.argv = sys.argv, [sys.argv[0], *arguments]
    try:
        # Without this variable, Hydra would catch every error and print its traceback.
        with searching(configs.places), env_override({"HYDRA_FULL_ERROR": "1"}):
            main()
    finally:
        sys.argv = typed


@contextmanager
def _as_current(composed: DictConfig) -> Iterator[None]:
    """Let a setting refer to Hydra's own, as `${hydra:runtime.cwd}` does."""
    HydraConfig.instance().set_config(composed)
    try:
        yield
    finally:
        HydraConfig.instance().cfg = None


def _as_written(config: object) -> Any:
    """Reading a config item by item would resolve the interpolations in it."""
    return OmegaConf.to_container(config, resolve=False)
