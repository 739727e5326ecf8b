"""Networks that point at users over time: the base class, and ours."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_map

from mmlearn.cell.scenario import Scenario
from mmlearn.core.backend import has_kernel
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError, require_boolean, require_integer
from mmlearn.core.system import System
from mmlearn.policy.base import DirectPolicy
from mmlearn.policy.inputs import PolicyInputs
from mmlearn.policy.networks.over_users import OverUsers
from mmlearn.policy.networks.user_state import (
    UserState,
    feature_count,
    feature_matters,
    own_fields_in,
    sloped_features,
)
from mmlearn.policy.pointing import Pointed, output_count, point
from mmlearn.policy.replay import Replay, Replayable, played_slots
from mmlearn.scheduling.band import MCS_SHARE, shares_queues, subcarrier_by_subcarrier
from mmlearn.scheduling.tuned import backed_off

# A search's first step in an offset of an output or in a slope, and in the back-off.
_STEP, _BACKOFF_STEP_DB = 0.4, 2.5
# The name of the offsets among the weights of a checkpoint.
_STORED = "searched_offsets"


class PointedSlot(NamedTuple):
    """What a `UserNetwork` keeps of a slot in training. Each has a row for each subcarrier."""

    features: Tensor
    overlaps: Tensor
    pointed: Pointed


class UserNetwork(DirectPolicy, Replayable):
    """A network that gives each user some outputs, from which mmlearn points at users one by one.

    A subclass writes `forward`, from features [drops, K, feature_count] to outputs
    [drops, K, output_count]. The outputs say what the exact rates are worth. At each pick, a
    candidate k has the logit

        2 + 3 (a_k . t_k + sum_j b_j . d_jk),

    and stopping has the logit 0. Here a and b are parts of a user's outputs. t_k are terms of the
    rate that k would get, such as whether it would finish a packet in time. d_jk is how much k
    would change the terms of j, who was picked before it.

    It learns by `EpisodePPO`. Start the last layer at zero, since large random outputs may make it
    always stop, and then it explores nothing.

    A search can fit it to a cell with no gradient, by its *offsets*, which start at 0. One is added
    to each output. The first output also gets a slope on some features, such as the time that a
    packet has left. The last offset is a back-off in dB, by which the exact rates are worked out.

    fields: the names of the fields of your own parts. None is all that the training scenario has.
    powers: whether it also chooses each sender's power.

    For example:

        class Linear(mmlearn.UserNetwork):
            def __init__(self, fields=None):
                super().__init__(fields)
                self.layer = torch.nn.Linear(self.feature_count, self.output_count, bias=False)
                torch.nn.init.zeros_(self.layer.weight)

            def forward(self, state):
                return self.layer(state.features)

        pointer = mmlearn.train(Linear, mmlearn.Scenario(slots=20), loss=mmlearn.EpisodePPO())
    """

    makes_own_weights = True
    learning_rate = 0.006

    def __init__(self, fields: Sequence[str] | None = None, powers: bool = False) -> None:
        require_boolean("policy.powers", powers)
        super().__init__()
        self.further_fields, self._sets_powers = tuple(fields or ()), powers
        wanted = ("channel", *self.further_fields, *["headroom_db"] * powers)
        self.needs = tuple(dict.fromkeys((*wanted, *type(self).needs)))
        self.feature_count = feature_count(self.further_fields)
        self.output_count = output_count(powers)
        self._sloped = sloped_features(self.further_fields)
        self._tuned_offsets: tuple[float, ...] = (0.0,) * (
            self.output_count + len(self._sloped) + 1
        )

    @classmethod
    def arguments_for_training(cls, known: Drops) -> dict[str, Any]:
        # The built-in features leave the headroom out, since it is 0 without power control.
        headroom = ["headroom_db"] if known.headroom_db.any() else []
        return {"fields": [*own_fields_in(known), *headroom]}

    @abstractmethod
    def forward(self, state: UserState) -> Tensor:
        """[drops, K, output_count]. It should keep nothing from one call to the next."""

    def tuned_offsets(self) -> tuple[float, ...]:
        return self._tuned_offsets

    def spread_of_offsets(self, scenario: Scenario) -> tuple[float, ...]:
        of_slopes = [_STEP * feature_matters(feature, scenario) for feature in self._sloped]
        return *[_STEP] * self.output_count, *of_slopes, _BACKOFF_STEP_DB

    def set_tuned_offsets(self, offsets: Sequence[float]) -> None:
        if len(offsets) != len(self._tuned_offsets):
            raise InputError(f"{type(self).__name__} has {len(self._tuned_offsets)} offsets")
        # Single precision, as a checkpoint has them.
        self._tuned_offsets = tuple(torch.tensor(offsets, dtype=torch.float32).tolist())

    def outputs_with_offsets(self, state: UserState) -> Tensor:
        """What the picks go by: the answer of `forward`, with the offsets and the slopes."""
        outputs = self._checked(self(state), state)
        if not any(self._tuned_offsets):
            return outputs
        offsets = outputs.new_tensor(self._tuned_offsets)
        by_slopes = state.features[..., self._sloped] @ offsets[self.output_count : -1]
        to_first = pad(by_slopes[..., None], (0, self.output_count - 1))
        return outputs + offsets[: self.output_count] + to_first

    @has_kernel
    def decide(self, inputs: PolicyInputs) -> Decision:
        drops, system = inputs.known, inputs.system
        # With an estimate that ages, a link stands between the rate and the data.
        carried = MCS_SHARE if "age" in drops else 1
        lowered = backed_off(system, self._tuned_offsets[-1], system.scheduled)
        blocks: list[PointedSlot] = []

        def on_a_block(own: Drops, told: System) -> Decision:
            if "backlog" in own:  # Earlier subcarriers may have taken some of the oldest packet.
                own = own.replace(oldest_bits=own.oldest_bits.minimum(own.backlog))
            state = UserState.of(own, system, self.further_fields, inputs.backend)
            outputs = self.outputs_with_offsets(state)
            decision, pointed = point(
                outputs, own, lowered, self._sets_powers, self.training, carried, inputs.backend
            )
            if pointed is not None:
                blocks.append(PointedSlot(state.features, state.overlaps, pointed))
            return decision

        if shares_queues(drops, system):
            decision = subcarrier_by_subcarrier(on_a_block, drops, system, carried)
        else:
            decision = on_a_block(drops, system)
        if self.training:
            slot = tree_map(lambda *parts: torch.stack(parts, 1).flatten(0, 1), *blocks)
            drops.memory.setdefault("played", []).append(slot)
        return decision

    def replay_of(self, memory: dict[Any, Any], places: int) -> Replay:
        return Pointings(self, played_slots(self, UserNetwork, memory), places)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """The offsets are stored only once a search has moved them."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if any(self._tuned_offsets):
            destination[prefix + _STORED] = torch.tensor(self._tuned_offsets)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        stored = state_dict.pop(prefix + _STORED, None)
        self.set_tuned_offsets(
            [0] * len(self._tuned_offsets) if stored is None else stored.tolist()
        )
        super()._load_from_state_dict(state_dict, prefix, *others)

    def _checked(self, outputs: Any, state: UserState) -> Tensor:
        name, shape = type(self).__name__, (*state.features.shape[:2], self.output_count)
        if getattr(outputs, "shape", None) != shape:
            found = list(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
            raise InputError(
                f"{name}.forward must return [drops, users, self.output_count], here "
                f"{list(shape)}, not {found}"
            )
        if not torch.compiler.is_compiling() and not outputs.isfinite().all():
            raise InputError(f"{name}.forward returned NaN or infinity: have its weights diverged?")
        return outputs


class Pointings(Replay):
    """A `UserNetwork`'s choices are its picks and its levels of power."""

    def __init__(self, policy: UserNetwork, played: Sequence[PointedSlot], places: int) -> None:
        self._policy, self._places = policy, places
        self._played = tree_map(lambda *slots: torch.stack(slots), *played)
        self.features = self._played.features
        with torch.no_grad():
            parts = torch.arange(len(played)).split(8)
            self._then = torch.cat([self._log_probabilities(slots) for slots in parts])

    def log_ratios(self, slots: Tensor) -> Tensor:
        return self._log_probabilities(slots) - self._then[slots]

    def _log_probabilities(self, slots: Tensor) -> Tensor:
        # The slots join the drops, so that the network meets the shapes that it met in play.
        features, overlaps, pointed = tree_map(lambda x: x[slots].flatten(0, 1), self._played)
        outputs = self._policy.outputs_with_offsets(UserState(features, overlaps, self._places))
        return pointed.log_probabilities(outputs).unflatten(0, (len(slots), -1))


class PointerOverTime(UserNetwork):
    """Two layers over each user's features and the sum of all users' embeddings.

    It has no rule inside it, and is the same for any number and order of users.
    """

    def __init__(
        self, width: int = 48, fields: Sequence[str] | None = None, powers: bool = False
    ) -> None:
        require_integer("policy.width", width, 2)
        super().__init__(fields, powers)
        self.layers = OverUsers(self.feature_count, width, self.output_count)

    def forward(self, state: UserState) -> Tensor:
        return self.layers.of_users_with_data(state.features, state.places)
