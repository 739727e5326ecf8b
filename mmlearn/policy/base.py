"""The base class of every learned scheduler's network."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

from torch import Tensor, nn

from mmlearn.cell.scenario import Scenario
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError
from mmlearn.core.parts import overrides, refuse_hidden_settings, refuse_skipped_methods
from mmlearn.policy.inputs import PolicyInputs


class PolicyStep(NamedTuple):
    """Where a decoding stands. Each drop is decoded `samples` times side by side.

    picks: int64 [drops, samples, steps so far], the users chosen, with -1 after a stop.
    available: bool [drops, samples, K], the users that are heard and not yet chosen.
    remaining: the places left after this one.
    memory: a dict that lasts for one decoding, in which a policy keeps what it likes.
    """

    picks: Tensor
    available: Tensor
    remaining: int
    memory: dict[str, Any]


class Policy(nn.Module, ABC):
    """A network that encodes what is known once, and then scores the users at each step.

    With e = encode(inputs), the picks u_1, u_2, ... have the probability
      prod_t softmax(score(e, u_1 ... u_{t-1}))[u_t],
    where the softmax is over the users that are left, and over stopping if that has a logit.
    `inputs.received` is complex [drops, K, N], and the logits are [drops, samples, K or K + 1].
    Training draws the picks, and a scheduler takes the highest logit.

    The framework masks, stops, samples and trains. A checkpoint stores the class's name and the
    constructor's arguments, which must therefore be plain values.

    `needs` names the fields of `Drops` that it reads from `inputs.known`, if any.
    `learning_rate` is what training uses unless it is given another.

    For example:

        class ByEnergy(mmlearn.Policy):
            def __init__(self, width=16):
                super().__init__()
                self.layers = nn.Sequential(nn.Linear(1, width), nn.ReLU(), nn.Linear(width, 1))

            def encode(self, inputs):
                energy = inputs.received.abs().square().sum(-1, keepdim=True)  # [drops, K, 1]
                return self.layers(energy.log1p())[..., 0]

            def score(self, encoded, step):
                return encoded[:, None].expand(step.available.shape)  # [drops, samples, K]

        pointer = mmlearn.Pointer()
        pointer.network = ByEnergy()
    """

    needs: tuple[str, ...] = ()
    learning_rate: float = 1e-3
    # True of a network that ignores `inputs.weights`, and so cannot follow a wrapper's priority.
    makes_own_weights: bool = False
    # Whether a result row names its class. The pointer for one slot goes without saying.
    named_in_results: bool = True
    _constructor_arguments: dict[str, Any]
    _csi_and_data: tuple[str, Any] | None = None

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        policy: Self = super().__new__(cls)
        # Noted here, so that a subclass need not pass its arguments on.
        signature = inspect.signature(cls.__init__)
        given = signature.bind_partial(policy, *args, **kwargs).arguments
        arguments: dict[str, Any] = {}
        for name, parameter in list(signature.parameters.items())[1:]:
            if parameter.kind is parameter.VAR_KEYWORD:
                arguments |= given.get(name, {})
            elif name in given:
                arguments[name] = given[name]
            elif isinstance(parameter.default, bool | int | float | str):
                arguments[name] = parameter.default
        policy._constructor_arguments = arguments
        return policy

    @classmethod
    def arguments_for_training(cls, known: Drops) -> dict[str, Any]:
        """Arguments of the constructor that depend on what is known in the training scenario.

        Training gives these in place of any that were left out or None.
        """
        return {}

    def arguments_for_checkpoint(self) -> dict[str, Any]:
        """Those that the constructor was given, and its plain defaults."""
        return dict(self._constructor_arguments)

    def note_csi_and_data(self, csi: str, data: Any) -> None:
        """Remember which kind of CSI its weights read, and the data that they were trained on."""
        self._csi_and_data = csi, data

    def noted_csi_and_data(self) -> tuple[str, Any] | None:
        return self._csi_and_data

    def shortlist(self, inputs: PolicyInputs) -> Tensor | None:
        """The distinct users int64 [drops, C] to consider, or None for all K.

        `encode` and `score` then meet those users alone, numbered 0 to C - 1.
        """
        return None

    def with_shortlist_length(self, length: int) -> "Policy | None":
        """A copy that lists this many users, or None if the length is the network's own affair."""
        return None

    def tuned_offsets(self) -> tuple[float, ...]:
        """A few numbers by which a search can fit it to a cell. Only a `UserNetwork` has any."""
        return ()

    def spread_of_offsets(self, scenario: Scenario) -> tuple[float, ...]:
        """The size of a search's first step in each, which is 0 for one that is of no use there."""
        return ()

    def set_tuned_offsets(self, offsets: Sequence[float]) -> None:
        """Take these in place of its own."""

    def with_tuned_offsets(self, offsets: Sequence[float]) -> Self:
        """A copy that explores nothing, and has these offsets."""
        changed = copy.deepcopy(self).eval()
        changed.set_tuned_offsets(offsets)
        return changed

    def runs_on_kernels(self) -> bool:
        """Whether compiled code can do its work. Otherwise it runs on torch, and is labelled so."""
        return False

    def refuse_ignored_overrides(self) -> None:
        """Say so before it is run, if its class writes something that would have no effect."""
        refuse_hidden_settings(self)

    def compiled_twin(self) -> Any:
        """What decodes in its place on the compiled back end, if it has such a thing."""
        return None

    def ignore_hints(self) -> None:
        """Called before weights that were trained under one CSI are fine-tuned under another."""

    def link_margins_db(self, encoded: Any, picks: Tensor) -> Tensor | None:
        """Each user's link margin [drops, samples, K], or None to leave it to the outer loop.

        picks: the finished schedules [drops, samples, S]. Training adds 1 dB of Gaussian noise.
        """
        return None

    @abstractmethod
    def encode(self, inputs: PolicyInputs) -> Any:
        """Whatever `score` needs that no pick changes. Called once for each decoding."""

    @abstractmethod
    def score(self, encoded: Any, step: PolicyStep) -> Tensor:
        """Logits [drops, samples, K], or [drops, samples, K + 1] with one for stopping.

        -inf bars a user. With no logit for stopping, a decoding ends only when nobody is left.
        """


