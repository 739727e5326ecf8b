"""The rates that a schedule achieves on the true channel."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from mmlearn.cell.metrics.base import Metric
from mmlearn.cell.metrics.rates import BitErrorRate, MeasuredSINR
from mmlearn.cell.parts import SlotPart
from mmlearn.core.backend import choose_backend, kernels
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError, require_choice, require_integer
from mmlearn.core.fields import Field
from mmlearn.core.parts import is_built_in, name_after_class, overrides
from mmlearn.core.sending import Sending
from mmlearn.core.system import System
from mmlearn.phy import symbols as link
from mmlearn.phy.combiner import beams_to_chains
from mmlearn.phy.quantiser import SOLVED_BITS
from mmlearn.phy.rates import bussgang_rates, user_rates
from mmlearn.phy.tensors import take_beams, take_users

_QAM_ORDERS = {"qpsk": 4, "16qam": 16, "64qam": 64, "256qam": 256}
_SYMBOL_STREAM = 2
# How many channel elements the schedules that are scored in one call may hold.
_SCORED_ELEMENTS = 2**17


class Score(NamedTuple):
    """rates: [drops, subcarriers, ..., S] in bit/s/Hz. per_user: other numbers of that shape."""

    rates: Tensor
    per_user: Mapping[str, Tensor] = MappingProxyType({})


def scheduled_channel(drops: Drops, decision: Decision, system: System) -> Tensor:
    """The true channel of the chosen users on the chosen beams: [drops, subcarriers, ..., S, N]."""
    if decision.beams is None:
        channel = take_users(drops.channel, decision.users)
    else:
        on_beams = take_beams(take_users(drops.beamspace, decision.users), decision.beams)
        channel = beams_to_chains(on_beams, system.combiner)
    return channel.unflatten(0, (-1, system.subcarriers))


@dataclass(frozen=True)
class Scoring(SlotPart, ABC):
    """A receiver and its rate: how the scheduled users' channels become rates.

    A subclass writes `score`, which turns channels [drops, subcarriers, ..., S, N] into rates
    [drops, subcarriers, ..., S]. The built-in ones give r = log2(1 + SINR) behind the ADCs and the
    system's receiver. This one ignores the ADCs and the other users: r = log2(1 + rho |h|^2).

    ```python
    import torch
    import mmlearn

    class Alone(mmlearn.Scoring):
        def score(self, channel, drops, system):
            return mmlearn.Score(torch.log2(1 + system.snr * channel.abs().square().sum(-1)))

    cell = mmlearn.Cell(mmlearn.Scenario(scoring=Alone()))
    cell.reset()
    _, outcome = cell.step(torch.arange(12)[None])
    assert outcome.rates.shape == (1, 1, 12)
    ```
    """

    name: ClassVar[str]

    def __init_subclass__(cls, **arguments: Any) -> None:
        super().__init_subclass__(**arguments)
        name_after_class(cls)

    def check(self, system: System) -> None:
        """Refuse a system that cannot be scored this way."""

    @abstractmethod
    def score(self, channel: Tensor, drops: Drops, system: System) -> Score:
        """The rates of users who send together over channel [drops, subcarriers, ..., S, N].

        Any further axes hold separate schedules. An empty place is a row of zeros.
        drops: the true ones. For a link's expected rates they are the known ones, with other seeds.
        """

    def score_sending(self, sending: Sending) -> Score:
        """`score`, for a scoring that also takes in interferers and each chain's own bits.

        The sending's channel may have further axes, as in `score`.
        """
        if not sending.has_only_senders:
            raise InputError(
                f"{type(self).__name__}.score would ignore the interferers or the ADC bits that "
                "the air sets: use scoring=aqnm, or write score_sending"
            )
        return self.score(sending.channel, sending.drops, sending.system)

    @property
    def takes_interferers(self) -> bool:
        """Whether it has a `score_sending` that can score more than the senders."""
        return type(self).score_sending is not Scoring.score_sending

    def closed_form(self) -> "Scoring":
        """The scoring to tune, rank and train on: this one, unless it is a simulation."""
        return self

    def set_rates(self, channel: Tensor, users: Tensor, system: System) -> Tensor:
        """Narrowband rates [drops, ..., S] of the sets `users` [drops, ..., S] in closed form.

        channel: [drops, K, N]. A user of -1 has rate 0.
        """
        sets = take_users(channel, users)[:, None]
        return self.closed_form().score(sets, Drops(channel=channel), system).rates[:, 0]


@dataclass(frozen=True)
class AQNMScoring(Scoring):
    """The rate of the additive quantisation noise model."""

    name: ClassVar[str] = "aqnm"

    def score(self, channel: Tensor, drops: Drops, system: System) -> Score:
        return _aqnm(channel, system, system.distortion)

    def score_sending(self, sending: Sending) -> Score:
        if sending.has_only_senders or overrides(self, "score"):
            return super().score_sending(sending)
        channel, system, beta = sending.channel, sending.system, sending.distortion
        by_chain = None if beta is None else beta.view(len(beta), *[1] * (channel.ndim - 2), -1)
        distortion = system.distortion if by_chain is None else by_chain
        return _aqnm(channel, system, distortion, **_interferers_beside(sending))


def _aqnm(channel: Tensor, system: System, distortion: float | Tensor, **interferers: Any) -> Score:
    by_band, snr, receiver = channel.movedim(1, -3), system.snr, system.receiver
    rates = user_rates(by_band, snr, distortion, receiver, True, **interferers)
    return Score(rates.movedim(-2, 1), {})


def _interferers_beside(sending: Sending) -> dict[str, Any]:
    """The `interference` and `samples` of `user_rates`, with an axis for each further one."""
    interference, samples = sending.interference(), sending.samples()
    if interference is None:
        return {}

    def beside(values: Tensor) -> Tensor:
        return values.reshape(len(values), *[1] * (sending.channel.ndim - 4), *values.shape[1:])

    samples = samples and samples._replace(white=beside(samples.white))
    return {"interference": beside(interference), "samples": samples}


@dataclass(frozen=True)
class BussgangScoring(Scoring):
    """The rate through the real quantiser, in closed form for Gaussian symbols."""

    name: ClassVar[str] = "bussgang"

    def score(self, channel: Tensor, drops: Drops, system: System) -> Score:
        return _bussgang(channel, system)

    def score_sending(self, sending: Sending) -> Score:
        if sending.distortion is not None or overrides(self, "score"):
            return super().score_sending(sending)
        return _bussgang(sending.channel, sending.system, **_interferers_beside(sending))


def _bussgang(channel: Tensor, system: System, **interferers: Any) -> Score:
    rates = bussgang_rates(
        channel.movedim(1, -3),
        system.snr,
        system.bits,
        system.receiver,
        wideband=True,
        quantiser=system.quantiser,
        **interferers,
    )
    return Score(rates.movedim(-2, 1), {})


@dataclass(frozen=True, kw_only=True)
class SymbolScoring(Scoring):
    """log2(1 + SINR) measured on `symbols` symbols a user, through the system's quantiser.

    Every scheduler meets the same symbols and noise on a drop. QAM adds the bit error rate, and
    caps the rate at the bits that a symbol holds.
    """

    name: ClassVar[str] = "symbols"
    modulation: str = "gaussian"
    symbols: int = 2000

    def __post_init__(self) -> None:
        require_choice("scoring.modulation", self.modulation, ("gaussian", *_QAM_ORDERS))
        require_integer("scoring.symbols", self.symbols, 100)

    def closed_form(self) -> Scoring:
        return BussgangScoring()

    def declared_metrics(self) -> Sequence[Metric]:
        return [MeasuredSINR(), *([BitErrorRate()] if self.modulation in _QAM_ORDERS else [])]

    def check(self, system: System) -> None:
        if SOLVED_BITS < system.bits < math.inf:
            raise InputError(f"scoring=symbols takes system.bits up to {SOLVED_BITS}, or inf")
        if self.symbols * system.subcarriers * system.rf_chains > 2**26:
            raise InputError(
                "scoring.symbols x system.subcarriers x system.rf_chains is past the limit of "
                f"{2**26:,} samples a drop"
            )

    def score(self, channel: Tensor, drops: Drops, system: System) -> Score:
        seeds = [
            int(rng.integers(2**32))
            for rng in drops[:: system.subcarriers].generators(_SYMBOL_STREAM)
        ]
        # Axes between the subcarriers and the users hold separate transmissions.
        groups = channel.reshape(*channel.shape[:2], -1, *channel.shape[-2:]).transpose(1, 2)
        measured = torch.stack(
            [
                torch.stack([self._send(group, seed, system) for group in drop], -2)
                for drop, seed in zip(groups, seeds, strict=True)
            ],
            1,
        )
        sinr, errors = measured.reshape(2, *channel.shape[:-1])
        per_user = {"sinr_db": 10 * sinr.clamp_min(1e-10).log10()}
        rates = torch.log1p(sinr) / math.log(2)
        if order := _QAM_ORDERS.get(self.modulation):
            per_user["bit_error_rate"] = errors
            rates = rates.clamp_max(math.log2(order))
        return Score(rates, per_user)

    def _send(self, channel: Tensor, seed: int, system: System) -> Tensor:
        """The SINR and bit error rate [2, F, S] over one channel [F, S, N]."""
        generator = torch.Generator().manual_seed(seed)
        subcarriers, users, chains = channel.shape

        def gaussian(rows: int) -> Tensor:
            shape = (subcarriers, rows, self.symbols)
            return torch.randn(shape, generator=generator, dtype=torch.complex64).to(channel)

        noise = gaussian(chains)
        order = _QAM_ORDERS.get(self.modulation)
        if order:
            shape = (subcarriers, users, self.symbols, 2)
            indices = torch.randint(math.isqrt(order), shape, generator=generator).to(noise.device)
            sent = link.qam_symbols(indices, order, channel.real.dtype)
        else:
            sent = gaussian(users)
        estimates = link.receive(
            channel, sent, noise, system.snr, system.bits, system.receiver, system.quantiser
        )
        sinr, unbiased = link.measure_sinr(estimates, sent)
        errors = link.qam_bit_error_rate(unbiased, indices, order) if order else sinr * 0
        return torch.stack([sinr, errors])


class ScoredAlone(Scoring):
    """`scoring` of each user as if no other were sending."""

    def __init__(self, scoring: Scoring) -> None:
        self.scoring = scoring
        self.name = scoring.name  # type: ignore[misc]

    def declared_metrics(self) -> Sequence[Metric]:
        return self.scoring.declared_metrics()

    def offered_fields(self, memory: dict[Any, Any], system: System) -> Mapping[Field | str, Any]:
        return self.scoring.offered_fields(memory, system)

    def score(self, channel: Tensor, drops: Drops, system: System) -> Score:
        figures = checked_score(self.scoring, channel[..., None, :], drops, system)
        figures = {name: values[..., 0] for name, values in figures.items()}
        return Score(figures.pop("rates"), figures)


class _CompiledAQNM(AQNMScoring):
    def score(self, channel: Tensor, drops: Drops, system: System) -> Score:
        if channel.requires_grad:
            return super().score(channel, drops, system)
        sets = channel.flatten(0, -3)
        rates = torch.empty(sets.shape[:2], dtype=torch.float32)
        mmse = system.receiver != "zf"
        kernels("rates").user_rates(sets, system.snr, system.distortion, mmse, rates)
        return Score(rates.view(channel.shape[:-1]))


def quickest(scoring: Scoring, system: System, like: Tensor) -> Scoring:
    """`scoring`, or its compiled twin where there is one for tensors `like` this."""
    is_ours = is_aqnm(scoring) and not overrides(scoring, "score_sending")
    plain = is_ours and system.subcarriers == 1
    return _CompiledAQNM() if plain and choose_backend("auto", like) == "compiled" else scoring


def is_aqnm(scoring: Scoring) -> bool:
    """A subclass inherits the name, and may give other rates."""
    return type(scoring).score is AQNMScoring.score


def checked_score(
    scoring: Scoring, channel: Tensor, drops: Drops, system: System
) -> dict[str, Tensor]:
    """`rates` and the other figures of `scoring`, each finite and of channel.shape[:-1]."""
    # A user's scoring may work in place, and the channel is still to be heard.
    shown = channel if is_built_in(scoring) else channel.clone()
    return _checked(scoring, scoring.score(shown, drops, system), channel.shape[:-1], system)


def checked_sending_score(scoring: Scoring, sending: Sending) -> dict[str, Tensor]:
    """`checked_score`, of a whole sending."""
    channel = sending.channel
    shown = sending if is_built_in(scoring) else replace(sending, channel=channel.clone())
    return _checked(scoring, scoring.score_sending(shown), channel.shape[:-1], sending.system)


def _checked(
    scoring: Scoring, score: Score, shape: torch.Size, system: System
) -> dict[str, Tensor]:
    name = f"{type(scoring).__name__}.score"
    rates = getattr(score, "rates", None)
    if not isinstance(rates, Tensor) or rates.numel() != shape.numel() or rates.is_complex():
        raise InputError(f"{name} must return mmlearn.Score(rates), with real rates {list(shape)}")
    if not math.isfinite(rates.detach().sum()):
        raise InputError(
            f"system.snr_db={system.snr_db} overflows: lower it, or set precision=double"
            if is_built_in(scoring)
            else f"{name} returned NaN or infinity. An empty place or a blocked user is a row of "
            "zeros: does it divide 0 by 0 there?"
        )
    return {key: v.reshape(shape) for key, v in {**score.per_user, "rates": rates}.items()}


def score_each(
    scoring: Scoring, channels: Tensor, views: Sequence[Drops], system: System
) -> dict[str, Tensor]:
    """`checked_score` [schedules, drops, subcarriers, S] of several schedules of the same drops.

    With a few drops in each of many slots, a call for each schedule would take most of the time.
    But a user's scoring may not expect a further axis, so it gets them one by one.

    views: the drops that the schedules are shown, in turn. Ours read only the seeds, which agree.
    """
    drops = views[0]
    if len(channels) == 1:
        return {k: v[None] for k, v in checked_score(scoring, channels[0], drops, system).items()}
    most = _SCORED_ELEMENTS // channels[0].numel() if is_built_in(scoring) else 0
    if most > 1:
        groups = channels.movedim(0, 2).split(most, 2)
        parts = [checked_score(scoring, group, drops, system) for group in groups]
        return {key: torch.cat([part[key].movedim(2, 0) for part in parts]) for key in parts[0]}
    pairs = zip(channels, itertools.cycle(views))
    parts = [checked_score(scoring, channel, view, system) for channel, view in pairs]
    return {key: torch.stack([part[key] for part in parts]) for key in parts[0]}


def scoring_named(name: str) -> Scoring:
    """The built-in scoring of this name, with its default settings."""
    kinds = {kind.name: kind for kind in (AQNMScoring(), BussgangScoring(), SymbolScoring())}
    require_choice("scoring", name, kinds)
    return kinds[name]
