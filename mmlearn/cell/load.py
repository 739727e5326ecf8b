"""Saying what load a scenario's traffic really offers, before anything runs."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from mmlearn.cell.arrivals import Arrivals, arrivals_of, budget_slots
from mmlearn.cell.scenario import Scenario
from mmlearn.cell.traffic.base import Traffic
from mmlearn.core.errors import InputError

# More drops than this would say no more about the load.
_MOST_DROPS = 1000
# If more than this share of the packets comes after the drop's end, their unit may be wrong.
_DOUBTFUL = 0.9


def offered_load(
    scenario: Scenario, split: str, numbers: Sequence[int]
) -> tuple[list[str], list[str]]:
    """Notes on the load in these drops, and warnings. They are refused if no packet would count."""
    if not (loads := _loads(scenario, split, numbers)):
        return [], []
    for load in loads.values():
        load.require_packets()
    notes = [note for load in loads.values() for note in load.notes()]
    if loads.keys() != {""} and not scenario.names_objective:
        notes.append(
            f"The objective is the first class's, {scenario.objective}. objective= changes it."
        )
    return notes, [warning for load in loads.values() for warning in load.warnings()]


def unmeasurable(scenario: Scenario, numbers: Sequence[int]) -> dict[str, str]:
    """The metrics for which these test drops have too few packets, each with the reason."""
    loads = _loads(scenario, "test", numbers).values()
    return {name: reason for load in loads for name, reason in load.unmeasurable().items()}


def _loads(scenario: Scenario, split: str, numbers: Sequence[int]) -> dict[str, "_Load"]:
    """Of each class of users, by its name."""
    if not (scenario.has_queues and numbers):
        return {}
    source, traffic = scenario.source, scenario.traffic
    classes = traffic.classes_among(source.system.users)
    loads = {name: _Load(scenario, name, own, users) for name, (own, users) in classes.items()}
    for key in source.drop_keys(numbers[:_MOST_DROPS], split)[:_MOST_DROPS]:
        arrivals = arrivals_of(traffic, source.system, scenario.played_slots, key)
        for load in loads.values():
            load.add(arrivals)
    return loads


class _Load:
    """What one class of users is offered, summed over some drops. Full buffers have no packets."""

    def __init__(self, scenario: Scenario, name: str, traffic: Traffic, users: range) -> None:
        self._scenario, self._name, self._traffic, self._users = scenario, name, traffic, users
        self._of_class = f" of {name}" if name else ""
        system = scenario.source.system
        self._seconds = scenario.played_slots * system.slot_us / 1e6
        self._budget = int(budget_slots(traffic, system)[0])
        # Numbers of drops, of users and of packets.
        self._drops = self._drops_in_step = 0
        self._queued = self._idle = 0
        self._packets = self._counted = self._too_late = 0
        # The gaps between the packets that each user lists, and their sum in seconds.
        self._gaps, self._span = 0, 0.0
        self._bits, self._earliest = 0.0, math.inf

    def add(self, arrivals: Arrivals) -> None:
        scenario, users = self._scenario, np.array(self._users)
        users = users[~arrivals.endless[users]]
        own = np.isin(arrivals.users, users)
        slots, bits = arrivals.slots[own], arrivals.bits[own]
        counts = np.bincount(arrivals.users, minlength=len(arrivals.endless))[users]
        last = scenario.played_slots - max(self._budget, 1)
        counted = int(((slots >= scenario.counted_slots.start) & (slots <= last)).sum())
        self._drops += 1
        self._drops_in_step += _in_step(arrivals, users[counts > 2]) and self._bursts(slots, bits)
        self._queued += len(users)
        self._idle += (counts == 0).sum()
        self._packets += len(slots)
        self._counted += counted
        self._bits += bits.sum()
        self._too_late += arrivals.too_late[users].sum()
        gaps = counts + arrivals.too_late[users] - 1
        self._gaps += gaps[gaps > 0].sum()
        self._span += (arrivals.latest - arrivals.earliest)[users][gaps > 0].sum()
        self._earliest = arrivals.earliest[users].min(initial=self._earliest)

    def require_packets(self) -> None:
        """Refuse drops with no packet, or with too few for the objective or a constraint."""
        if not self._counted and self._traffic.declared_metrics():
            self._refuse_no_packets()
        for name, reason in self.unmeasurable().items():
            if name in (self._scenario.objective, *self._scenario.constraints):
                raise InputError(f"{name} cannot be the objective or have a limit here: {reason}")

    def unmeasurable(self) -> dict[str, str]:
        # A user who is idle for a whole drop is no part of any metric of packets.
        each = self._counted / max(self._queued - self._idle, 1)
        prefix = f"{self._name}_" if self._name else ""
        return {
            prefix + metric.name: f"it needs {needed} packets from each user, and a drop counts "
            f"{math.floor(10 * each) / 10:g}. Raise slots"
            for metric in self._traffic.declared_metrics()
            if each < (needed := metric.packets_needed_a_user)
        }

    def _refuse_no_packets(self) -> None:
        if self._too_late and not self._packets:
            raise InputError(
                f"every time that {type(self._traffic).__name__}.arrivals lists is past the drop's "
                f"{self._seconds:g} s, the first at {self._earliest:g}: times must be in seconds, "
                "counted from the start of the drop"
            )
        raise InputError(
            f"the drops have no packet{self._of_class} that arrives in the "
            f"{len(self._scenario.counted_slots)} counted slots"
            + (f" and {self._budget} slots before the end" if self._budget else "")
            + ": raise slots, or the traffic"
        )

    def notes(self) -> list[str]:
        drops, users, queued, facts = self._drops, len(self._users), self._queued, []
        if queued:
            facts.append(
                f"{self._bits / queued / self._seconds / 1e6:.3g} Mbit/s for each user, in "
                f"{self._packets / queued / self._seconds:.3g} packets a second; "
                f"{self._idle / drops:.3g} of {users} users in a drop had none"
            )
        if full := users - queued / drops:
            facts.append(f"{full:.3g} users have full buffers")
        return [f"Offered load{self._of_class}: {'; '.join(facts)}."]

    def warnings(self) -> list[str]:
        warnings, kind = [], type(self._traffic).__name__
        share = self._too_late / max(self._too_late + self._packets, 1)
        # A long capture also runs past the drop, but its packets are not further apart than that.
        if share > _DOUBTFUL and self._span > 2 * self._seconds * self._gaps:
            warnings.append(
                f"{share:.1%} of the packets that {kind} lists come after a drop's "
                f"{self._seconds:g} s, and they are {self._span / self._gaps:.3g} s apart. Its "
                "times must be in seconds, from the start of the drop."
            )
        if self._drops_in_step == self._drops:
            warnings.append(
                f"{kind}.arrivals gives most users the same times, so they all burst at once. If "
                "it replays one capture, start each user at a place of its own, drawn from `rng`."
            )
        return warnings

    def _bursts(self, slots: np.ndarray, bits: np.ndarray) -> bool:
        """Whether these packets come in bursts, which one slot could not carry."""
        system = self._scenario.source.system
        in_busiest_slot = np.bincount(np.unique(slots, return_inverse=True)[1], bits).max()
        in_a_slot = system.scheduled * system.symbols_a_slot * math.log2(1 + system.snr)
        return bool(in_busiest_slot > max(in_a_slot, 2 * bits.sum() / self._scenario.played_slots))


def _in_step(arrivals: Arrivals, users: np.ndarray) -> bool:
    """Whether most of these users get their packets in the very same slots."""
    by_user = np.split(
        arrivals.slots, np.searchsorted(arrivals.users, range(1, len(arrivals.endless)))
    )
    patterns = Counter(by_user[user].tobytes() for user in users)
    return max(patterns.values(), default=0) > max(1, len(users) / 2)
