"""From the users who send to their rates: the choice of beams, and the scoring."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mmlearn.cell.scenario import Scenario
from mmlearn.cell.scoring import Scoring, quickest, score_each
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import FOLLOW, Drops
from mmlearn.data.knowledge import Knowledge, mean_and_variance
from mmlearn.phy.beams import following_beams
from mmlearn.phy.combiner import beams_to_chains
from mmlearn.phy.tensors import take_beams


class Reception(NamedTuple):
    """The first four are as in `SlotRecord`, each [copies x drops, subcarriers, S].

    possible_rates: of that shape with one more axis, as in `Blocks`.
    beams: [copies x rows, N], those in use, if they were chosen in this slot.
    """

    rates: Tensor
    expected_rates: Tensor
    per_block: dict[str, Tensor]
    rescored: dict[str, Tensor]
    possible_rates: Tensor | None
    beams: Tensor | None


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

    def receive(
        self, users: Tensor, decisions: Sequence[Decision], truth: Drops, knowledge: Knowledge
    ) -> Reception:
        """The true and the expected rates of users [copies x drops, subcarriers, S]."""
        link, present, senders = self._scenario.link, users >= 0, users.flatten(0, 1)
        beams = self._beams(senders, decisions, knowledge.stacked)

        def on_chains(view: Drops) -> Tensor:
            return self._on_chains(view, senders, decisions, beams)

        true = on_chains(knowledge.truth)
        per_block = self._score(self._scoring, true, truth)
        rates = expected = per_block.pop("rates") * present
        rescored = {
            scoring.name: self._score(scoring, true, truth)["rates"] * present
            for scoring in self._scenario.also_score
        }
        possible, closed_form = None, self._closed_form
        if link.adapts:
            expected = self._score(closed_form, on_chains(knowledge.stacked), truth)["rates"]
        if link.channel_draws:
            drawn = self._drawn(knowledge.stacked, senders, beams).flatten(0, 1)
            possible = self._score(closed_form, drawn, truth)["rates"]
            possible = possible.unflatten(0, (link.channel_draws, -1)).movedim(0, -1)
        return Reception(rates, expected, per_block, rescored, possible, beams)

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
        """[draws, rows, S, N]: channels that the senders may have, by what is known of them."""
        combiner = self._system.combiner
        mean, variance = mean_and_variance(known, senders, beams, combiner)
        normals = self._normals.repeat(1, len(senders) // self._system.subcarriers, 1, 1)
        return beams_to_chains(torch.addcmul(mean, normals, variance.sqrt().to(mean)), combiner)

    def _score(self, scoring: Scoring, channel: Tensor, truth: Drops) -> dict[str, Tensor]:
        """Scores [n x drops, subcarriers, S] of n schedules for each drop, [n x rows, S, N]."""
        band = self._system.subcarriers
        schedules = channel.view(-1, len(truth) // band, band, *channel.shape[1:])
        scores = score_each(scoring, schedules, truth, self._system)
        return {name: values.flatten(0, 1) for name, values in scores.items()}


def _normals(scenario: Scenario) -> Tensor:
    """CN(0, 1) numbers [draws, subcarriers, S, N], in pairs of opposite sign.

    Like the nodes of a quadrature, the same ones serve every slot and every scheduler.
    """
    system, draws = scenario.source.system, scenario.link.channel_draws
    shape = (-(-draws // 2), system.subcarriers, system.scheduled, system.rf_chains)
    half = torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.complex64)
    return torch.cat([half, -half])[:draws]
