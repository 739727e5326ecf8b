"""From what the base station knows to what the policy reads, for each kind of CSI."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mmlearn.cell.scenario import Scenario
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError
from mmlearn.core.parts import is_built_in
from mmlearn.core.system import System
from mmlearn.csi.base import chain_responses
from mmlearn.phy.combiner import chains_to_beams
from mmlearn.phy.tensors import power, take_users

HINTS = 2
NEEDS = {
    "perfect": ("channel",),
    "aoa": ("directions", "path_shares", "chosen_beams", "mean_power"),
    "cqi": ("channel",),
    "noisy": ("channel", "error_variance"),
}
USES = ("weights", "beams")
# What the rules see of each user in a cell, each [drops, K].
CELL_FIELDS = (
    *("delivered", "throughput", "served_rate", "failures", "margin_db"),
    *("age", "staleness", "doppler", "mean_power"),
    *("backlog", "oldest_bits", "wait", "slots_left"),
)
# All that a policy gets where it exists.
OFFERED = (*CELL_FIELDS, "weights", "error_variance", "channel_variance", "chain_count", "paths")


class PolicyInputs(NamedTuple):
    """What a policy reads, in one form under every kind of CSI.

    received: sqrt(rho) h, complex [drops, K, N]. With partial CSI it is the estimate, or a
        stand-in with the expected power on each chain.
    weights: of the users' rates, [drops, K]. All 1 without fairness.
    hints: [drops, K, 2], how far each user's channel can be trusted. All 0 with perfect CSI.
    users: int64 [drops, K], each user's number in `known`. A shortlist cuts all four down.
    known: the fields of `Drops` that the policy names in its `needs`, and those of
        `CELL_FIELDS` that exist. `known.memory` is the policy's own, and lasts from slot to slot.
    backend: the scheduler's, to hand to `CandidateRates`.
    """

    received: Tensor
    weights: Tensor
    hints: Tensor
    users: Tensor
    system: System
    known: Drops
    backend: str = "auto"

    def of_users(self, kept: Tensor) -> "PolicyInputs":
        """The same for the users kept [drops, C] alone."""
        received, weights, hints, users = (take_users(values, kept) for values in self[:4])
        return self._replace(received=received, weights=weights, hints=hints, users=users)


def reading_of(scenario: Scenario) -> str:
    """The key of `NEEDS` that a policy reads by. A user's CSI takes the first that it can fill."""
    if is_built_in(scenario.csi) and scenario.csi.name in NEEDS:
        return scenario.csi.name
    known = scenario.probe()
    for reading in (scenario.csi.name, "noisy", "perfect", "aoa"):
        if reading in NEEDS and all(name in known for name in NEEDS[reading]):
            return reading
    raise InputError(
        f"a policy reads `channel`, or else {', '.join(NEEDS['aoa'])}, and "
        f"{type(scenario.csi).__name__} hands over neither"
    )


def policy_inputs(
    drops: Drops, system: System, csi: str, needs: Sequence[str] = ()
) -> PolicyInputs:
    if csi == "aoa":
        channel, hints = _from_angles(drops, system)
    else:
        channel = drops.channel
        if csi == "cqi":
            channel, hints = _from_reports(drops, system)
        elif csi == "noisy":
            hints = _error_hints(channel, drops.error_variance)
        else:
            hints = channel.real.new_zeros(*channel.shape[:2], HINTS)
    received = torch.view_as_complex(torch.view_as_real(channel.resolve_conj()) * system.snr**0.5)
    weights = drops.weights if "weights" in drops else torch.ones_like(hints[..., 0])
    users = torch.arange(system.users, device=drops.device).expand(len(drops), -1)
    known = drops.only((*needs, *OFFERED))
    return PolicyInputs(received, weights.to(hints.dtype), hints, users, system, known)


def _from_angles(drops: Drops, system: System) -> tuple[Tensor, Tensor]:
    """A channel with the expected power on each beam, and the phases of unit path gains.

    The hints say how deeply the user fades: the effective number of paths that carry its
    visible power, and the share of the strongest.
    """
    responses, owner = chain_responses(drops, system)
    shape = drops.mean_power.shape

    def total(values: Tensor) -> Tensor:
        summed = values.new_zeros(shape.numel(), *values.shape[1:]).index_add_(0, owner, values)
        return summed.unflatten(0, shape)

    path_power = power(responses)
    expected = total(path_power)
    channel = torch.polar((expected * drops.mean_power[..., None]).sqrt(), total(responses).angle())
    share = path_power.sum(1) / expected.sum(-1).flatten()[owner].clamp_min(1e-20)
    strongest = share.new_zeros(shape.numel()).scatter_reduce_(0, owner, share, "amax")
    diversity = -total(share.square()).clamp_min(1e-2).log()
    return channel, torch.stack([diversity, strongest.view(shape)], -1)


def _from_reports(drops: Drops, system: System) -> tuple[Tensor, Tensor]:
    """The reports, with the leakage to be expected on the unreported beams around them.

    A path off the grid leaks about 0.3 / d of its amplitude to a beam d away, with a sign that
    is unknown, and no unreported beam is as strong as the weakest reported. The hints are that
    weakest power, and the leakage beside it.
    """
    channel = drops.channel
    gain = power(chains_to_beams(channel, system.combiner))
    reported = gain > 0
    weakest = gain.masked_fill(~reported, 1e3).amin(-1, keepdim=True).clamp_min(1e-3)
    leakage = torch.zeros_like(channel)
    if "beams" in drops:
        apart = (drops.beams[:, :, None] - drops.beams[:, None]).to(gain.dtype)
        slope = math.pi / system.antennas
        kernel = (0.3 * slope / torch.tan(slope * apart)).masked_fill(apart == 0, 0)
        # In quadrature, so that it neither adds to nor cancels another user's report.
        leakage = (channel @ (1j * kernel)).masked_fill(reported, 0)
        leakage = leakage * (1 + 2 * power(leakage) / weakest).rsqrt()
    share = power(leakage).sum(-1, keepdim=True) / weakest
    return channel + leakage, torch.cat([weakest.log() / 2, 2 * share.sqrt()], -1)


def _error_hints(channel: Tensor, variance: Tensor) -> Tensor:
    """The share of the estimate's energy that is error, and the error's level."""
    energy = power(channel).sum(-1)
    share = (variance[:, None] * channel.shape[-1] / energy.clamp_min(1e-20)).clamp_max(2)
    level = variance.clamp_min(1e-4).log() / 4
    return torch.stack([2 * share, level[:, None].expand_as(share)], -1)
