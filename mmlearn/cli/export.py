"""The export command."""

import argparse
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import torch

from mmlearn.cli.app import user_errors
from mmlearn.cli.launch import job_of
from mmlearn.cli.policies import policy_class
from mmlearn.core.errors import InputError, InputWarning
from mmlearn.core.storage import atomic_write
from mmlearn.core.system import System
from mmlearn.policy.checkpoint import read_checkpoint
from mmlearn.policy.export import export_pointer
from mmlearn.policy.schedulers import Pointer

# These have the paper's values unless they are given. The rest of the system is the checkpoint's.
_OPERATING_POINT = ("users", "rf_chains", "scheduled", "bits", "snr_db")


def main(arguments: Sequence[str] | None = None) -> None:
    options = _parser().parse_args(arguments)
    with user_errors():
        if options.output.suffix != ".pt2":
            raise InputError(
                f"{options.output} must end in .pt2: only a torch.export program can be written"
            )
        if options.output.exists():
            raise InputError(f"{options.output} exists already")
        policy, trained = None, {}
        if options.checkpoint:
            job = job_of(
                "train", ["--config-dir", options.config_dir] if options.config_dir else []
            )
            policy = policy_class(job, options.checkpoint)
            trained = _trained_system(options.checkpoint)
        system = _system(vars(options), trained)
        program = export_pointer(Pointer(options.checkpoint, policy=policy), system)
        with atomic_write(options.output) as file:
            torch.export.save(program, file)
        keys = (*_OPERATING_POINT, "receiver", "quantiser")
        print(f"Wrote {options.output} for", *(f"{key}={getattr(system, key)}" for key in keys))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mmlearn-export",
        description="Write the pointer as a torch.export program for one operating point. It maps "
        "float32 [drops, users, rf_chains, 2] to int64 [drops, scheduled].",
    )
    parser.add_argument("output", type=Path, help="the .pt2 file to write")
    parser.add_argument("--checkpoint", help="in place of the shipped one")
    parser.add_argument("--config-dir", help="where the policy file of your own network is")
    parser.add_argument("--users", type=int, help=f"K, by default {System.users}")
    parser.add_argument("--rf-chains", type=int, help=f"N, by default {System.rf_chains}")
    parser.add_argument("--scheduled", type=int, help=f"S, by default {System.scheduled}")
    parser.add_argument("--bits", type=float, help=f"or inf; by default {System.bits}")
    parser.add_argument("--snr-db", type=float, help=f"the SNR, by default {System.snr_db}")
    parser.add_argument("--receiver", help="zf or mmse; by default the checkpoint's")
    parser.add_argument("--quantiser", help="lloyd_max or uniform; by default the checkpoint's")
    return parser


def _trained_system(checkpoint: str) -> dict[str, Any]:
    """Those fields of `System` that the checkpoint recorded."""
    config = read_checkpoint(checkpoint).get("training", {}).get("config", {})
    # The training command keeps the receiver and the combiner beside the system, not in it.
    return _of_system({**config, **config.get("system", {})})


def _system(options: Mapping[str, Any], trained: Mapping[str, Any]) -> System:
    given = _of_system(options)
    if "bits" in given and given["bits"].is_integer():
        given["bits"] = int(given["bits"])
    usual = {key: getattr(System, key) for key in _OPERATING_POINT if key not in given}
    for key, value in usual.items():
        if trained.get(key, value) != value:
            message = (
                f"the checkpoint was trained with {key}={trained[key]}, and is exported with "
                f"{key}={value}: choose with --{key.replace('_', '-')}"
            )
            warnings.warn(message, InputWarning, stacklevel=1)
    settings = {**trained, **usual, **given}
    if settings.get("antennas", 0) < settings["rf_chains"]:
        settings |= {"antennas": settings["rf_chains"], "rows": 1, "polarisations": 1}
    return System(**settings)


def _of_system(settings: Mapping[str, Any]) -> dict[str, Any]:
    names = [field.name for field in fields(System)]
    return {name: settings[name] for name in names if settings.get(name) is not None}
