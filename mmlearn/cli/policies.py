"""Finding the class of a checkpoint's network among the policy files on the config path.

A checkpoint only names its class. What is imported is what the user's own YAML files point to.
"""

from pathlib import Path

from mmlearn.cli.app import Config
from mmlearn.cli.job import Job
from mmlearn.cli.keys import target_of
from mmlearn.core.errors import InputError
from mmlearn.policy.base import Policy
from mmlearn.policy.checkpoint import policy_name, read_checkpoint
from mmlearn.policy.networks import BUILT_IN


def class_of(key: str, node: Config) -> type[Policy]:
    kind = target_of(key, node)
    if not (isinstance(kind, type) and issubclass(kind, Policy)):
        raise InputError(f"{key}: _target_ {node['_target_']} is not a subclass of mmlearn.Policy")
    return kind


def policy_class(job: Job, checkpoint: str | Path) -> type[Policy] | None:
    """The class to load `checkpoint` with, or None if it is built in."""
    name = read_checkpoint(checkpoint, "scheduler.checkpoint")["architecture"]["name"]
    if name in map(policy_name, BUILT_IN):
        return None
    found: dict[type[Policy], str] = {}
    faults = []
    for option in job.options("policy"):
        try:
            kind = class_of(f"policy/{option}.yaml", job.option("policy", option))
        except InputError as fault:  # Another network's broken file must not stop this one.
            faults.append(f" ({fault})")
            continue
        if policy_name(kind) == name:
            found[kind] = f"policy/{option}.yaml"
    held = f"scheduler.checkpoint: {checkpoint} holds the network {name}"
    if not found:
        raise InputError(
            f"{held}, which no policy/*.yaml has as its _target_: add --config-dir with the folder "
            f"that it was trained with{''.join(faults)}"
        )
    if len(found) > 1:
        raise InputError(
            f"{held}, and {' and '.join(found.values())} have different classes of that name: "
            "leave only one on the config path"
        )
    return next(iter(found))
