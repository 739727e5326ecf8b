"""A cell as a Gymnasium environment, and an agent of it as a scheduler. See docs/gymnasium.md."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmlearn.cell.loop import Cell, first_known
from mmlearn.cell.scenario import Scenario
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError, require_choice, require_integer
from mmlearn.core.system import System
from mmlearn.data.channels import SPLITS
from mmlearn.data.source import DropSource
from mmlearn.scheduling.index import USES, energy_of, excess_db, mean_throughput
from mmlearn.scheduling.priorities import weights_from
from mmlearn.scheduling.scheduler import Scheduler, seen_by
from mmlearn.scheduling.wrapper import Wrapper

try:
    import gymnasium
except ImportError as error:
    raise ImportError("mmlearn.CellEnv needs the extra gymnasium: pip install gymnasium") from error

# The rows of an observation. A value x appears as x / (|x| + scale), and a missing one as 0.
_SCALES = {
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
# What an action of 1 stands for: the natural logarithm of a weight, and a margin in dB.
_LOG_WEIGHT, _MARGIN_DB = 5, 10


class CellEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """An episode is one drop of `scenario`, and a step is one slot.

    observation: float32 in [-1, 1]. Reshaped to [len(features), K], it has a row for each feature.
    action: 2K numbers a in [-1, 1]. The first K give the weights exp(5a), under which greedy
        selects the users, and the others give the link's margins of 10a dB.
    reward: the slot's part of the scenario's objective, signed so that more is better.
    split: where the drops come from. `compare` reports on "test", and shares none with "train".
    """

    features = tuple(_SCALES)

    def __init__(self, scenario: Scenario, split: str = "train") -> None:
        if not isinstance(scenario, Scenario):
            raise InputError(f"CellEnv takes an mmlearn.Scenario, not {type(scenario).__name__}")
        require_choice("split", split, SPLITS)
        scenario.require_slot_rewards("name a metric that is a mean over the slots")
        self.scenario, self.split, self._system = scenario, split, scenario.source.system
        users = self._system.users
        self._selection = _Agent(None, scenario.source)
        if reason := self._selection.obstacle(first_known(scenario), self._system):
            raise InputError(f"CellEnv's greedy selection cannot run: {reason}")
        self.observation_space = gymnasium.spaces.Box(-1, 1, (len(_SCALES) * users,), np.float32)
        self.action_space = gymnasium.spaces.Box(-1, 1, (2 * users,), np.float32)
        # Gymnasium makes copies from a spec. This one needs no entry in its global registry.
        again = partial(CellEnv, scenario, split)
        self.spec = gymnasium.envs.registration.EnvSpec("mmlearn/Cell-v0", again)
        self._cell = Cell(scenario)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start a random drop, or the one that `options={"drop": number}` names."""
        super().reset(seed=seed)
        for key in options or ():
            require_choice("a key of options", key, ("drop",))
        drop = (options or {}).get("drop", int(self.np_random.integers(2**31)))
        require_integer("the drop", drop, 0)
        self._cell = Cell(self.scenario, [drop], self.split)
        self._known = self._cell.reset()
        self._paid = 0.0 if self.scenario.has_queues else self._cell.merit_so_far().item()
        return self._selection.observe(self._known, self._system)[0], {"drop": drop}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """In the last slot, `info` holds the cell's figures, such as `goodput`."""
        cell = self._cell
        if cell.slot < 0 or cell.done:
            raise InputError("this environment is not running: call reset first")
        self._known, _ = cell.step(self._selection.act([action], self._known, self._system))
        before, self._paid = self._paid, cell.merit_so_far().item()
        figures: dict[str, Tensor] = cell.figures() if cell.done else {}
        info = {name: value.item() for name, value in figures.items()}
        observation = self._selection.observe(self._known, self._system)[0]
        return observation, self._paid - before, cell.done, False, info

    def scheduler(self, agent: Callable[[np.ndarray], np.ndarray]) -> Scheduler:
        """`agent`, a function from one observation to one action, as a scheduler for `compare`.

        Like a trained network, it is left out on the part of a channel file that it learned from.
        """
        if not callable(agent):
            raise InputError("the agent must be a function from an observation to an action")
        return _Agent(agent, self.scenario.source)


class _Agent(Wrapper):
    """Greedy under an agent's actions. The environment runs the same `observe` and `act`."""

    _own_uses = ("throughput", "staleness", *USES)
    _gives_weights = True

    def __init__(self, agent: Any, source: DropSource) -> None:
        self._agent, self._users = agent, source.system.users
        # By name, because the baselines import this package.
        super().__init__("baselines.Greedy", {})
        self.trained_on = self.scheduler.trained_on = source.channels.fingerprint()

    def remarks_for_row(self, scenario: Scenario) -> list[str]:
        """An agent's weights may count even in a single slot."""
        return []

    def obstacle(self, drops: Drops, system: System) -> str | None:
        if system.users != self._users:
            return f"its environment has {self._users} users, not system.users={system.users}"
        return super().obstacle(drops, system)

    def decide(self, drops: Drops, system: System) -> Decision:
        if reason := self.obstacle(drops, system):
            raise InputError(f"the agent cannot run: {reason}")
        return self.act([self._agent(one) for one in self.observe(drops, system)], drops, system)

    def observe(self, drops: Drops, system: System) -> np.ndarray:
        """[drops, features x K], averaged over the subcarriers. Call it once in each slot."""
        energy = energy_of(drops)
        zeros = torch.zeros_like(energy)
        values: dict[str, Tensor] = {
            "snr_db": 10 * (1 + system.snr * energy).log10(),
            "excess_db": excess_db(drops, seen_by(self, drops, system)),
            "mean_throughput": mean_throughput(drops),
            "slot": zeros + drops.slot,
        }
        values |= {
            name: getattr(drops, name) for name in _SCALES if name not in values and name in drops
        }
        for name in values.keys() & ("backlog", "oldest_bits"):
            values[name] = values[name] / system.symbols_a_slot
        rows = torch.stack([values.get(name, zeros) for name in _SCALES], 1)
        rows = rows.unflatten(0, (-1, system.subcarriers)).mean(1)
        scales = rows.new_tensor([*_SCALES.values()])[:, None]
        return (rows / (rows.abs() + scales)).flatten(1).float().cpu().numpy()

    def act(self, actions: list[np.ndarray], drops: Drops, system: System) -> Decision:
        """From one action for each drop. Numbers outside [-1, 1] are clipped."""
        try:
            array = np.array(actions, float)
        except (TypeError, ValueError):
            array = np.empty(0)
        if array.shape[1:] != (2 * self._users,) or not np.isfinite(array).all():
            raise InputError(
                f"an action must be a vector of {2 * self._users} finite numbers: a weight for "
                "each user, and then a margin for each"
            )
        rows = drops.channel.real.new_tensor(array.clip(-1, 1).repeat(system.subcarriers, 0))
        logs, margins = rows.chunk(2, 1)
        weighted = drops.replace(
            weights=weights_from(self._with_given(_LOG_WEIGHT * logs, drops), drops)
        )
        return self.ask(weighted, system)._replace(margins_db=_MARGIN_DB * margins)
