"""The export command."""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import torch

from mmlearn.cli.app import user_errors
from mmlearn.cli.build import policy_class
from mmlearn.cli.launch import job_of
from mmlearn.core.errors import InputError
from mmlearn.core.storage import atomic_write
from mmlearn.core.system import System
from mmlearn.policy.checkpoint import read_checkpoint
from mmlearn.policy.export import export_pointer, fields_read_by
from mmlearn.policy.schedulers import Pointer

_SHOWN = ("users", "rf_chains", "scheduled", "bits", "snr_db", "receiver", "quantiser")


def main(arguments: Sequence[str] | None = None) -> None:
    options = _parser().parse_args(arguments)
    with user_errors():
        if options.output.suffix != ".pt2":
            raise InputError(
                f"{options.output} must end in .pt2: only a torch.export program can be written"
            )
        if options.output.exists():
            raise InputError(f"{options.output} exists already")
        policy, training = None, {}
        if options.checkpoint:
            job = job_of(
                "train", ["--config-dir", options.config_dir] if options.config_dir else []
            )
            policy = policy_class(job, options.checkpoint)
            training = read_checkpoint(options.checkpoint).get("training", {})
        system = _system(vars(options), _trained_system(training))
        pointer = Pointer(options.checkpoint, policy=policy, revisions=0)
        known = options.fields or training.get("fields")
        program = export_pointer(pointer, system, known)
        with atomic_write(options.output) as file:
            torch.export.save(program, file)
        print(f"Wrote {options.output} for", *(f"{key}={getattr(system, key)}" for key in _SHOWN))
        if not pointer.network.tuned_offsets():
            print("It leaves the revisions out, and gives the users of scheduler.revisions=0.")
        if known and pointer.network.tuned_offsets():
            print("Its fields are", ", ".join(fields_read_by(pointer.network, known)))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mmlearn-export",
        description="Write the pointer as a torch.export program for one operating point. It maps "
        "float32 [drops, users, rf_chains, 2] to int64 [drops, scheduled].",
    )
    parser.add_argument("output", type=Path, help="the .pt2 file to write")
    parser.add_argument("--checkpoint", help="in place of the shipped one")
    parser.add_argument("--config-dir", help="where the policy file of your own network is")
    parser.add_argument(
        "--fields",
        nargs="+",
        help="for a network over time, the fields of its cell; by default those of its training",
    )
    system = parser.add_argument_group(
        "the system", "By default, that which --checkpoint was trained on, or else the paper's."
    )
    system.add_argument("--users", type=int, help="K")
    system.add_argument("--rf-chains", type=int, help="N")
    system.add_argument("--scheduled", type=int, help="S")
    system.add_argument("--bits", type=float, help="of each ADC, or inf")
    system.add_argument("--snr-db", type=float, help="the SNR")
    system.add_argument("--receiver", help="zf, mmse or irc")
    system.add_argument("--quantiser", help="lloyd_max or uniform")
    return parser


def _trained_system(training: Mapping[str, Any]) -> dict[str, Any]:
    """Those fields of `System` that the checkpoint recorded."""
    config = training.get("config", {})
    # Older checkpoints have only the config, which has the receiver beside the system, and which
    # lacks the sizes that a channel file gave.
    return _of_system({**config, **config.get("system", {}), **training.get("system", {})})


def _system(options: Mapping[str, Any], trained: Mapping[str, Any]) -> System:
    given = _of_system(options)
    if "bits" in given and given["bits"].is_integer():
        given["bits"] = int(given["bits"])
    settings = {**asdict(System()), **trained, **given}
    if settings["antennas"] < settings["rf_chains"]:
        settings |= {"antennas": settings["rf_chains"], "rows": 1, "polarisations": 1}
    return System(**settings)


def _of_system(settings: Mapping[str, Any]) -> dict[str, Any]:
    names = [field.name for field in fields(System)]
    return {name: settings[name] for name in names if settings.get(name) is not None}
