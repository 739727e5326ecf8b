"""How many processes this job has the cores and the memory for."""

import os

import loky

from mmlearn.core.memory import memory_in_use, memory_limit

# A worker takes 0.3 GB before its first drop, and about as much for the tuning drops that it keeps.
_BYTES_A_WORKER = 0.7e9


def available_cores() -> int:
    """The least of the machine's cores, this process's affinity, a container's cap and Slurm's."""
    cores = loky.cpu_count()
    granted = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    return min(cores, int(granted)) if granted.isdigit() and int(granted) else cores


def affordable_workers(threads: int, task_bytes: float) -> int:
    """For workers of this many threads, each of whose tasks takes this much at its peak.

    Each may also need a copy of what this process holds.
    """
    held = memory_in_use()
    by_memory = (memory_limit() - held) / (max(_BYTES_A_WORKER, 2 * held) + task_bytes)
    return max(1, int(min(available_cores() // threads, by_memory)))
