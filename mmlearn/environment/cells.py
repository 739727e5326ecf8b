"""The two Gymnasium environments: one drop at a time, and many in one batched cell."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from mmlearn.cell.load import offered_load
from mmlearn.cell.loop import Cell
from mmlearn.cell.rehearsal import rehearse
from mmlearn.cell.scenario import Scenario
from mmlearn.channels.base import SPLITS
from mmlearn.core.errors import (
    InputError,
    InputWarning,
    require_boolean,
    require_choice,
    require_integer,
    require_memory,
)
from mmlearn.csi.knowledge import channel_warnings
from mmlearn.environment.agent import USUAL, Agent
from mmlearn.environment.continuation import one_slot_longer
from mmlearn.scheduling.scheduler import Scheduler

# Enough drops to tell thin traffic from none.
_DROPS_FOR_LOAD = 16


class _Episodes:
    """Some drops that run together, as both environments need them. Arrays have the drops first."""

    def __init__(
        self,
        scenario: Scenario,
        count: int,
        split: str,
        features: Sequence[str] | None,
        truncate: bool,
        powers: bool,
        render_mode: None,
    ) -> None:
        if not isinstance(scenario, Scenario):
            raise InputError(
                f"an environment takes an mmlearn.Scenario, not {type(scenario).__name__}"
            )
        if scenario.source.channels.cells_in_a_layout > 1:
            raise InputError(
                "an environment has one agent for one cell, and channel=sites has several cells "
                "that all decide: use mmlearn.train, or step an mmlearn.Cell in a loop of your own"
            )
        require_choice("split", split, SPLITS)
        require_boolean("truncate", truncate)
        require_boolean("powers", powers)
        if render_mode is not None:
            raise InputError(f"a cell draws no pictures: render_mode={render_mode!r} must be None")
        rehearse(scenario)
        scenario.require_slot_rewards("name a metric that is a mean over the slots")
        self._scenario, self._split, self._features = scenario, split, features
        self._truncate, self._powers, source = truncate, powers, scenario.source
        _require_room(scenario, count)
        scenario = self._scenario = scenario.warmed_for([self.scheduler(np.asarray)])
        self.agent = self.scheduler(np.asarray)
        self.observation_space = Box(-1, 1, self.agent.observation_shape, np.float32)
        self.action_space = Box(-1, 1, (self.agent.action_size,), np.float32)
        _, doubts = offered_load(scenario, split, range(_DROPS_FOR_LOAD))
        # The longer drop is never over, so no metric settles what is unfinished.
        self._played = one_slot_longer(scenario) if truncate else scenario
        self._cell = Cell(self._played)
        for warning in (*channel_warnings(source, scenario.csi, scenario.played_slots), *doubts):
            warnings.warn(warning, InputWarning, stacklevel=3)

    @property
    def done(self) -> bool:
        return self._cell.slot >= self._scenario.played_slots

    @property
    def ends(self) -> tuple[bool, bool]:
        """Gymnasium's `terminated` and `truncated`."""
        return self.done and not self._truncate, self.done and self._truncate

    def scheduler(self, agent: Callable[[np.ndarray], Any]) -> Agent:
        if not callable(agent):
            raise InputError("the agent must be a function from an observation to an action")
        return Agent(agent, self._scenario, self._features, self._powers)

    def start(self, drops: Sequence[int]) -> np.ndarray:
        for drop in drops:
            require_integer("the drop", drop, 0)
        cell = self._cell = Cell(self._played, drops, self._split)
        self._known = cell.reset()
        # No action earns a reward in the warm-up, so greedy plays it, under the scenario's
        # fairness. It is still observed, since some features are averages.
        for _ in range(self._scenario.warm_up_slots):
            self.agent.observe(self._known, cell.system)
            greedy = self.agent.ask(self._known, cell.system)
            (self._known,), _ = cell.step_all([greedy])
        self._paid = cell.merit_so_far()[0].numpy()
        return self.agent.observe(self._known, cell.system)

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """The observations, the rewards, and once the drops are over the metrics."""
        cell = self._cell
        if cell.slot < 0 or self.done:
            raise InputError("this environment is not running: call reset first")
        (self._known,), _ = cell.step_all([self.agent.act(actions, self._known, cell.system)])
        before, self._paid = self._paid, cell.merit_so_far()[0].numpy()
        metrics: dict[str, np.ndarray] = (
            {n: x[0].numpy() for n, x in cell.figures().items()} if cell.done else {}
        )
        return self.agent.observe(self._known, cell.system), self._paid - before, metrics


class CellEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """An episode is one drop of `scenario`, and a step is one of its `slots`.

    `reset` plays the drop's warm-up, with greedy under the scenario's fairness.

    observation: float32 in [-1, 1]. Reshaped to [len(features), K], it has a row for each feature.
    action: 2K numbers a in [-1, 1]. The first K give the weights exp(5a), under which greedy
        selects the users, and the others give the link's margins of 10a dB.
    powers: K more numbers a follow, which change the users' powers by 20a dB, up to their maximum.
    reward: the slot's part of the scenario's objective, signed so that more is better.
    split: where the drops come from. `compare` reports on "test", and shares none with "train".
    features: as for `VectorCellEnv`.
    truncate: end by `truncated`, in place of `terminated`. The drop then lasts one slot longer,
        which is the last observation. It is never played, so `info` holds no metrics.
        Channels and arrivals stay the same, except that one long trace is cut at other places.
    """

    features = tuple(USUAL)

    def __init__(
        self,
        scenario: Scenario,
        split: str = "train",
        *,
        features: Sequence[str] | None = None,
        truncate: bool = False,
        powers: bool = False,
        render_mode: None = None,
    ) -> None:
        episodes = _Episodes(scenario, 1, split, features, truncate, powers, render_mode)
        self._episodes = episodes
        self.scenario, self.split, self.features = scenario, split, episodes.agent.features
        self.observation_space, self.action_space = (
            episodes.observation_space,
            episodes.action_space,
        )
        # Gymnasium makes copies from a spec. This one needs no entry in its global registry.
        again = partial(
            CellEnv, scenario, split, features=features, truncate=truncate, powers=powers
        )
        self.spec = gymnasium.envs.registration.EnvSpec("mmlearn/Cell-v0", again)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start a random drop, or the one that `options={"drop": number}` names."""
        super().reset(seed=_plain_seed(seed))
        drop = _named_drop(options, _random_drop(self.np_random))
        return self._episodes.start([drop])[0], {"drop": drop}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """With `terminated`, `info` holds the cell's metrics, such as `goodput`."""
        observations, rewards, metrics = self._episodes.step([action])
        info = {name: values.item() for name, values in metrics.items()}
        return observations[0], rewards.item(), *self._episodes.ends, info

    def render(self) -> None:
        """Nothing, as Gymnasium asks under `render_mode=None`."""

    def scheduler(self, agent: Callable[[np.ndarray], np.ndarray]) -> Scheduler:
        """`agent`, a function from one observation to one action, as a scheduler for `compare`.

        Like a trained network, it is left out on the part of a channel file that it learned from.
        """
        return self._episodes.scheduler(partial(_one_by_one, agent) if callable(agent) else agent)


class VectorCellEnv(VectorEnv):
    """`num_envs` of `CellEnv` in one batched cell, which is many times faster than separate ones.

    All episodes end together, and the next step then starts new ones, as is Gymnasium's default.
    With `reset(seed=s)`, environment i plays the drops of a `CellEnv` with the seed s + i.

    features: names that make an observation [K, len(features)]. They may be those of
        `CellEnv.features`, `rate` and `slots_needed`, or any field with a number for each user.
        None gives the flat observation of `CellEnv`.
    truncate, powers: as for `CellEnv`.
    """

    def __init__(
        self,
        scenario: Scenario,
        num_envs: int,
        split: str = "train",
        *,
        features: Sequence[str] | None = None,
        truncate: bool = False,
        powers: bool = False,
        render_mode: None = None,
    ) -> None:
        require_integer("num_envs", num_envs)
        num_envs = int(num_envs)
        episodes = _Episodes(scenario, num_envs, split, features, truncate, powers, render_mode)
        self._episodes = episodes
        self.scenario, self.split, self.features = scenario, split, episodes.agent.features
        self.num_envs, self.metadata = num_envs, {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self.single_observation_space = episodes.observation_space
        self.single_action_space = episodes.action_space
        self.observation_space = batch_space(episodes.observation_space, num_envs)
        self.action_space = batch_space(episodes.action_space, num_envs)
        self._generators = [np_random()[0] for _ in range(num_envs)]

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start random drops, or those that `options={"drop": numbers}` lists."""
        if isinstance(seed, int | np.integer):
            super().reset(seed=_plain_seed(seed))
            seed = range(int(seed), int(seed) + self.num_envs)
        for place, own in enumerate(self._for_each("seed", seed) if seed is not None else ()):
            if own is not None:
                self._generators[place] = np_random(_plain_seed(own))[0]
        drops = _named_drop(options, [_random_drop(rng) for rng in self._generators])
        return self._episodes.start(self._for_each("drop", drops)), self._info(
            {"drop": np.array(drops)}
        )

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """With `terminated`, `info` holds the metrics. A step after the end ignores its actions."""
        if self._episodes.done:
            (observations, info), rewards = self.reset(), np.zeros(self.num_envs)
        else:
            observations, rewards, metrics = self._episodes.step(actions)
            info = self._info(metrics)
        terminated, truncated = (np.full(self.num_envs, end) for end in self._episodes.ends)
        return observations, rewards, terminated, truncated, info

    def render(self) -> None:
        """Nothing, as Gymnasium asks under `render_mode=None`."""

    def scheduler(self, agent: Callable[[np.ndarray], np.ndarray]) -> Scheduler:
        """`agent` as a scheduler for `compare`. It is called once for a whole batch of any size."""
        return self._episodes.scheduler(agent)

    def _for_each(self, key: str, values: Any) -> Sequence[Any]:
        if np.ndim(values) != 1 or len(values) != self.num_envs:
            raise InputError(f"{key} must list one value for each of {self.num_envs} environments")
        return values

    def _info(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Gymnasium pairs each key with a mask of the environments that have it."""
        return arrays | {f"_{name}": np.ones(self.num_envs, bool) for name in arrays}


def _require_room(scenario: Scenario, count: int) -> None:
    """Each drop takes at least two random generators, and a few copies of its channel."""
    source, system = scenario.source, scenario.source.seen_system
    channel = 2 * source.dtype.itemsize * system.subcarriers * system.users * system.rf_chains
    require_memory(f"num_envs={count}", count * (2000 + 4 * channel))


def _plain_seed(seed: Any) -> int | None:
    """Gymnasium takes only Python's integers, and libraries often give NumPy's."""
    if seed is None:
        return None
    require_integer("seed", seed, 0)
    return int(seed)


def _random_drop(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


def _named_drop(options: dict[str, Any] | None, otherwise: Any) -> Any:
    for key in options or ():
        require_choice("a key of options", key, ("drop",))
    return (options or {}).get("drop", otherwise)


def _one_by_one(agent: Callable[[np.ndarray], np.ndarray], observations: np.ndarray) -> list[Any]:
    return [agent(observation) for observation in observations]
