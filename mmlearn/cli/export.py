"""The export command."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch

from mmlearn.cli.app import user_errors
from mmlearn.cli.launch import job_of
from mmlearn.cli.policies import policy_class
from mmlearn.core.errors import InputError
from mmlearn.core.storage import atomic_write
from mmlearn.core.system import System
from mmlearn.policy.export import export_pointer
from mmlearn.policy.schedulers import Pointer


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="mmlearn-export",
        description="Write the pointer as a torch.export program for one operating point. It maps "
        "float32 [drops, users, rf_chains, 2] to int64 [drops, scheduled].",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("output", type=Path, help="the .pt2 file to write")
    parser.add_argument("--checkpoint", help="in place of the shipped one")
    parser.add_argument("--config-dir", help="where the policy file of your own network is")
    parser.add_argument("--users", type=int, default=System.users, help="K")
    parser.add_argument("--rf-chains", type=int, default=System.rf_chains, help="N")
    parser.add_argument("--scheduled", type=int, default=System.scheduled, help="S")
    parser.add_argument("--bits", type=float, default=System.bits, help="or inf")
    parser.add_argument("--snr-db", type=float, default=System.snr_db, help="the SNR")
    options = parser.parse_args(arguments)
    with user_errors():
        if options.output.exists():
            raise InputError(f"{options.output} exists already")
        system = System(
            antennas=options.rf_chains,
            rf_chains=options.rf_chains,
            users=options.users,
            scheduled=options.scheduled,
            bits=int(options.bits) if float(options.bits).is_integer() else options.bits,
            snr_db=options.snr_db,
        )
        policy = None
        if options.checkpoint:
            job = job_of(
                "train", ["--config-dir", options.config_dir] if options.config_dir else []
            )
            policy = policy_class(job, options.checkpoint)
        program = export_pointer(Pointer(options.checkpoint, policy=policy), system)
        with atomic_write(options.output) as file:
            torch.export.save(program, file)
        print(f"Wrote {options.output}")
