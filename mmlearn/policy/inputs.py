"""What a policy reads under each kind of CSI, and its features of each user and each pair."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mmlearn.cell.air.neighbours import USER_INTERFERENCE
from mmlearn.cell.scenario import Scenario
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError
from mmlearn.core.parts import is_built_in
from mmlearn.core.system import System
from mmlearn.csi.base import chain_responses
from mmlearn.phy.combiner import chains_to_beams
from mmlearn.phy.tensors import power, take_users
from mmlearn.search.candidates import Band

HINTS = 2
USER_FEATURES = 10 + HINTS
_TINY = 1e-25
NEEDS = {
    "perfect": ("channel",),
    "aoa": ("directions", "path_shares", "chosen_beams", "mean_power"),
    "cqi": ("channel",),
    "noisy": ("channel", "error_variance"),
}
USES = ("weights", "beams")
# What the rules see of each user in a cell, each [drops, K]. Stored weights depend on the list.
CELL_FIELDS = (
    *("delivered", "throughput", "served_rate", "failures", "margin_db"),
    *("age", "staleness", "doppler", "mean_power"),
    *("backlog", "oldest_bits", "wait", "slots_left"),
)
# A network may read these two and still run in a cell without them, where they count as 0.
ZERO_IF_ABSENT = ("sent", USER_INTERFERENCE.name)
# All that a policy gets where it exists.
OFFERED = (
    *(*CELL_FIELDS, *ZERO_IF_ABSENT, "weights"),
    *("error_variance", "channel_variance", "chain_count", "paths"),
)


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
    band: the other subcarriers' load and price, where a scheduler decides the subcarriers in turn.
    """

    received: Tensor
    weights: Tensor
    hints: Tensor
    users: Tensor
    system: System
    known: Drops
    backend: str = "auto"
    band: Band | None = None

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
    users = torch.arange(system.users, device=drops.device).expand(channel.shape[0], -1)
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


class Users(NamedTuple):
    """Each user by itself, for g = sqrt(rho) h. All are [drops, K] unless stated.

    directions: g / |g|, complex [drops, K, N].   profiles: |g_n|^2 / |g|^2, [drops, K, N].
    signal, load: alpha |g|^2 and beta |g|^2.     concentration: the sum of the squared profile.
    rate: ln(1 + signal / (1 + load concentration)), its ZF rate alone in nats.
    weights: scaled to a mean of 1 over the S users with the best weighted rates.
    standing: its weighted rate, less the mean of those S.
    """

    directions: Tensor
    profiles: Tensor
    signal: Tensor
    load: Tensor
    concentration: Tensor
    rate: Tensor
    weights: Tensor
    standing: Tensor

    @property
    def energy(self) -> Tensor:
        return self.signal + self.load

    @property
    def noise(self) -> Tensor:
        """Thermal noise and the user's own quantisation noise, behind a matched filter."""
        return 1 + self.load * self.concentration


def describe_users(inputs: PolicyInputs) -> Users:
    distortion = inputs.system.distortion
    gains = power(inputs.received)
    energy = gains.sum(-1)
    floored = energy.clamp_min(_TINY)[..., None]
    profiles = gains / floored
    concentration = profiles.square().sum(-1)
    signal, load = (1 - distortion) * energy, distortion * energy
    rate = torch.log1p(signal / (1 + load * concentration))
    best = (inputs.weights * rate).topk(min(inputs.system.scheduled, rate.shape[1])).indices
    weights = inputs.weights / inputs.weights.gather(1, best).mean(1, True).clamp_min(_TINY)
    standing = weights * rate - (weights * rate).gather(1, best).mean(1, True)
    directions = torch.view_as_complex(
        torch.view_as_real(inputs.received) * floored.rsqrt()[..., None]
    )
    return Users(directions, profiles, signal, load, concentration, rate, weights, standing)


def user_features(inputs: PolicyInputs) -> dict[str, Tensor]:
    """The pointer's features of each user by name, each [drops, K] and of a size near 1.

    Each is a sum or a maximum over the RF chains, so their order and number do not matter.
    """
    return features_of(describe_users(inputs), inputs)


def features_of(users: Users, inputs: PolicyInputs) -> dict[str, Tensor]:
    """Trained weights depend on these values and on their order."""
    system = inputs.system
    first_hint, second_hint = inputs.hints.unbind(-1)
    return {
        "rate": users.rate / 3,
        "standing": users.standing.clamp(-3, 3),
        "energy": users.energy.log1p() / 4,
        "concentration": users.concentration.clamp_min(1e-3).log() + 1,
        "peak_share": 2 * users.profiles.amax(-1),
        "own_distortion": users.noise.log() / 2,
        "weight": users.weights.clamp(0.05, 20).log(),
        "distortion": torch.full_like(users.rate, 3 * system.distortion**0.5),
        "places_per_chain": torch.full_like(users.rate, 2 * system.scheduled / system.rf_chains),
        "places": torch.full_like(users.rate, math.log(min(system.scheduled, 16)) / 2),
        "first_hint": first_hint,
        "second_hint": second_hint,
    }


def pair_costs(inputs: PolicyInputs) -> Tensor:
    """[drops, K, K]: about the weighted rate in nats that two users cost each other as a pair.

    Beside user j, ZF leaves user k the share 1 - |u_j^H u_k|^2 of its signal, and j's ADC load
    adds load_j p_j . p_k to its noise. u is a direction and p a profile. The diagonal is 0.
    """
    users = describe_users(inputs)
    return costs_of(users, *pair_overlaps(users))


def pair_overlaps(users: Users) -> tuple[Tensor, Tensor]:
    """|u_j^H u_k|^2 and p_j . p_k, each [drops, K, K]."""
    return power(users.directions @ users.directions.mH), users.profiles @ users.profiles.mT


def costs_of(users: Users, correlation: Tensor, overlap: Tensor) -> Tensor:
    noise = torch.addcmul(users.noise[:, None], users.load[..., None], overlap)
    sinr = users.signal[:, None] * (1 - correlation).clamp_min(0) / noise
    lost = users.weights[:, None] * (users.rate[:, None] - sinr.log1p())
    return (lost + lost.mT) * (1 - torch.eye(lost.shape[1], dtype=lost.dtype, device=lost.device))
