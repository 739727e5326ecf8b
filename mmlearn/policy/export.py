"""A network as a `torch.export` program, which runs without mmlearn."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor, nn

from mmlearn.channels.source import on_all_beams
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError, InputWarning, require_choice
from mmlearn.core.fields import FIELDS
from mmlearn.core.parts import overrides
from mmlearn.core.system import System
from mmlearn.policy.base import Policy
from mmlearn.policy.decoding import act, decode
from mmlearn.policy.inputs import CELL_FIELDS, HINTS, ZERO_IF_ABSENT, PolicyInputs, policy_inputs
from mmlearn.policy.networks.over_time import UserNetwork
from mmlearn.policy.pointer_search import PointerSearch
from mmlearn.policy.schedulers import Pointer
from mmlearn.policy.shipped import OVER_TIME, is_shipped, shipped_over_time
from mmlearn.scheduling.priorities import remember_mean_throughput

_MEAN_THROUGHPUT = "mean_throughput"


class _FixedSystem(nn.Module):
    def __init__(self, policy: Policy, system: System) -> None:
        super().__init__()
        self.policy = policy
        self._system = system
        self._nothing = Drops(seeds=torch.arange(0))

    def forward(self, channel: Tensor) -> Tensor:
        system = self._system
        ones = torch.ones_like(channel[:, :, 0, 0])
        hints = torch.stack([ones * 0] * HINTS, -1)
        users = torch.arange(system.users).expand_as(ones)
        received = torch.view_as_complex(channel * system.snr**0.5)
        inputs = PolicyInputs(received, ones, hints, users, system, self._nothing)
        return decode(self.policy, inputs).users[:, 0]


class _OneSlotOfACell(nn.Module):
    def __init__(self, policy: Policy, system: System) -> None:
        super().__init__()
        self.policy = policy
        self._system = system

    def forward(self, channel: Tensor, fields: dict[str, Tensor]) -> dict[str, Tensor]:
        built_in = {name: values for name, values in fields.items() if name in FIELDS}
        known = Drops(channel=torch.view_as_complex(channel)).replace(**built_in)
        for name in fields.keys() - built_in.keys():
            known = known.with_field(name, fields[name])
        # A program has no memory, so its caller keeps the average.
        remember_mean_throughput(known, fields[_MEAN_THROUGHPUT])
        inputs = policy_inputs(known, self._system, "perfect", self.policy.needs)
        decision = act(self.policy, inputs._replace(backend="torch"))
        return {"users": decision.users, **decision.outputs}


def export_pointer(
    pointer: Pointer, system: System, fields: Sequence[str] | None = None
) -> torch.export.ExportedProgram:
    """A program from float32 [drops, K, N, 2] (`torch.view_as_real` of the channel) to users.

    The number of drops is free. All else is as in `system`, the receiver and the quantiser too.

    fields: for a `UserNetwork`, the fields that its cell has, such as `known.held_fields`. Its
        program takes a second argument, a dict with float32 [drops, K] for each of those that it
        reads, and for `mean_throughput`. It returns a dict with `users`, and any `power_db`.
    """
    kind = type(pointer)
    changed = (getattr(kind, name) is not getattr(Pointer, name) for name in ("schedule", "decide"))
    if isinstance(pointer, PointerSearch) or any(changed):
        raise InputError(
            f"an export decodes the network once, and would leave out what {kind.__name__} adds: "
            "export an mmlearn.Pointer"
        )
    loaded = pointer.loaded_for(system.receiver)
    if isinstance(loaded.policy, UserNetwork):
        if pointer.checkpoint == OVER_TIME and is_shipped(OVER_TIME):
            pointer = Pointer(shipped_over_time("backlog" in (fields or ())))
        return _exported_over_time(cast(UserNetwork, pointer.network), system, fields)
    if loaded.csi != "perfect" or loaded.policy.needs:
        raise InputError(
            "only a UserNetwork exports, or a network that reads the channel alone with csi=perfect"
        )
    network = copy.deepcopy(pointer.shortlisting_network(system.receiver)).to("cpu", torch.float32)
    example = torch.ones(2, system.users, system.rf_chains, 2)
    if system.subcarriers > 1:
        message = "the export takes each subcarrier to be alone, and knows nothing of the band"
        warnings.warn(message, InputWarning, stacklevel=2)
        system = replace(system, subcarriers=1)
    if reason := pointer.obstacle(Drops(channel=torch.view_as_complex(example)), system):
        raise InputError(f"the pointer cannot be exported: {reason}")
    if pointer.revisions_in(system):
        message = "the export leaves the revisions out, and gives the users of revisions=0"
        warnings.warn(message, InputWarning, stacklevel=2)
    if overrides(network, "link_margins_db"):
        message = f"the export gives the users that {type(network).__name__} picks, but no margins"
        warnings.warn(message, InputWarning, stacklevel=2)
    return torch.export.export(
        _FixedSystem(network, system).requires_grad_(False).eval(),
        (example,),
        dynamic_shapes=({0: torch.export.Dim.DYNAMIC},),
    )


def fields_read_by(policy: Policy, fields: Sequence[str]) -> list[str]:
    """The keys of the dict that a network over time is given, in a cell with these fields."""
    further = getattr(policy, "further_fields", ())
    offered = (*CELL_FIELDS, "weights", "paths", *policy.needs, *further)
    read = sorted({*fields} & {*offered} - {"channel"})
    return [*read, _MEAN_THROUGHPUT]


def _exported_over_time(
    policy: UserNetwork, system: System, fields: Sequence[str] | None
) -> torch.export.ExportedProgram:
    if fields is None:
        raise InputError(
            "a network over time reads the fields of its cell, so name them: give `fields`, or "
            "--fields to the command, as in --fields backlog oldest_bits wait slots_left"
        )
    for name in fields:
        require_choice("a name in fields", name, [*FIELDS, *ZERO_IF_ABSENT, *policy.needs])
    if lacking := {*policy.needs} - {"channel", *fields}:
        raise InputError(f"{type(policy).__name__} needs the fields {', '.join(sorted(lacking))}")
    if system.subcarriers > 1:
        raise InputError("a network over time exports for one subcarrier only")
    if "chain_count" in fields:
        if "headroom_db" in policy.needs:
            raise InputError("a network that sets powers does not export with beams=follow")
        system = on_all_beams(system)
    network = copy.deepcopy(policy).to("cpu", torch.float32)
    if network.steers_the_link("age" in fields, is_tracked="channel_variance" in fields):
        message = (
            "the export leaves out the forecast and the link's margins, which this network adds in "
            "a cell with no tracker. With csi=pilots, name channel_variance among the fields"
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    network.makes_a_forecast = False
    channel = torch.ones(2, system.users, system.rf_chains, 2)
    example = {name: torch.ones(2, system.users) for name in fields_read_by(policy, fields)}
    any_drops = {0: torch.export.Dim.DYNAMIC}
    return torch.export.export(
        _OneSlotOfACell(network, system).requires_grad_(False).eval(),
        (channel, example),
        dynamic_shapes=(any_drops, dict.fromkeys(example, any_drops)),
    )
