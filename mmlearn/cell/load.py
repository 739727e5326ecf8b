"""Saying what load a scenario's traffic really offers, before anything runs."""

from collections.abc import Sequence

import numpy as np

from mmlearn.cell.queues import Queues
from mmlearn.cell.scenario import Scenario
from mmlearn.data.channels import DropKey

# If more than this share of the packets comes after the drop's end, their unit is in doubt.
_DOUBTFUL = 0.9


def offered_load(
    scenario: Scenario, split: str, numbers: Sequence[int]
) -> tuple[list[str], list[str]]:
    """Notes on the load in these drops, and warnings. A drop with no packet to count is refused."""
    if not (scenario.has_queues and numbers):
        return [], []
    source, traffic = scenario.source, scenario.traffic
    system, counted = source.system, range(scenario.settling_slots, scenario.slots)
    seconds = scenario.slots * system.slot_us / 1e6
    drops = []
    for number in numbers:
        queues = Queues(traffic, system, [DropKey(source.seed, split, number)], counted, 1)
        queues.require_packets()
        drops.append([x[0].numpy() for x in queues.offered_in_all()])
    packets, bits, too_late, endless = np.stack(drops, 1)

    notes = []
    for name, (_, users) in traffic.classes_among(system.users).items():
        queued = np.zeros(packets.shape, bool)
        queued[:, users] = endless[:, users] == 0
        facts = []
        if queued.any():
            facts.append(
                f"{bits[queued].mean() / seconds / 1e6:.3g} Mbit/s for each user, in "
                f"{packets[queued].mean() / seconds:.3g} packets a second; "
                f"{(packets[queued] == 0).sum() / len(drops):.3g} of {len(users)} users in a drop "
                "had none"
            )
        if full := endless[:, users].sum() / len(drops):
            facts.append(f"{full:.3g} users have full buffers")
        notes.append(f"Offered load{f' of {name}' if name else ''}: {'; '.join(facts)}.")
    if traffic.classes_among(system.users).keys() != {""} and not scenario.names_objective:
        notes.append(
            f"The objective is the first class's, {scenario.objective}. objective= changes it."
        )

    share = too_late.sum() / max(too_late.sum() + packets.sum(), 1)
    warning = (
        f"{share:.1%} of the packets that the traffic lists come after a drop's {seconds:g} s, and "
        "are left out. Its times must be in seconds, from the start of the drop."
    )
    return notes, [warning] if share > _DOUBTFUL else []
