"""Greedy, then exchanges."""

from torch import Tensor

from baselines._exact import ShortlistScheduler
from mmlearn import Drops, Scoring, System
from mmlearn.core.backend import has_kernel
from mmlearn.core.errors import require_boolean


class Swap(ShortlistScheduler):
    """Start from greedy, and replace one user at a time by the best other until none helps.

    In the set U, user j gives way to argmax_k R(U - j + k), where R is the weighted AQNM sum rate
    on the channels [drops, K, N]. With `allow_fewer` it starts from greedy's best prefix, and may
    empty or fill a place. `shortlist` and `scoring` are as for `Greedy`. Over a band, R counts the
    other subcarriers' load and what its own costs them.

    For example:

        users = Swap(allow_fewer=True)(drops, system)  # int64 [drops, S]
    """

    allow_fewer: bool = False
    _counts_the_band = True

    def __init__(
        self,
        shortlist: int | str | None = None,
        allow_fewer: bool = False,
        *,
        scoring: Scoring | str | None = None,
    ) -> None:
        super().__init__(shortlist, scoring=scoring)
        require_boolean("scheduler.allow_fewer", allow_fewer)
        self.allow_fewer = allow_fewer

    @has_kernel
    def schedule(self, drops: Drops, system: System) -> Tensor:
        return self._choose(drops, system, swap=True, allow_fewer=self.allow_fewer)
