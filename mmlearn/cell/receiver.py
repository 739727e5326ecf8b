"""From the users who send to their rates: the choice of beams, and the scoring."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mmlearn.cell.scenario import Scenario
from mmlearn.cell.scoring import Scoring, quickest, score_each
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import FOLLOW, Drops
from mmlearn.data.knowledge import Knowledge
from mmlearn.phy.beams import on_following_beams
from mmlearn.phy.combiner import beams_to_chains
from mmlearn.phy.tensors import take_beams


class Reception(NamedTuple):
    """Each tensor is [copies x drops, subcarriers, S]. `SlotRecord` explains them."""

    rates: Tensor
    expected_rates: Tensor
    per_block: dict[str, Tensor]
    rescored: dict[str, Tensor]


class Receiver:
    """The base station's combiner and detector, for all the copies of a cell at once."""

    def __init__(self, scenario: Scenario, zeros: Tensor) -> None:
        self._scenario, self._system = scenario, scenario.source.system
        # Plain runs keep torch's rates, to the last digit.
        timed = scenario.link.adapts or scenario.slots.given
        scoring = scenario.scoring
        self._scoring = quickest(scoring, self._system, zeros) if timed else scoring

    def receive(
        self, users: Tensor, decisions: Sequence[Decision], truth: Drops, knowledge: Knowledge
    ) -> Reception:
        """The true and the expected rates of users [copies x drops, subcarriers, S]."""
        present = users >= 0

        def score(scoring: Scoring, channel: Tensor) -> dict[str, Tensor]:
            by_copy = channel.unflatten(0, (len(decisions), -1))
            scores = score_each(scoring, by_copy, truth, self._system)
            return {name: values.flatten(0, 1) for name, values in scores.items()}

        true, *known = self._on_chains(users, decisions, truth, knowledge)
        per_block = score(self._scoring, true)
        rates = expected = per_block.pop("rates") * present
        if self._scenario.link.adapts:
            expected = score(self._scoring.closed_form(), known[0])["rates"]
        rescored = {s.name: score(s, true)["rates"] * present for s in self._scenario.also_score}
        return Reception(rates, expected, per_block, rescored)

    def _on_chains(
        self, users: Tensor, decisions: Sequence[Decision], truth: Drops, knowledge: Knowledge
    ) -> list[Tensor]:
        """The true channel of the users on the RF chains, [*users.shape, N].

        The known one follows it, if the beams or the link depend on that.
        """
        system, follow = self._system, self._scenario.source.beams == FOLLOW
        views = [knowledge.truth]
        if follow or self._scenario.link.adapts:
            views.append(knowledge.stacked)
        rows = users.flatten(0, 1)
        channels = [view.of_users("channel", rows).unflatten(0, users.shape[:2]) for view in views]
        if follow:
            on_beams = on_following_beams(channels, channels[1], system.rf_chains)
            channels = [beams_to_chains(channel, system.combiner) for channel in on_beams]
        if all(decision.beams is None for decision in decisions):
            return channels
        by_copy = [list(channel.chunk(len(decisions))) for channel in channels]
        for copy, own in enumerate(rows.chunk(len(decisions))):
            decision = decisions[copy]
            if decision.beams is None:
                continue
            for parts, view in zip(by_copy, (truth, knowledge.by_copy[copy]), strict=False):
                on_beams_chosen = take_beams(view.of_users("beamspace", own), decision.beams)
                parts[copy] = beams_to_chains(on_beams_chosen, system.combiner).view_as(parts[copy])
        return [torch.cat(parts) for parts in by_copy]
