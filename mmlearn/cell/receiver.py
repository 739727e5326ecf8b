"""From the users who send to what arrives: the beams, the sendings, the rates and the link."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmlearn.cell.link.base import Blocks
from mmlearn.cell.outcome import SlotRecord, by_block, by_user
from mmlearn.cell.scenario import Scenario
from mmlearn.cell.scoring import AQNMScoring, Scoring, checked_sending_score, quickest, score_each
from mmlearn.channels.base import DropKey, Stream
from mmlearn.core.decisions import Decision, Outputs
from mmlearn.core.drops import FOLLOW, Drops, MissingFieldError
from mmlearn.core.errors import InputError, InputWarning
from mmlearn.core.parts import is_built_in, overrides
from mmlearn.core.sending import Sending
from mmlearn.csi.knowledge import Knowledge, mean_and_variance
from mmlearn.phy.combiner import beams_to_chains, following_beams
from mmlearn.phy.rates import sinr_of
from mmlearn.phy.tensors import from_db, take_beams

# Turns a row's seed into another, so that nothing random in the truth can be foreseen from it.
_OTHER_SEED = 0x5DEECE66D << 20


class Reception(NamedTuple):
    """The first four are as in `SlotRecord`, each [copies x drops, subcarriers, S].

    possible_rates: of that shape with one more axis, as in `Blocks`.
    """

    rates: Tensor
    expected_rates: Tensor
    per_block: dict[str, Tensor]
    rescored: dict[str, Tensor]
    possible_rates: Tensor | None


class Receiver:
    """The base station's combiner and detector, for all the copies of a cell at once."""

    def __init__(self, scenario: Scenario, copies: int, zeros: Tensor) -> None:
        self._scenario, self._system, self._copies = scenario, scenario.source.system, copies
        self._follow = scenario.source.beams == FOLLOW
        # Plain runs keep torch's rates, to the last digit.
        timed = scenario.link.adapts or scenario.sets_slots
        self._scoring, self._closed_form = (
            quickest(scoring, self._system, zeros) if timed else scoring
            for scoring in (scenario.scoring, scenario.scoring.closed_form())
        )
        self._normals = _normals(scenario).to(zeros.device, zeros.dtype.to_complex())

    def sendings(
        self, users: Tensor, decisions: Sequence[Decision], knowledge: Knowledge
    ) -> tuple[Sending, Sending | None]:
        """The true sending of users [copies x drops, subcarriers, S], before the air acts on it.

        The known one comes second, if the link has any use for it.
        """
        link, truth, known = self._scenario.link, knowledge.truth, knowledge.stacked
        senders, by_drop = users.flatten(0, 1), users.shape[:2]
        beams = self._beams(senders, decisions, known)
        in_use = truth.get("chosen_beams") if beams is None else beams
        channel = self._on_chains(truth, senders, decisions, beams).unflatten(0, by_drop)
        power = (users >= 0).to(self._scenario.source.dtype)
        if "headroom_db" in truth:
            power = power * from_db(-truth.of_users("headroom_db", senders).view_as(users))
        true = Sending(
            users=users,
            channel=channel,
            power=power,
            beams=None if in_use is None else in_use.unflatten(0, by_drop),
            outputs=Outputs(decisions, self._system.subcarriers),
            drops=truth.with_memory(None),
            system=self._system,
        )
        if not (link.adapts or link.channel_draws):
            return true, None
        possible = None
        if link.channel_draws:
            possible = self._drawn(known, senders, beams).movedim(0, 2)
        reseeded = known.stamped(known.seeds ^ _OTHER_SEED, known.slot, known.combiner)
        return true, replace(
            true,
            channel=self._on_chains(known, senders, decisions, beams).unflatten(0, by_drop),
            possible_channels=possible,
            drops=reseeded.with_memory(None),
        )

    def receive(self, true: Sending, known: Sending | None, truth: Drops) -> Reception:
        """The rates of the true sending, and those that the known one leads the link to expect.

        truth: the true drops of one copy.
        """
        present = true.users >= 0
        per_block = self._score(self._scoring, true, truth)
        rates = expected = per_block.pop("rates") * present
        rescored = {
            scoring.name: self._score(scoring, true, truth)["rates"] * present
            for scoring in self._scenario.also_score
        }
        possible = None
        if known and self._scenario.link.adapts:
            expected = self._expected(known)
        if known and known.possible_channels is not None:
            drawn = replace(known, channel=known.possible_channels)
            possible = self._expected(drawn).movedim(2, -1)
        if known and known.noise_rise_db is not None:
            expected, possible = _under_more_noise(expected, possible, known.noise_rise_db)
        return Reception(rates, expected, per_block, rescored, possible)

    def _expected(self, known: Sending) -> Tensor:
        try:
            return self._score(self._closed_form, known)["rates"]
        except MissingFieldError:
            message = (
                f"{type(self._closed_form).__name__}.score reads a field that the base station "
                "does not know, so the link expects the rates of AQNM. To change that, write "
                "closed_form"
            )
            warnings.warn(message, InputWarning, stacklevel=1)
            self._closed_form = AQNMScoring()
            return self._score(self._closed_form, known)["rates"]

    def _beams(self, senders: Tensor, decisions: Sequence[Decision], known: Drops) -> Tensor | None:
        """The beams of each row: a scheduler's own, or those that follow. None if all are fixed."""
        system = self._system
        if self._follow:
            channel = known.of_users("channel", senders).unflatten(0, (-1, system.subcarriers))
            beams = following_beams(channel, system.rf_chains).flatten(1)
            beams = beams.repeat_interleave(system.subcarriers, 0)
        elif any(decision.beams is not None for decision in decisions):
            beams = known.chosen_beams
        else:
            return None
        pairs = zip(decisions, beams.chunk(self._copies), strict=True)
        return torch.cat([usual if own.beams is None else own.beams for own, usual in pairs])

    def _on_chains(
        self, view: Drops, senders: Tensor, decisions: Sequence[Decision], beams: Tensor | None
    ) -> Tensor:
        """The channel of the senders [rows, S] on the RF chains, as `view` has it."""
        channel = view.of_users("channel", senders)
        if beams is None:
            return channel
        whole = channel if self._follow else view.of_users("beamspace", senders)
        moved = beams_to_chains(take_beams(whole, beams), self._system.combiner)
        if self._follow:
            return moved
        # The copies that keep the fixed beams keep the channel as it was drawn, to the last digit.
        pairs = zip(decisions, channel.chunk(self._copies), moved.chunk(self._copies), strict=True)
        return torch.cat([fixed if own.beams is None else new for own, fixed, new in pairs])

    def _drawn(self, known: Drops, senders: Tensor, beams: Tensor | None) -> Tensor:
        """[draws, drops, subcarriers, S, N]: the senders' possible channels, by what is known."""
        combiner = self._system.combiner
        mean, variance = mean_and_variance(known, senders, beams, combiner)
        by_drop = (-1, *self._normals.shape[2:])
        drawn = mean.reshape(by_drop).addcmul(self._normals, variance.sqrt().reshape(by_drop))
        return beams_to_chains(drawn, combiner)

    def _score(
        self, scoring: Scoring, sending: Sending, shared: Drops | None = None
    ) -> dict[str, Tensor]:
        """The scores of a sending, each of the shape of its channel without the chains.

        shared: the drops of one copy, if all copies have the same.
        """
        if not sending.has_only_senders or overrides(scoring, "score_sending"):
            return checked_sending_score(scoring, sending)
        # Each copy is one schedule of the same drops, and so is each of its drawn channels.
        channel, has_draws = sending.channel, sending.channel.ndim > 4
        channel = channel.movedim(2, 0) if has_draws else channel
        schedules = channel.reshape(-1, len(sending.users) // self._copies, *channel.shape[-3:])
        if shared is None and not is_built_in(scoring):
            views = sending.drops.split(self._copies)
        else:
            views = [sending.drops if shared is None else shared]
        scores = score_each(scoring, schedules, views, self._system)
        scores = {name: values.reshape(channel.shape[:-1]) for name, values in scores.items()}
        return {name: x.movedim(0, 2) if has_draws else x for name, x in scores.items()}


def _under_more_noise(
    expected: Tensor, possible: Tensor | None, rise_db: Tensor
) -> tuple[Tensor, Tensor | None]:
    """The expected rates meet the mean of `noise_rise_db`, and each draw meets one."""

    def lowered(rates: Tensor, by_db: Tensor) -> Tensor:
        return torch.log2(1 + sinr_of(rates) * from_db(-by_db))

    if possible is not None:
        in_turn = torch.arange(possible.shape[-1], device=rise_db.device) % rise_db.shape[-1]
        possible = lowered(possible, rise_db[..., in_turn])
    return lowered(expected, rise_db.mean(-1)), possible


def _normals(scenario: Scenario) -> Tensor:
    """CN(0, 1) numbers [draws, 1, subcarriers, S, N], in pairs of opposite sign.

    Like the nodes of a quadrature, the same ones serve every slot and every scheduler.
    """
    system, draws = scenario.source.system, scenario.link.channel_draws
    shape = (-(-draws // 2), 1, system.subcarriers, system.scheduled, system.rf_chains)
    half = torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.complex64)
    return torch.cat([half, -half])[:draws]


class Sender:
    """The link meets the copies of a cell as more drops, which share their random numbers.

    settings: for each copy, its values of the keys in the link's `tuning_grid`.
    zeros: [copies x drops, K].
    """

    def __init__(
        self,
        scenario: Scenario,
        keys: Sequence[DropKey],
        settings: Sequence[Mapping[str, float]],
        zeros: Tensor,
    ) -> None:
        link, self._zeros = scenario.link, zeros
        system, self._data_share = scenario.source.system, scenario.data_share
        self._bits_at_unit_rate = self._data_share * system.symbols_a_slot / system.subcarriers
        self._link, self._copies, self._users = link, len(settings), zeros.shape[1]
        self._generators = [key.generator(Stream.LINK) for key in keys if link.adapts]
        self.memory: dict[str, Any] = {"margin_db": zeros.clone()}
        self._settings = {}
        for key, values in link.tuning_grid().items():
            by_copy = zeros.new_tensor([own.get(key, values[0]) for own in settings])
            self._settings[key] = by_copy.repeat_interleave(len(keys)).view(-1, 1, 1)

    def send(self, sending: Sending, reception: Reception, backlog: Tensor | None) -> Tensor:
        """The rate that arrives of each block, less the pilots' share.

        backlog: [copies x drops, K] in bits, or None with full buffers.
        """
        users = sending.users
        rates = reception.rates
        shown = users, rates, reception.expected_rates
        if not is_built_in(self._link):
            # A link may work in place, which must not change what the metrics see.
            shown = users.clone(), rates.clone(), reception.expected_rates.clone()
        blocks = Blocks(
            *shown,
            self._luck(users) if self._link.adapts else None,
            self._margins(sending, rates),
            self._settings,
            self.memory,
            reception.possible_rates,
        )
        if backlog is not None:
            blocks.fillable_rates = self._fillable(users, backlog)
            blocks.bits_at_unit_rate = self._bits_at_unit_rate
        arrived = self._link.send(blocks)
        if not (torch.is_tensor(arrived) and arrived.shape == rates.shape and arrived.min() >= 0):
            raise InputError(
                f"{type(self._link).__name__}.send must return rates of at least 0, shaped as "
                f"blocks.rates, here {list(rates.shape)}"
            )
        return arrived * (users >= 0) * self._data_share

    def learn(self, outcome: SlotRecord) -> None:
        shown = outcome if is_built_in(self._link) else outcome.copied()
        self._link.learn_from_slot(shown, self.memory)

    def _fillable(self, users: Tensor, backlog: Tensor) -> Tensor:
        """The rate at which each block would empty its user's queue, if all its blocks had it."""
        blocks = by_user(users, users >= 0, self._zeros).clamp_min(1)
        return by_block(backlog / (blocks * self._bits_at_unit_rate), users)

    def _luck(self, users: Tensor) -> Tensor:
        """Drawn for every user, so that it does not depend on who was chosen."""
        shape = (users.shape[1], self._users)
        draws = np.array([rng.random(shape) for rng in self._generators] * self._copies)
        return torch.from_numpy(draws).to(users.device).gather(-1, users.clamp_min(0))

    def _margins(self, sending: Sending, rates: Tensor) -> Tensor:
        """Each block's margin as its scheduler gave it, and NaN where it gave none."""
        if "margins_db" not in sending.outputs:
            return torch.full_like(rates, torch.nan)
        given = sending.outputs.get("margins_db", rates.new_full([self._users], torch.nan))
        return sending.of_senders(given).detach().to(rates)
