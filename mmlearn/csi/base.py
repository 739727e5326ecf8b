"""Channel state information: what the base station knows when it schedules."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from mmlearn.channels.source import DropSource
from mmlearn.core.drops import FOLLOW, Drops
from mmlearn.core.errors import InputError, require_boolean, require_integer, require_number
from mmlearn.core.parts import name_after_class, overrides
from mmlearn.core.sending import Sending
from mmlearn.core.system import System
from mmlearn.phy.array import PathsOnBeams
from mmlearn.phy.combiner import beams_to_chains, chains_to_beams
from mmlearn.phy.denoising import denoised
from mmlearn.phy.feedback import feedback_bits, reported_channel

_ERROR_STREAM = 1
_BEAM_FIELDS = ("beams", "chosen_beams")


@dataclass(frozen=True)
class CSI(ABC):
    """What the base station knows of the channel when it schedules. A subclass writes `observe`.

    That turns the true drops, whose `channel` h is [rows, K, N], into the known ones. This model
    has a random error in the phase of each element: the estimate is h exp(j e), with |e| <= 0.5.

    ```python
    import torch
    import mmlearn

    class PhaseError(mmlearn.CSI):
        def observe(self, drops):
            error = drops.uniform(*drops.channel.shape[1:]) - 0.5
            return drops.replace(channel=drops.channel * torch.exp(1j * error))

    truth, known = mmlearn.Scenario(csi=PhaseError()).first_slot([0], "tuning")
    assert torch.allclose(known.channel.abs(), truth.channel.abs()) and "angles" not in known
    ```
    """

    name: ClassVar[str]

    def __init_subclass__(cls, **arguments: Any) -> None:
        super().__init_subclass__(**arguments)
        name_after_class(cls)

    @abstractmethod
    def observe(self, drops: Drops) -> Drops:
        """What is known of the true drops, such as `drops.replace(channel=estimate)`.

        Beside an estimate, the true `beamspace`, directions and path shares are withheld, unless
        they are named in `replace` or `only`.
        """

    @property
    def hands_over_the_truth(self) -> bool:
        """Whether `observe` hides and changes nothing, so that what is known may count as true."""
        return False

    @property
    def suits_every_link(self) -> bool:
        """Whether it surely gives an estimate and its error. If not, a scenario tries a drop."""
        return False

    @property
    def delay_slots(self) -> int:
        """How many slots pass before the base station can use what it has heard."""
        return 0

    def compares_phases_over_time(self, source: DropSource) -> bool:
        """Whether it matters how a user's phase in one slot relates to that in another."""
        return False

    def check(self, source: DropSource) -> None:  # noqa: B027
        """Refuse a source that this knowledge does not fit."""

    def warm_up_slots(self, system: System) -> int:
        """How many slots of scheduling this knowledge needs to forget how a drop began."""
        return 0

    def pilot_share(self, source: DropSource) -> float:
        """The share of all symbols that this knowledge costs. They carry no data."""
        return 0

    def describe(self, system: System) -> dict[str, float]:
        """Numbers about the knowledge, for the result files."""
        return {}


class TrackingCSI(CSI):
    """Knowledge that builds up over the slots, and depends on who has been scheduled.

    A cell calls `observe` before each slot and `hear` after it, both with that slot's true drops,
    whose `memory` is this model's own. `drops.of_users("channel", users)` makes a moving channel
    only for those users. The cell begins `lookback_slots` before slot 0, with nobody scheduled.
    """

    @property
    def lookback_slots(self) -> int:
        return 0

    def compares_phases_over_time(self, source: DropSource) -> bool:
        return True

    def first_memory(self, source: DropSource) -> dict[Any, Any]:
        """What `drops.memory` holds at the start, such as facts about the hardware."""
        return {}

    @abstractmethod
    def hear(self, drops: Drops, users: Tensor) -> None:
        """Note in `drops.memory` that users [drops, S], padded with -1, have sent in this slot.

        `drops.beams_in_use` [drops, N] holds the DFT beams that the RF chains were on. It is absent
        with sub-arrays, and for a file that is on beams already.
        """

    def hear_sending(self, drops: Drops, sending: Sending) -> None:
        """`hear`, for a model whose hearings depend on the senders' powers or on interferers."""
        self.hear(drops, sending.users.flatten(0, 1))


@dataclass(frozen=True)
class PerfectCSI(CSI):
    """Everything that the source knows."""

    name: ClassVar[str] = "perfect"

    def __init_subclass__(cls, **arguments: Any) -> None:
        super().__init_subclass__(**arguments)
        # The name would label the results, and make a network read an estimate as exact.
        if cls.observe is not PerfectCSI.observe and cls.name == "perfect":
            cls.name = cls.__dict__.get("name", cls.__name__)

    @property
    def hands_over_the_truth(self) -> bool:
        return not overrides(self, "observe")

    @property
    def suits_every_link(self) -> bool:
        return self.hands_over_the_truth

    def observe(self, drops: Drops) -> Drops:
        return drops


@dataclass(frozen=True)
class PartialCSI(CSI):
    """Knowledge that falls short of the true channel."""

    def check(self, source: DropSource) -> None:
        if source.beams_follow_gains:
            raise InputError(
                f"beams={source.beams} reads the true channel, which csi={self.name} hides"
            )


