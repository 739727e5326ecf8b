"""Deciding the subcarriers of a band one after another, so that no place goes to an empty queue."""

from collections.abc import Callable
from dataclasses import replace

import torch

from mmlearn.cell.scenario import Scenario
from mmlearn.core.decisions import Decision, at_chosen_powers, joined
from mmlearn.core.drops import FOLLOW, Drops
from mmlearn.core.errors import InputError
from mmlearn.core.system import System
from mmlearn.phy.rates import user_rates
from mmlearn.phy.tensors import scaled_users

# About the share of the AQNM rate that a 5G MCS carries, at the SINRs of the presets.
MCS_SHARE = 0.7
# More drops in a batch share the cost of each subcarrier's turn, but all their rows are in memory.
_MOST_TIMES_THE_ROWS = 8


def carried_share(scenario: Scenario) -> float:
    """About how much of a rate on the known channel will carry data."""
    return scenario.data_share * (MCS_SHARE if scenario.link.adapts else 1)


def bits_a_block(system: System, carried: float) -> float:
    """The data in one subcarrier's block at 1 bit/s/Hz. carried: the `carried_share`."""
    return carried * system.symbols_a_slot / system.subcarriers


def in_whole_drops(rows: int, system: System) -> int:
    """The most rows up to `rows` that split no drop's subcarriers, and at least one drop's."""
    return max(1, rows // system.subcarriers) * system.subcarriers


def rows_of_whole_drops(rows: int, system: System) -> int:
    """For a scheduler that takes `rows` at once, and now meets them a subcarrier at a time."""
    return in_whole_drops(rows * min(system.subcarriers, _MOST_TIMES_THE_ROWS), system)


def as_far_as_known(drops: Drops, system: System) -> System:
    """The system for a scheduler that counts the band. With `beams=follow`, one subcarrier of it.

    There a scheduler sees all M beams, of which the whole band then gets only N. Sparing the
    others' beams would spread the users over more beams than can be kept.
    """
    is_unknown = system.subcarriers > 1 and drops.combiner == FOLLOW
    return replace(system, subcarriers=1) if is_unknown else system


def require_whole_drops(scheduler: object, drops: Drops, system: System) -> None:
    if len(drops) % system.subcarriers:
        raise InputError(
            f"{type(scheduler).__name__} needs whole drops of system.subcarriers="
            f"{system.subcarriers} rows each, not {len(drops)} rows"
        )


def shares_queues(drops: Drops, system: System) -> bool:
    """Whether several subcarriers of these drops would otherwise serve the same data."""
    return system.subcarriers > 1 and "backlog" in drops and "channel" in drops


def subcarrier_by_subcarrier(
    decide: Callable[[Drops, System], Decision], drops: Drops, system: System, carried: float
) -> Decision:
    """`decide` on each subcarrier in turn, with what the earlier ones granted off the backlogs.

    A user whose whole backlog has been granted looks blocked. Each subcarrier has its own memory.
    carried: the `carried_share`.
    """
    band, narrow = system.subcarriers, replace(system, subcarriers=1)
    backlog, decisions = drops.backlog[::band], []
    for subcarrier in range(band):
        own = drops[subcarrier::band].with_memory(drops.memory.setdefault(subcarrier, {}))
        own = own.replace(backlog=backlog, channel=scaled_users(own.channel, backlog.sign()))
        decisions.append(decide(own, narrow))
        users = decisions[-1].users
        channel = at_chosen_powers(own, decisions[-1]).of_users("channel", users)
        rates = user_rates(channel, system.snr, system.distortion, system.receiver)
        # The cell would let a user with data send, even where it was chosen only to fill a place.
        has_data = backlog.gather(1, users.clamp_min(0)) > 0
        decisions[-1] = decisions[-1].replace(users=users.where(has_data, -1))
        granted = rates * bits_a_block(system, carried)
        backlog = backlog.scatter_add(1, users.clamp_min(0), -granted).clamp_min(0)
    return joined(decisions, lambda parts: torch.stack(parts, 1).flatten(0, 1))
