"""Training batches: each is a function of its number, so a run can be repeated or resumed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmlearn.data.channels import DropKey, Stream
from mmlearn.drops import Drops
from mmlearn.errors import InputError, require_number
from mmlearn.evaluation.runner import Scenario
from mmlearn.evaluation.scoring import AQNMScoring
from mmlearn.phy.rates import single_user_rates
from mmlearn.phy.tensors import take_users
from mmlearn.system import System

_WEIGHTED_SPREADS_DB = (0, 10, 20, 30)


@dataclass(frozen=True)
class Batch:
    """channel: the true one, [drops, K, N]. known: what the policy may see."""

    channel: Tensor
    known: Drops
    system: System

    def to(self, device: torch.device) -> "Batch":
        return Batch(self.channel.to(device), self.known.to(device), self.system)

    def reward(self, users: Tensor) -> Tensor:
        """The weighted sum rate [drops, samples] of users [drops, samples, S]."""
        return self.weighted_rates(users).sum(-1)

    def weighted_rates(
        self, users: Tensor, amplitudes: Tensor | None = None, receiver: str | None = None
    ) -> Tensor:
        """Of each of users [drops, samples, picks]. `amplitudes`, alike, scale their channels."""
        channel = take_users(self.channel, users)
        if amplitudes is not None:
            channel = channel * amplitudes[..., None]
        system = replace(self.system, receiver=receiver or self.system.receiver)
        by_drop = channel.unflatten(0, (-1, system.subcarriers))
        rates = AQNMScoring().score(by_drop, self.known, system).rates.flatten(0, 1)
        return rates * take_users(self.known.weights, users) if "weights" in self.known else rates


class Setting(NamedTuple):
    scenario: Scenario
    weighted: bool


@dataclass(frozen=True)
class Mixture:
    """The operating points to train on: `base`, with each key of `vary` drawn anew per batch.

    vary: lists of values under `system`, `channel` and `csi`, and a list under `beams`. Drawn
    sizes are cut down to fit S <= N <= M and S <= K.
    weighted_share: the share of batches with unequal SNRs and weights like a fair scheduler's.
    """

    base: Scenario
    vary: Mapping[str, Any] = field(default_factory=dict)
    weighted_share: float = 0

    def __post_init__(self) -> None:
        require_number("weighted_share", self.weighted_share, 0, 1)
        source = self.base.source
        if self.weighted_share and not source.channels.has_slots:
            raise InputError("weighted_share needs generated channels, not channel=file")
        owners = {"system": source.system, "channel": source.channels, "csi": self.base.csi}
        lists = {"beams": self.vary["beams"]} if "beams" in self.vary else {}
        for group in self.vary.keys() - {"beams"}:
            if group not in owners or not isinstance(self.vary[group], Mapping):
                raise InputError(f"vary.{group}: vary takes system.*, channel.*, csi.* and beams")
            for name, values in self.vary[group].items():
                if name not in vars(owners[group]):
                    raise InputError(f"vary.{group}.{name} is not a key of {group}")
                lists[f"{group}.{name}"] = values
        for key, values in lists.items():
            if not isinstance(values, list | tuple) or not values:
                raise InputError(f"vary.{key} must be a list of values")
        # Meet every listed value now, so that a bad one cannot end a long run.
        for index in range(max(map(len, lists.values()), default=0)):
            self._scenario(lambda values, index=index: values[index % len(values)])

    def setting(self, split: str, number: int) -> Setting:
        """The operating point of one batch."""
        rng = DropKey(self.base.source.seed, split, number).generator(Stream.SETTINGS)
        weighted = bool(rng.random() < self.weighted_share)
        return Setting(self._scenario(lambda v: v[rng.integers(len(v))], weighted), weighted)

    def _scenario(self, choose: Any, weighted: bool = False) -> Scenario:
        def drawn(group: str) -> dict[str, Any]:
            return {name: choose(values) for name, values in self.vary.get(group, {}).items()}

        source: Any = self.base.source
        sizes = vars(source.system) | drawn("system")
        if all(
            isinstance(sizes[key], int) for key in ("antennas", "rf_chains", "users", "scheduled")
        ):
            sizes["rf_chains"] = min(sizes["rf_chains"], sizes["antennas"])
            sizes["scheduled"] = min(sizes["scheduled"], sizes["rf_chains"], sizes["users"])
        changes = drawn("channel")
        if weighted:
            changes["snr_spread_db"] = choose(_WEIGHTED_SPREADS_DB)
        source = replace(
            source,
            system=System(**sizes),
            channels=replace(source.channels, **changes) if changes else source.channels,
            beams=choose(self.vary.get("beams", [source.beams])),
        )
        return Scenario(source, replace(self.base.csi, **drawn("csi")))


def draw_batch(setting: Setting, numbers: Sequence[int], split: str) -> Batch:
    source = setting.scenario.source
    truth = source.draw(numbers, split)
    known = setting.scenario.csi.observe(truth).replace(beamspace=None)
    if setting.weighted:
        known = known.replace(weights=_fair_weights(source.draw(numbers, split, 1), source.system))
    return Batch(truth.channel, known, source.system)


def _fair_weights(other_slot: Drops, system: System) -> Tensor:
    """Random weights that favour weak users, judged on fading that the policy will not meet."""
    rates = single_user_rates(other_slot.channel, system.snr, system.distortion)
    rows = []
    for rng, rate in zip(other_slot.generators(), rates.numpy(force=True), strict=True):
        luck = np.exp(rng.uniform(0.1, 0.7) * rng.standard_normal(len(rate)))
        weights = luck / (rate + 0.3) ** rng.uniform(0, 1)
        rows.append(weights / np.median(weights))
    return torch.from_numpy(np.stack(rows)).to(rates)
