"""An upper bound on the sum rate under AQNM."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from mmlearn import AQNMScoring, Drops, PerfectCSI, Scenario, Scheduler, Score, System
from mmlearn.cell.scoring import is_aqnm
from mmlearn.core.errors import require_boolean
from mmlearn.core.parts import refuse_skipped_methods
from mmlearn.phy import single_user_rates, take_users
from mmlearn.phy.tensors import power


class SingleUserBound(Scheduler):
    """The S best single-user rates on the true channel, each as if the user were alone.

    `strict` makes it one that no schedule passes on any drop, and a band always is. A lone user
    then has the best linear receiver, and over F subcarriers makes 1/F of its load:
      r_k <= log2(1 + sum_n alpha |g_nk|^2 / (1 + beta |g_nk|^2 / F)).
    Where it is lower, what the ADCs can carry holds instead. With l_n the most power that S users
    put on chain n, the sum rate is at most log det(I + alpha G^H diag(d)^-1 G), and so at most
      S log2(1 + sum_n alpha l_n / (1 + beta l_n) / S).

    Otherwise a lone user has the system's receiver. Under ZF that is the matched filter, which is
    not the best against quantisation noise, so a set can pass it.

    For example:

        bound = SingleUserBound(strict=True)
        rates = bound.rates(drops, bound(drops, system), system)  # [drops, S]
    """

    scored_alone = True
    holds_only_on_given_beams = True
    strict = False
    _refusal: str | None = None

    def __init__(self, strict: bool = False) -> None:
        require_boolean("scheduler.strict", strict)
        self.strict = strict

    def adapted_to(self, scenario: Scenario) -> Self:
        refuse_skipped_methods(self, ["rates"], instead="scenario_to_run_in")
        adapted: Self = copy.copy(self)
        others = [s.name for s in (scenario.scoring, *scenario.also_score) if not is_aqnm(s)]
        if scenario.fairness.objective != "sum_rate" and not scenario.names_objective:
            adapted._refusal = "it bounds the sum rate, not the fairness objective"
        elif scenario.objective != "sum_rate":
            adapted._refusal = f"it bounds the sum rate, not {scenario.objective}"
        elif scenario.names_objective:
            adapted._refusal = "it holds with full buffers, no link and no fairness"
        elif scenario.source.beams == "follow":
            adapted._refusal = "it holds on given beams, not under beams=follow"
        elif scenario.changes_sendings:
            adapted._refusal = "it holds only where the air leaves what was decided as it is"
        elif others:
            adapted._refusal = f"it bounds the AQNM rate, not that of scoring={others[0]}"
        return adapted

    def remarks_for_row(self, scenario: Scenario) -> list[str]:
        lowers_power = "headroom_db" in scenario.first_slot([0], "tuning")[0]
        return ["it holds for schedulers that raise no user's power."] if lowers_power else []

    def obstacle(self, drops: Drops, system: System) -> str | None:
        return self._refusal or super().obstacle(drops, system)

    def schedule(self, drops: Drops, system: System) -> Tensor:
        return self._alone(drops.channel, system).topk(system.scheduled).indices

    def rates(self, drops: Drops, users: Tensor, system: System) -> Tensor:
        """[drops, S]: the rates that it states for the users that it chose."""
        return self._rates_of(take_users(drops.channel, users), drops, system)

    def scenario_to_run_in(self, scenario: Scenario) -> Scenario:
        """It holds for the true channel, whatever the schedulers know of it."""
        if self._refusal:
            return scenario
        own = _Stated(self._rates_of)
        also_score = [own] * len(scenario.also_score)
        return replace(scenario, csi=PerfectCSI(), scoring=own, also_score=also_score)

    def _rates_of(self, chosen: Tensor, drops: Drops, system: System) -> Tensor:
        rates = self._alone(chosen, system)
        if not self._is_strict(system):
            return rates
        band, beta = (-1, system.subcarriers), system.distortion
        strongest = power(drops.channel).topk(system.scheduled, 1, sorted=False).values
        load = system.snr * strongest.sum(1).unflatten(0, band).mean(1)
        trace = ((1 - beta) * load / (1 + beta * load)).sum(-1)
        carried = system.scheduled * torch.log1p(trace / system.scheduled) / math.log(2)
        rates = rates.unflatten(0, band)
        share = (carried / rates.sum(2).mean(1)).nan_to_num(1).clamp_max(1)
        return (rates * share[:, None, None]).flatten(0, 1)

    def _is_strict(self, system: System) -> bool:
        return self.strict or system.subcarriers > 1

    def _alone(self, channel: Tensor, system: System) -> Tensor:
        if not self._is_strict(system):
            return single_user_rates(channel, system.snr, system.distortion, system.receiver)
        gains, beta = system.snr * power(channel), system.distortion
        sinr = (1 - beta) * (gains / (1 + gains * (beta / system.subcarriers))).sum(-1)
        return torch.log1p(sinr) / math.log(2)


class _Stated(AQNMScoring):
    def __init__(self, rates_of: Callable[[Tensor, Drops, System], Tensor]) -> None:
        self._rates_of = rates_of

    def score(self, channel: Tensor, drops: Drops, system: System) -> Score:
        rates = self._rates_of(channel.flatten(0, 1), drops, system)
        return Score(rates.unflatten(0, channel.shape[:2]))
