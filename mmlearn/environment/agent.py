"""What an agent observes, and what its action does. It is the same in and out of an environment."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from mmlearn.cell.fairness import averaging_slots
from mmlearn.cell.loop import first_known
from mmlearn.cell.scenario import Scenario
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError, require_choice
from mmlearn.core.system import System
from mmlearn.scheduling.band import carried_share
from mmlearn.scheduling.index import USES, energy_of, excess_db, present_rate
from mmlearn.scheduling.priorities import WINDOW, mean_throughput, weights_from
from mmlearn.scheduling.scheduler import seen_by
from mmlearn.scheduling.wrapper import Wrapper

# The features of the usual observation. A value x appears as x / (|x| + scale), a missing one as 0.
USUAL = {
    "snr_db": 20,
    "excess_db": 5,
    "mean_throughput": 1,
    "throughput": 1,
    "delivered": 3,
    "served_rate": 3,
    "failures": 1,
    "staleness": 1,
    "age": 40,
    "backlog": 100,
    "oldest_bits": 100,
    "wait": 40,
    "slots_left": 40,
    "slot": 200,
}
_SCALES = USUAL | {"rate": 3, "slots_needed": 5}
# Besides the fields, `rate` is what a user would get alone in this slot, `slots_needed` what its
# oldest packet takes at that rate, and `excess_db` how far its channel is above its mean.
# The scale of any other field that is asked for by name.
_OTHER_SCALE = 5
# The features that are averages over past slots, and so need a warm-up.
_AVERAGES = {"excess_db", "mean_throughput", "throughput", "served_rate", "failures"}
# What an action of 1 stands for: the logarithm of a weight, a margin and a power in dB.
_LOG_WEIGHT, _MARGIN_DB, _POWER_DB = 5, 10, 20


class Agent(Wrapper):
    """Greedy under an agent's actions. An environment runs the same `observe` and `act`.

    agent: from the observations of a batch of drops to their actions.
    features: those of an observation [K, features], or None for the usual flat one.
    powers: whether an action also holds a power for each user.
    """

    _own_uses = ("staleness", *USES)
    _gives_weights = True

    def __init__(
        self,
        agent: Callable[[np.ndarray], Any],
        scenario: Scenario,
        features: Sequence[str] | None,
        powers: bool = False,
    ) -> None:
        # By name, because the baselines import this package.
        super().__init__("baselines.Greedy", {})
        source, known = scenario.source, first_known(scenario)
        self._agent, self._users = agent, source.system.users
        self._carried = carried_share(scenario)
        self.trained_on = self.scheduler.trained_on = source.channels.fingerprint()
        self.features: tuple[str, ...] = ()
        self._powers = powers
        if reason := self.obstacle(known, source.system):
            raise InputError(f"the environment's greedy selection cannot run: {reason}")
        if features is not None:
            features = features if isinstance(features, str) else list(features)
            if isinstance(features, str) or not features:
                raise InputError(f"features must list names, such as ['rate'], not {features!r}")
            per_user = [
                n for n in known.held_fields if getattr(known, n).shape == (len(known), self._users)
            ]
            for name in features:
                require_choice("a feature", name, [*dict.fromkeys([*_SCALES, *per_user])])
        self._flat, self.features = features is None, tuple(features or USUAL)
        self._warm_up_played = scenario.warm_up_slots

    def adapted_to(self, scenario: Scenario) -> Self:
        adapted: Self = super().adapted_to(scenario)
        adapted._warm_up_played = scenario.warm_up_slots
        return adapted

    def _own_needs(self) -> list[str]:
        return [name for name in self.features if name not in _SCALES]

    def _own_warm_up(self, scenario: Scenario) -> int:
        reads_averages = scenario.slots > 1 and not _AVERAGES.isdisjoint(self.features)
        return max(WINDOW, averaging_slots(scenario.fairness)) if reads_averages else 0

    @property
    def observation_shape(self) -> tuple[int, ...]:
        count = len(self.features)
        return (count * self._users,) if self._flat else (self._users, count)

    @property
    def action_size(self) -> int:
        return (3 if self._powers else 2) * self._users

    def remarks_for_row(self, scenario: Scenario) -> list[str]:
        """An agent's weights may count even in a single slot."""
        return []

    def obstacle(self, drops: Drops, system: System) -> str | None:
        if system.users != self._users:
            return f"its environment has {self._users} users, not system.users={system.users}"
        return super().obstacle(drops, system)

    def schedule(self, drops: Drops, system: System) -> Decision:
        if reason := self.obstacle(drops, system):
            raise InputError(f"the agent cannot run: {reason}")
        return self.act(self._agent(self.observe(drops, system)), drops, system)

    def observe(self, drops: Drops, system: System) -> np.ndarray:
        """[drops, *observation_shape], averaged over the subcarriers. Call it in every slot."""
        told, zeros = seen_by(self, drops, system), torch.zeros_like(drops.channel.real[..., 0])
        # Counted from the end of the warm-up, whose length depends on the rivals.
        slot = zeros + max(drops.slot - self._warm_up_played, 0)
        values = [slot if n == "slot" else _feature(n, drops, told, zeros) for n in self.features]
        rows = torch.stack(values, 1).unflatten(0, (-1, system.subcarriers)).mean(1)
        scales = rows.new_tensor([_SCALES.get(name, _OTHER_SCALE) for name in self.features])
        rows = rows / (rows.abs() + scales[:, None])
        return (rows.flatten(1) if self._flat else rows.mT.contiguous()).float().cpu().numpy()

    def act(self, actions: Any, drops: Drops, system: System) -> Decision:
        """From one action for each drop. Numbers outside [-1, 1] are clipped."""
        try:
            array = np.asarray(tree_map_only(Tensor, _as_array, actions)).astype(float)
        except (TypeError, ValueError, RuntimeError):
            array = np.empty(0)
        shape = (len(drops) // system.subcarriers, self.action_size)
        if array.shape != shape or not np.isfinite(array).all():
            further = "a margin and then a power" if self._powers else "a margin"
            raise InputError(
                f"an action must be a vector of {shape[1]} finite numbers: a weight for each user, "
                f"and then {further} for each. {shape[0]} drops take as many actions"
            )
        rows = drops.channel.real.new_tensor(array.clip(-1, 1).repeat(system.subcarriers, 0))
        logs, margins, *powers = rows.split(self._users, 1)
        weights = weights_from(self._with_given(_LOG_WEIGHT * logs, drops), drops)
        decision = self.ask(drops.replace(weights=weights), system)
        power_db = _POWER_DB * powers[0] if powers else None
        return decision.replace(margins_db=_MARGIN_DB * margins, power_db=power_db)


def _as_array(values: Tensor) -> np.ndarray:
    """A network's output may need gradients, lie on a GPU, or be of a type that NumPy lacks."""
    return values.detach().cpu().double().numpy()


def _feature(name: str, drops: Drops, system: System, zeros: Tensor) -> Tensor:
    """[rows, K], before it is scaled."""
    match name:
        case "snr_db":
            return 10 * (1 + system.snr * energy_of(drops)).log10()
        case "excess_db":
            return excess_db(drops, system)
        case "mean_throughput":
            return mean_throughput(drops)
        case "rate":
            return present_rate(drops, system)
        case "slots_needed":
            slots_at_1 = _feature("oldest_bits", drops, system, zeros)
            return slots_at_1 / present_rate(drops, system).clamp_min(0.1)
        case "backlog" | "oldest_bits" if name in drops:
            return getattr(drops, name) / system.symbols_a_slot
    return getattr(drops, name) if name in drops else zeros
