"""`+networks.NAME=[checkpoints]`: a row for each of the user's trained networks."""

from collections.abc import Collection

from mmlearn.cli.build import Builder, network_settings
from mmlearn.cli.job import Job
from mmlearn.cli.policies import policy_class
from mmlearn.core.errors import InputError
from mmlearn.evaluation.seeds import Seeds


def networks(job: Job, builder: Builder, taken: Collection[str]) -> dict[str, Seeds]:
    """taken: the names of the run's other rows."""
    rows = {}
    for name, given in job.config["networks"].items():
        key, paths = f"networks.{name}", given if isinstance(given, list) else [given]
        if not paths or not all(isinstance(path, str) for path in paths):
            raise InputError(f"{key} must be a checkpoint, or a list such as [a.ckpt,b.ckpt]")
        if name in taken:
            raise InputError(f"{key}: a scheduler already has this name, so choose another")
        pointer = job.option("scheduler", "pointer") | network_settings(job)
        try:
            nodes = [pointer | {"checkpoint": p, "policy": policy_class(job, p)} for p in paths]
            rows[str(name)] = Seeds([builder.instantiate(key, node) for node in nodes])
        except InputError as error:
            reason = str(error).removeprefix("scheduler.checkpoint").lstrip(": ")
            raise InputError(f"{key}: {reason}") from None
    return rows