class DirectPolicy(Policy):
    """A policy that decides all at once. It learns by an `EpisodeLoss`.

    In slot t it makes the decision d_t = decide(inputs_t), and training raises the sum over t of
    the rewards that the cell gives for them. `inputs.received` is complex [drops, K, N]. The
    decision has users, int64 [drops, S], and may have outputs such as margins [drops, K].

    While `self.training` it may explore with torch's generator, which is seeded for each step,
    and keep what its loss will need in `inputs.known.memory`.

    For example:

        class OneMargin(mmlearn.DirectPolicy):
            def __init__(self):
                super().__init__()
                self.margin_db = nn.Parameter(torch.zeros(()))

            def decide(self, inputs):
                energy = inputs.received.abs().square().sum(-1)  # [drops, K]
                users = energy.topk(inputs.system.scheduled).indices
                return mmlearn.Decision(users, margins_db=self.margin_db.expand_as(energy))

        pointer = mmlearn.Pointer()
        pointer.network = OneMargin()
    """

    @abstractmethod
    def decide(self, inputs: PolicyInputs) -> Decision:
        """The users of one slot, and their margins if it sets them."""

    def runs_on_kernels(self) -> bool:
        """True where `decide` is marked as one that hands `inputs.backend` to its searches."""
        return hasattr(self.decide, "has_kernel")

    def refuse_ignored_overrides(self) -> None:
        super().refuse_ignored_overrides()
        steps = [] if overrides(self, "decide") else ["encode", "score"]
        refuse_skipped_methods(self, [*steps, "shortlist", "link_margins_db"], instead="decide")

    def encode(self, inputs: PolicyInputs) -> Any:
        raise InputError(f"{type(self).__name__} decides all at once, and has no steps to decode")

    def score(self, encoded: Any, step: PolicyStep) -> Tensor:
        return self.encode(encoded)


@contextmanager
def not_training(policy: Policy) -> Iterator[None]:
    """Within it the policy explores nothing. Afterwards each layer has its own mode again."""
    modes = {layer: layer.training for layer in policy.modules()}
    policy.eval()
    try:
        yield
    finally:
        for layer, mode in modes.items():
            layer.training = mode
