"""Asking a kind of traffic for the packets of a drop, and checking what it answers."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from mmlearn.channels.base import DropKey, Stream
from mmlearn.core.errors import InputError, require_memory, require_number
from mmlearn.core.system import System

# A drop holds all its packets at once, at about 40 bytes each. An hour of the presets has fewer.
MOST_PACKETS, MOST_SLOTS = 50_000_000, 100_000_000
_BYTES_A_PACKET, _BYTES_A_COPY = 64, 48
# This many packets of one user show its rate well enough.
_ENOUGH_PACKETS = 10_000


class PacketSource(Protocol):
    """What the queues need of a `Traffic`, whose metrics in turn need the queues."""

    @property
    def budget_ms(self) -> float | None: ...

    def arrivals(
        self, user: int, seconds: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]: ...

    def classes_among(self, users: int) -> "Mapping[str, tuple[PacketSource, range]]": ...


class Arrivals(NamedTuple):
    """The packets of one drop, in the order of the users and of time. Each is [packets].

    endless: bool [K], the users with full buffers. They have no packets.
    too_late: [K], how many listed packets of each user come after the drop's end.
    earliest: [K], the first time that each user listed. latest: [K], the last. Both in seconds.
    """

    users: np.ndarray
    slots: np.ndarray
    bits: np.ndarray
    endless: np.ndarray
    too_late: np.ndarray
    earliest: np.ndarray
    latest: np.ndarray


def budget_slots(traffic: PacketSource, system: System) -> np.ndarray:
    """[K]: each user's budget in whole slots, and 0 for none."""
    budgets = np.zeros(system.users, np.int64)
    for own, users in traffic.classes_among(system.users).values():
        if own.budget_ms is not None:
            least = system.slot_us / 1e3
            require_number("traffic.budget_ms (at least one slot)", own.budget_ms, least)
            budgets[users] = math.floor(1e3 * own.budget_ms / system.slot_us + 1e-9)
    return budgets


def arrivals_of(traffic: PacketSource, system: System, slots: int, key: DropKey) -> Arrivals:
    rng, seconds = key.generator(Stream.TRAFFIC), slots * system.slot_us / 1e6
    answers = [
        _checked(own, own.arrivals(user, seconds, rng))
        for own, users in traffic.classes_among(system.users).values()
        for user in users
    ]
    times, bits = (np.concatenate(part) for part in zip(*answers, strict=True))
    users = np.repeat(np.arange(system.users), [len(own) for own, _ in answers])
    endless = np.bincount(users[bits == np.inf], minlength=system.users) > 0
    # A time that is meant to be a slot's start may round to just below it.
    when = np.floor(times * 1e6 / system.slot_us + 1e-6)
    order = np.lexsort((times, users))
    order = order[(when[order] < slots) & ~endless[users[order]]]
    too_late = np.bincount(users[when >= slots], minlength=system.users)
    whole_bits = np.ceil(bits[order] - 1e-6).clip(1)
    earliest = np.array([own.min(initial=np.inf) for own, _ in answers])
    latest = np.array([own.max(initial=0) for own, _ in answers])
    return Arrivals(users[order], when[order], whole_bits, endless, too_late, earliest, latest)


def require_room(
    traffic: PacketSource, system: System, slots: int, drops: int = 1, copies: int = 1
) -> float:
    """Refuse queues that would not fit, before any drop is drawn. Returns the bytes they take."""
    seconds = slots * system.slot_us / 1e6
    by_class = [
        (len(users), _expected_packets(own, users[0], seconds))
        for own, users in traffic.classes_among(system.users).values()
        if slots <= MOST_SLOTS
    ]
    expected = sum(users * packets for users, packets in by_class)
    if slots > MOST_SLOTS or expected > MOST_PACKETS:
        found = f" would hold about {expected:,.0f} packets, and" if expected else ""
        raise InputError(
            f"a drop of slots={slots}{found} is past the limit for queues, of {MOST_PACKETS:,} "
            f"packets and {MOST_SLOTS:,} slots: lower the traffic, or run more and shorter drops"
        )
    # Every user has as many places as the one with the most packets.
    places = drops * system.users * max(packets for _, packets in by_class)
    size = places * (_BYTES_A_PACKET + _BYTES_A_COPY * copies)
    require_memory(f"queueing the packets of {drops} drops of slots={slots} at once", size)
    return size


def _expected_packets(traffic: PacketSource, user: int, seconds: float) -> float:
    """About how many packets a user has, judged by the shortest opening that holds enough."""
    for opening in seconds * 10.0 ** np.arange(-10, 1):
        count = 0
        # Traffic need not work for a drop this short. The real drop reports any fault.
        with suppress(Exception):
            times = np.asarray(traffic.arrivals(user, opening, np.random.default_rng(0))[0], float)
            count = int((times < opening).sum())
            # A burst at the very start says nothing about the rate.
            if ((times >= opening / 2) & (times < opening)).sum() > _ENOUGH_PACKETS:
                return count * seconds / opening
    return count


def typical_bits(traffic: PacketSource) -> float:
    """The mean size of the packets in the shortest drop that has any. A full buffer gives 0."""
    for seconds in 10.0 ** np.arange(-6, 5):
        # Traffic need not work for a drop of this length. The real drop reports any fault.
        with suppress(Exception):
            _, bits = _checked(traffic, traffic.arrivals(0, seconds, np.random.default_rng(0)))
            if len(bits):
                return float(bits.mean()) if np.isfinite(bits).all() else 0
    return 0


def _checked(traffic: PacketSource, answer: object) -> tuple[np.ndarray, np.ndarray]:
    try:
        times, bits = (np.asarray(part, float) for part in answer)  # type: ignore[attr-defined]
        sound = times.ndim == 1 and times.shape == bits.shape
        sound = sound and bool(
            ((times >= 0) & (bits > 0) & ((bits < 1e15) | (bits == np.inf))).all()
        )
    except (TypeError, ValueError):
        sound = False
    if not sound:
        raise InputError(
            f"{type(traffic).__name__}.arrivals must return two lists of one length: the times in "
            "seconds, from 0 on, and the sizes in bits, above 0"
        )
    return times, bits