@dataclass(frozen=True)
class AngleCSI(PartialCSI):
    """Only what changes slowly: angles of arrival and long-term powers."""

    name: ClassVar[str] = "aoa"

    def observe(self, drops: Drops) -> Drops:
        return drops.only(
            ("angles", "directions", "paths", "path_shares", "mean_power", *_BEAM_FIELDS)
        )

    def check(self, source: DropSource) -> None:
        super().check(source)
        if source.beams == FOLLOW:
            raise InputError("beams=follow needs an estimate of the channel, which csi=aoa lacks")
        if "directions" not in source.draw([0], "tuning"):
            raise InputError(
                "csi=aoa needs angles of arrival, which a file and channel=rayleigh lack"
            )


def chain_responses(drops: Drops, system: System) -> tuple[Tensor, Tensor]:
    """What each path puts on the RF chains at a unit gain and a `mean_power` of 1.

    It reads `directions`, `path_shares` and `chosen_beams`. Each polarisation of a path has a gain
    of its own, and so a row. Returns the responses, complex [rows, N], and the flat index
    (drop x users + user) of each row's owner.
    """
    directions = drops.directions
    present = ~directions[..., 0].isnan()
    owner = torch.repeat_interleave(present.sum(-1).flatten())
    drop, beams = owner // directions.shape[1], drops.chosen_beams
    paths = PathsOnBeams(directions[present].double(), drop, beams, system.panel, directions.dtype)
    amplitudes = (system.rows * system.columns * drops.path_shares[present]).sqrt()
    on_beams = (paths.each() * amplitudes[:, None, None]).flatten(0, 1)
    return beams_to_chains(on_beams, system.combiner), owner.repeat_interleave(system.polarisations)


@dataclass(frozen=True, kw_only=True)
class ReportedCSI(PartialCSI):
    """Beam training: each user reports its strongest beams, with quantised coefficients.

    Under two stages it still reports beams, and the base station works out the chains.
    """

    name: ClassVar[str] = "cqi"
    reported_beams: int = 3
    coefficient_bits: float = 8

    def __post_init__(self) -> None:
        require_integer("csi.reported_beams", self.reported_beams)
        if self.coefficient_bits != math.inf:
            require_integer("csi.coefficient_bits", self.coefficient_bits, 2)
            require_number("csi.coefficient_bits", self.coefficient_bits, 2, 32)

    def observe(self, drops: Drops) -> Drops:
        on_beams = chains_to_beams(drops.channel, drops.combiner)
        reports = reported_channel(on_beams, self.reported_beams, self.coefficient_bits)
        return drops.only(_BEAM_FIELDS).replace(channel=beams_to_chains(reports, drops.combiner))

    def check(self, source: DropSource) -> None:
        super().check(source)
        if self.reported_beams > source.seen_system.rf_chains:
            raise InputError(
                f"csi.reported_beams ({self.reported_beams}) cannot exceed system.rf_chains "
                f"({source.seen_system.rf_chains})"
            )

    def describe(self, system: System) -> dict[str, float]:
        bits = feedback_bits(system.rf_chains, self.reported_beams, self.coefficient_bits)
        return {"feedback_bits": bits}


@dataclass(frozen=True, kw_only=True)
class NoisyCSI(PartialCSI):
    """The channel plus CN(0, 10^(error_db / 10)) on each element, whose mean power is 1.

    denoise: give every scheduler the posterior mean instead, under a prior that is sparse over
    the beams (which a second stage's chains are not).
    """

    name: ClassVar[str] = "noisy"
    error_db: float = -10
    denoise: bool = False

    def __post_init__(self) -> None:
        require_number("csi.error_db", self.error_db, -100, 100)
        require_boolean("csi.denoise", self.denoise)

    @property
    def suits_every_link(self) -> bool:
        return not overrides(self, "observe")

    def observe(self, drops: Drops) -> Drops:
        channel = chains_to_beams(drops.channel, drops.combiner)
        variance = 10 ** (self.error_db / 10)
        shape = (*channel.shape[1:], 2)
        normal = np.stack([rng.standard_normal(shape) for rng in drops.generators(_ERROR_STREAM)])
        error = torch.view_as_complex(torch.from_numpy(normal)).to(channel.dtype).to(drops.device)
        estimate = channel + math.sqrt(variance / 2) * error
        known = drops.only(_BEAM_FIELDS)
        if self.denoise:
            return with_denoised(known, estimate, variance, drops.combiner)
        variances = channel.real.new_full((len(drops),), variance)
        # Worked out only for a link that asks how far the estimate can be trusted.
        posterior = cache(partial(denoised, estimate, variance))
        return known.replace(
            channel=beams_to_chains(estimate, drops.combiner),
            error_variance=variances,
            channel_mean=lambda: beams_to_chains(posterior()[0], drops.combiner),
            channel_variance=lambda: posterior()[1],
        )


def with_denoised(drops: Drops, on_beams: Tensor, variance: float | Tensor, combiner: str) -> Drops:
    """`drops` with the posterior mean of an estimate [drops, K, N], and the error that remains."""
    estimate, uncertainty = denoised(on_beams, variance)
    channel = beams_to_chains(estimate, combiner)
    return drops.replace(
        channel=channel,
        error_variance=uncertainty.mean((1, 2)),
        channel_mean=channel,
        channel_variance=uncertainty,
    )
