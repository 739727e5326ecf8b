"""The strongest rule over time that learns nothing."""

from collections.abc import Mapping
from typing import Any, Self

import torch

from baselines.greedy import Greedy
from mmlearn import Choices, Decision, Drops, FullPower, InputError, Scenario, Scheduler, System
from mmlearn.cell.fairness import averaging_slots
from mmlearn.core.errors import require_integer, require_number
from mmlearn.scheduling.forecast import forecast, with_margins
from mmlearn.scheduling.index import USES, Constants, steering
from mmlearn.scheduling.index_grid import index_grid
from mmlearn.scheduling.powers import with_priced_powers
from mmlearn.scheduling.priorities import WINDOW
from mmlearn.scheduling.scheduler import seen_by
from mmlearn.scheduling.wrapper import Wrapper

_LIMITS = {
    "patience": (1e-3,),
    "hope": (1e-3,),
    "power_price": (0, 1e6),
    "shrink": (-10, 10),
}


class Index(Wrapper):
    """Greedy on a forecast of the channel, steered by a weight, a gain and a margin for each user.

    It seeks the highest sum_k w_k r_k, with the rates r of the forecast [drops, K, N] times the
    gains. The weights w, the gains and the link's margins are each [drops, K].

    It takes the fields of `mmlearn.scheduling.index.Constants`, which has the formulas. A
    comparison tunes those that are left out and that matter in its scenario, for the scenario's
    objective. Within `Prioritised`, that priority takes the place of the index's own.

    scheduler: another that takes weights, in place of greedy, as for `Tuned`.

    For example:

        source = mmlearn.DropSource(system)
        scenario = mmlearn.Scenario(source, fairness=mmlearn.ProportionalFair(), slots=50)
        print(mmlearn.compare({"index": Index(fairness=1)}, scenario, drops=4))
    """

    _own_settings = Constants._fields
    _own_uses = ("channel", *USES)
    _gives_weights = True
    _circuit_power = FullPower.circuit_power

    def __init__(
        self, scheduler: Scheduler | type[Scheduler] | str = Greedy, **settings: Any
    ) -> None:
        given = {key: settings.pop(key, None) for key in Constants._fields}
        given = {key: value for key, value in given.items() if value is not None}
        for key, value in given.items():
            require_number(f"scheduler.{key}", value, *_LIMITS.get(key, (-99, 99)))
            setattr(self, key, value)
        require_integer("scheduler.hearings", given.get("hearings", 1))
        self._grid: Mapping[str, Choices] = {}
        super().__init__(scheduler, settings)
        on_chains = "channel" in self.needs and "beamspace" not in self.needs
        if not on_chains or "weights" not in (*self.needs, *self.scheduler.uses):
            raise InputError("Index steers a scheduler that needs the channel and uses weights")

    def adapted_to(self, scenario: Scenario) -> Self:
        # A constant may also have been assigned later, or be a subclass's class attribute.
        fixed = [key for key in Constants._fields if hasattr(self, key) and key not in self._grid]
        given = {key: getattr(self, key) for key in fixed}
        grid = index_grid(scenario, given, own_priority=not self._is_given_weights)
        first = {key: values[0] for key, values in grid.items()}
        adapted: Self = super().adapted_to(scenario).with_tuned_values(first)
        adapted._grid, adapted._circuit_power = grid, scenario.transmit.circuit_power
        return adapted

    def schedule(self, drops: Drops, system: System) -> Decision:
        system = seen_by(self, drops, system)
        settled = {key: getattr(self, key) for key in Constants._fields if hasattr(self, key)}
        constants = Constants(**settled)
        ahead = forecast(drops, constants.hearings)
        steered = steering(ahead, system, constants)
        steered = steered._replace(log_weight=self._with_given(steered.log_weight, drops))
        decision = self.ask(steered.applied_to(ahead), system)
        if constants.power_db:
            power_db = torch.full_like(steered.log_weight, constants.power_db)
            decision = decision.replace(power_db=power_db)
        elif constants.power_price > 0:
            charges = self._carried, self._circuit_power
            logs = steered.log_weight
            decision = with_priced_powers(decision, ahead, system, logs, constants, *charges)
        return with_margins(decision, drops, ahead, system, steered.margin_db)

    def _own_warm_up(self, scenario: Scenario) -> int:
        of_averages = ("fairness", "recent_fairness")
        may_be_tuned = scenario.slots > 1 and any(key in self._grid for key in of_averages)
        weighs_them = may_be_tuned or any(getattr(self, key, 0) for key in of_averages)
        in_a_mix = scenario.has_queues and scenario.has_full_buffers
        return max(WINDOW, averaging_slots(scenario.fairness)) if weighs_them or in_a_mix else 0

    def _own_grid(self, drops: Drops, system: System) -> Mapping[str, Choices]:
        return self._grid
