"""Proportional fairness at its best."""

import math
from collections.abc import Mapping
from typing import Any

from baselines.greedy import Greedy
from mmlearn import Choices, Decision, Drops, Scenario, Scheduler, System
from mmlearn.cell.fairness import averaging_slots
from mmlearn.core.choices import Turn
from mmlearn.core.errors import require_number
from mmlearn.scheduling.priorities import WINDOW, mean_throughput, weights_from
from mmlearn.scheduling.tuned import backed_off
from mmlearn.scheduling.wrapper import Wrapper

_GRID = {"window": (WINDOW, 100, 30), "backoff_db": (3, 0, 6, 12)}
# A longer window would not forget the start of a drop within its warm-up.
_LIMITS = {"window": (1, WINDOW), "backoff_db": (-100, 100)}


class TunedFairness(Wrapper):
    """Greedy under the weights 1 / T, where T is a user's moving average of its throughput.

    window: of that average, in slots. Tuning tries up to 300, which is the index's.
    backoff_db: greedy is told an SNR that is this much lower.
    scheduler: another that takes weights, in place of greedy, as for `Tuned`.

    What is left as None is tuned.

    For example:

        source = mmlearn.DropSource(system)
        scenario = mmlearn.Scenario(source, fairness=mmlearn.ProportionalFair(), slots=50)
        print(mmlearn.compare({"fair": TunedFairness(window=30)}, scenario, drops=4))
    """

    _own_settings = tuple(_GRID)
    _own_uses = ("delivered", "backlog")
    _gives_weights = True

    def __init__(
        self,
        scheduler: Scheduler | type[Scheduler] | str = Greedy,
        window: float | None = None,
        backoff_db: float | None = None,
        **parameters: Any,
    ) -> None:
        if window is not None:
            require_number("scheduler.window", window, 1)
        if backoff_db is not None:
            require_number("scheduler.backoff_db", backoff_db, -100, 100)
        self.window, self.backoff_db = window, backoff_db
        super().__init__(scheduler, parameters)
        self._wrap(self.scheduler.counting_the_band())

    def schedule(self, drops: Drops, system: System) -> Decision:
        logs = self._with_given(-mean_throughput(drops, self.window or WINDOW).log(), drops)
        return self.ask(drops.replace(weights=weights_from(logs, drops)), system)

    def _own_needs(self) -> tuple[str, ...]:
        return ("delivered",)

    def _own_warm_up(self, scenario: Scenario) -> int:
        # An average that starts as the plain mean needs only one window.
        window = self.window if self.window and self.window < math.inf else WINDOW
        return max(math.ceil(window), averaging_slots(scenario.fairness))

    def _told(self, system: System) -> System:
        return backed_off(system, self.backoff_db or 0, system.scheduled)

    def _own_grid(self, drops: Drops, system: System) -> Mapping[str, Choices]:
        flags: dict[str, Any] = {"optional": True, "free": True, "rounds": 1}
        return {
            key: Choices(values, turn=turn, limits=_LIMITS[key], **flags)
            for turn, (key, values) in enumerate(_GRID.items(), Turn.PRIORITY)
            if getattr(self, key) is None
        }
