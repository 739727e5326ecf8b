"""How many processes this job has the cores and the memory for."""

import os

import loky

from mmlearn.core.memory import memory_in_use, memory_limit

# About what a worker takes before its first drop, and what its drops take at their usual sizes.
_BYTES_A_WORKER = 1.2e9


def available_cores() -> int:
    """The least of the machine's cores, this process's affinity, a container's cap and Slurm's."""
    cores = loky.cpu_count()
    granted = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    return min(cores, int(granted)) if granted.isdigit() and int(granted) else cores


def affordable_workers(threads: int = 1) -> int:
    """For workers of this many threads. Each may need a copy of what this process holds."""
    held = memory_in_use()
    by_memory = (memory_limit() - held) / max(_BYTES_A_WORKER, 2 * held)
    return max(1, int(min(available_cores() // threads, by_memory)))
