"""Iterated local search: slow, and the best schedule known."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from baselines._exact import COMPARISON, ExactScheduler, greedy_users, priced_greedy, swapped
from mmlearn import Drops, Scenario, Scheduler, Scoring, System, Tuned
from mmlearn.cell.scoring import is_aqnm, scoring_named
from mmlearn.core.backend import has_kernel
from mmlearn.core.errors import require_integer
from mmlearn.phy import take_users
from mmlearn.scheduling.band import as_far_as_known
from mmlearn.scheduling.scored import scored_rates
from mmlearn.search.local_search import (
    best_prefix,
    best_set,
    exchange,
    exchange_by,
    extend_greedily,
)

_BACKOFFS_DB = (0, 3, 6, 12, 24)
_BAND_ROUNDS = 8


@dataclass
class Search(ExactScheduler):
    """Exchanges from greedy at several back-offs, which may leave a place empty. Then, `restarts`
    times: force out a random third of the best set, refill, exchange.

    AQNM guides it. With another `scoring` (by default the comparison's), that ranks the sets that
    it met, and has the last exchanges. Over a band they are `BandSwap`'s, with no restarts.
    Where the channel is not known exactly, a comparison makes it `Tuned`, as its rivals are.

    For example:

        users = Search(restarts=5)(drops, system)  # int64 [drops, S]
    """

    restarts: int = 40
    scoring: str | None = None
    # `adapted_to` sets it on a copy. It is no argument of the constructor.
    _scenario_scoring: ClassVar[Scoring | None] = None
    _counts_the_band = True

    def __post_init__(self) -> None:
        require_integer("scheduler.restarts", self.restarts, 0)
        self._ranking()

    def adapted_to(self, scenario: Scenario) -> Scheduler:
        if self._scenario_scoring:
            return self
        adapted = self.with_tuned_values({"_scenario_scoring": scenario.scoring})
        exact = scenario.csi.hands_over_the_truth
        return adapted if exact else Tuned(adapted).adapted_to(scenario)

    @has_kernel
    def schedule(self, drops: Drops, system: System) -> Tensor:
        ranking, system = self._ranking(), as_far_as_known(drops, system)
        rates = self._rates(drops.channel, drops, system)
        starts, greedy = [], priced_greedy if system.subcarriers > 1 else greedy_users
        for backoff in _BACKOFFS_DB:
            told = replace(system, snr_db=max(system.snr_db - backoff, -300))
            starts.append(greedy(self._rates(drops.channel, drops, told), system))

        def value(sets: Tensor) -> Tensor:
            """The weighted sum rate over the band, [rows, sets], of sets [rows, sets, S]."""
            channel = take_users(drops.channel, sets).unflatten(0, (-1, system.subcarriers))
            weights = take_users(rates.weights, sets).view(channel.shape[:-1])
            total = (ranking.score(channel, drops, system).rates * weights).sum((1, 3))
            return total.repeat_interleave(system.subcarriers, 0)

        def best_of(met: list[Tensor]) -> Tensor:
            values = torch.cat([value(users[:, None]) for users in met], 1)
            return take_users(torch.stack(met, 1), values.argmax(1, keepdim=True))[:, 0]

        if system.subcarriers > 1:
            improved = [swapped(rates, users, system, _BAND_ROUNDS) for users in starts]
            return best_of(improved + starts)

        met = [exchange(rates, exchange(rates, starts[0]), allow_fewer=True)]
        met += [exchange(rates, best_prefix(rates, users), allow_fewer=True) for users in starts]
        best = best_set(rates, torch.stack(met, 1))
        removed = max(1, system.scheduled // 3)
        for order in drops.uniform(self.restarts, system.scheduled).argsort(-1).unbind(1):
            out, kept = best.gather(1, order).tensor_split([removed], 1)
            # The newcomers come last, so the others adapt to them before they can be undone.
            refilled = extend_greedily(rates, kept, system.scheduled, out)
            met.append(exchange(rates, refilled, allow_fewer=True))
            best = torch.where((rates.of(met[-1]) > rates.of(best))[:, None], met[-1], best)
        if is_aqnm(ranking):
            return best
        return exchange_by(
            scored_rates(ranking, rates, drops, system), rates, best_of(met + starts)
        )

    def _ranks_by_scoring(self) -> bool:
        return not is_aqnm(self._ranking())

    def _ranking(self) -> Scoring:
        if self.scoring not in (None, COMPARISON):
            return scoring_named(str(self.scoring)).closed_form()
        return (self._scenario_scoring or scoring_named("aqnm")).closed_form()
