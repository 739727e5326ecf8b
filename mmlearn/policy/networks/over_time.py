"""Networks that point at users over time: the base class, and ours."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear
from torch.utils._pytree import tree_map

from mmlearn.cell.scenario import Scenario
from mmlearn.core.backend import choose_backend, has_kernel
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
    needed_of,
    own_fields_in,
    sloped_features,
)
from mmlearn.policy.pointing import Pointed, output_count, point
from mmlearn.policy.replay import Replay, Replayable, played_slots
from mmlearn.scheduling.band import MCS_SHARE, shares_queues, subcarrier_by_subcarrier
from mmlearn.scheduling.forecast import forecast, is_tracked, with_margins
from mmlearn.scheduling.index import Constants, amplified, caution
from mmlearn.scheduling.tuned import backed_off

# A search's first step in an offset of an output or in a slope, and in the back-off.
_STEP, _BACKOFF_STEP_DB = 0.4, 2.5
# Among neighbours it pays to keep a sender for tens of slots, which takes far steeper slopes.
_SLOPE_STEP_AMONG_NEIGHBOURS = 6
# The index's constants of caution, where no tracker makes a forecast. Each has its start without
# and with an estimate that ages, and a search's first step.
_CAUTION = {
    "margin_db": (0, 0, 0.5),
    "outer_loop": (1, 0, 0.3),
    "stale_margin_db": (0, 2.2, 0.5),
    "shrink": (0, 0.4, 0.2),
}
# What a checkpoint holds beside the weights.
_STORED, _FORECASTS = "searched_offsets", "makes_a_forecast"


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
    packet has left. One offset is a back-off in dB, by which the exact rates are worked out.

    Where estimates age and no tracker makes a forecast, as with `csi=sounded`, it decides on the
    index's forecast and sets the link's margins as the index does. Four offsets adjust those.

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
        wanted = ("channel", *needed_of(self.further_fields), *["headroom_db"] * powers)
        self.needs = tuple(dict.fromkeys((*wanted, *type(self).needs)))
        self.feature_count = feature_count(self.further_fields)
        self.output_count = output_count(powers)
        self._sloped = sloped_features(self.further_fields)
        # The offsets are those of the outputs, the slopes, the back-off, and those of caution.
        self._backoff_place = self.output_count + len(self._sloped)
        self._tuned_offsets: tuple[float, ...] = (0.0,) * (self._backoff_place + 1 + len(_CAUTION))
        self._linear_offsets: tuple[Tensor, Tensor] | None = None
        self.makes_a_forecast = True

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
        has_neighbours = scenario.source.channels.hears_other_cells
        slope_step = _SLOPE_STEP_AMONG_NEIGHBOURS if has_neighbours else _STEP
        of_slopes = [slope_step * feature_matters(feature, scenario) for feature in self._sloped]
        known, link = scenario.probe(), scenario.link
        is_free = self.makes_a_forecast and not is_tracked(known)
        of_margins = is_free and link.adapts and link.heeds_margins
        ages = is_free and "age" in known
        matters = of_margins, of_margins, of_margins and ages, ages
        of_caution = [
            step * does for (*_, step), does in zip(_CAUTION.values(), matters, strict=True)
        ]
        return *[_STEP] * self.output_count, *of_slopes, _BACKOFF_STEP_DB, *of_caution

    def set_tuned_offsets(self, offsets: Sequence[float]) -> None:
        if len(offsets) != len(self._tuned_offsets):
            raise InputError(f"{type(self).__name__} has {len(self._tuned_offsets)} offsets")
        # Single precision, as a checkpoint has them.
        values = torch.tensor(offsets, dtype=torch.float32, device="cpu")
        self._tuned_offsets = tuple(values.tolist())
        slopes = values.new_zeros(self.output_count, self.feature_count)
        slopes[0, self._sloped] = values[self.output_count : self._backoff_place]
        self._linear_offsets = (slopes, values[: self.output_count]) if values.any() else None

    def outputs_with_offsets(self, state: UserState, backend: str = "torch") -> Tensor:
        """What the picks go by: the answer of `forward`, with the offsets and the slopes."""
        outputs = self._checked(self._answer(state, backend), state)
        if self._linear_offsets is None:
            return outputs
        slopes, offsets = self._linear_offsets
        return outputs + linear(state.features, slopes.to(outputs), offsets.to(outputs))

    def _answer(self, state: UserState, backend: str) -> Tensor:
        return self(state)

    @has_kernel
    def decide(self, inputs: PolicyInputs) -> Decision:
        heard, system = inputs.known, inputs.system
        if not self.steers_the_link("age" in heard, is_tracked(heard)):
            return self._pointed(heard, system, inputs.backend)
        constants = self._caution("age" in heard)
        ahead = forecast(heard, constants.hearings)
        gain_db, margin_db = caution(ahead, system, constants)
        decision = self._pointed(amplified(ahead, gain_db), system, inputs.backend)
        return with_margins(decision, heard, ahead, system, margin_db)

    def steers_the_link(self, ages: bool, is_tracked: bool) -> bool:
        """Whether it makes a forecast or sets margins. ages: whether the estimates have an age."""
        is_asked = ages or any(self._tuned_offsets[self._backoff_place + 1 :])
        return self.makes_a_forecast and is_asked and not (ages and is_tracked)

    def _caution(self, ages: bool) -> Constants:
        pairs = zip(_CAUTION.items(), self._tuned_offsets[self._backoff_place + 1 :], strict=True)
        values: dict[str, Any] = {key: starts[ages] + offset for (key, starts), offset in pairs}
        # Below 0, the outer loop would drive the margins away from its target.
        return Constants(**values | {"outer_loop": max(values["outer_loop"], 0)})

    def _pointed(self, drops: Drops, system: System, backend: str) -> Decision:
        # With an estimate that ages, a link stands between the rate and the data.
        carried = MCS_SHARE if "age" in drops else 1
        lowered = backed_off(system, self._tuned_offsets[self._backoff_place], system.scheduled)
        blocks: list[PointedSlot] = []

        def on_a_block(own: Drops, told: System) -> Decision:
            if own is not drops:  # Earlier subcarriers may have taken some of the oldest packet.
                own = own.replace(oldest_bits=own.oldest_bits.minimum(own.backlog))
            state = UserState.of(own, system, self.further_fields, backend)
            outputs = self.outputs_with_offsets(state, backend)
            decision, pointed = point(
                outputs, own, lowered, self._sets_powers, self.training, carried, backend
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
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + _STORED] = torch.tensor(self._tuned_offsets)
        destination[prefix + _FORECASTS] = torch.tensor(self.makes_a_forecast)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        """Format 2 has neither entry. Its weights learned without a forecast, and keep to that."""
        self.makes_a_forecast = bool(state_dict.pop(prefix + _FORECASTS, False))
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
        if not torch.compiler.is_compiling() and not math.isfinite(outputs.detach().sum()):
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
            in_play = [self._log_probabilities(slots) for slots in parts]
        self.log_probabilities: Tensor = torch.cat(in_play)

    def log_ratios(self, slots: Tensor) -> Tensor:
        return self._log_probabilities(slots) - self.log_probabilities[slots]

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

    def _answer(self, state: UserState, backend: str) -> Tensor:
        # The kernel knows our layers alone, and neither a subclass nor an assigned method.
        is_ours = type(self) is PointerOverTime and "forward" not in self.__dict__
        if is_ours and choose_backend(backend, state.features) == "compiled":
            return self.layers.by_kernel(state.features, state.places)
        return self(state)
