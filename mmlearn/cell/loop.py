"""The one loop. In each slot the data goes one way:

channel -> what is known -> decision -> beams -> rates on the true channel -> link -> queues
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmlearn.cell.fairness import THROUGHPUT_FLOOR
from mmlearn.cell.history import History, Tally
from mmlearn.cell.link import Blocks
from mmlearn.cell.queues import Queues
from mmlearn.cell.scenario import Scenario
from mmlearn.cell.scoring import quickest, score_each
from mmlearn.core.decisions import check_decision
from mmlearn.core.drops import FOLLOW, Decision, Deferred, Drops
from mmlearn.core.errors import InputError, require_integer
from mmlearn.data.channels import DropKey, Stream
from mmlearn.data.knowledge import Knowledge
from mmlearn.phy.beams import on_following_beams
from mmlearn.phy.combiner import beams_to_chains
from mmlearn.phy.tensors import scaled_users, take_beams

# As `Scenario.draw_slots`.
Draw = Callable[[Scenario, Sequence[int], str], Iterable[tuple[Drops, Drops | None]]]


class SlotOutcome(NamedTuple):
    """What came of one slot. After `step_all`, each tensor has a first axis for the copies.

    users: [drops, subcarriers, S], who sent. A user with no data does not.
    rates: of that shape, by the scoring in bit/s/Hz. failed: whether each of those blocks failed.
    delivered: [drops, K], the data that arrived from each user, in bit/s/Hz of the band.
    discarded: [drops, K], the data that ran out of time, in the same unit.
    expected_rates: what the link took `rates` to be, from the known channel.
    """

    users: Tensor
    rates: Tensor
    failed: Tensor
    delivered: Tensor
    discarded: Tensor
    expected_rates: Tensor


class Cell:
    """Some drops of a scenario, running slot by slot.

    drops: their numbers. split: test, tuning, validation or train, which share no drop.
    copies: how many schedulers run side by side, through `reset_all` and `step_all`. They meet
        the same channels, arrivals and error draws, and share nothing else.
    draw: stands in for the scenario's drawing, for a caller that keeps drops.
    """

    def __init__(
        self,
        scenario: Scenario,
        drops: Iterable[int] = range(1),
        split: str = "test",
        *,
        copies: int = 1,
        draw: Draw = Scenario.draw_slots,
    ) -> None:
        if not isinstance(drops, Iterable):
            raise InputError(f"drops must list drop numbers, such as range(16), not {drops!r}")
        require_integer("copies", copies)
        self.scenario, self.system = scenario, scenario.source.system
        self._numbers, self._split, self._copies, self._draw = tuple(drops), split, copies, draw
        self.slot = -1

    @property
    def done(self) -> bool:
        return self.slot >= self.scenario.slots

    def reset(self) -> Drops:
        """Go back to slot 0, and return what is known in it."""
        return self.reset_all()[0]

    def step(self, decision: Decision | Tensor) -> tuple[Drops, SlotOutcome]:
        """Carry out a decision. Returns what is known in the next slot, and this one's outcome."""
        self._require_running()
        decision = check_decision("the decision", decision, len(self.truth), self.system)
        known, outcome = self.step_all([decision])
        return known[0], SlotOutcome(*(values[0] for values in outcome))

    def reset_all(self) -> list[Drops]:
        """`reset`, with what each copy knows."""
        scenario, source, copies = self.scenario, self.scenario.source, self._copies
        self.slot = 0
        self._slots = iter(self._draw(scenario, self._numbers, self._split))
        self._knowledge = Knowledge(scenario.csi, copies)
        self._draw_next()
        while self.truth.slot < 0:
            self._draw_next()
        keys = [DropKey(source.seed, self._split, int(number)) for number in self._numbers]
        shape = (copies, len(keys), self.system.users)
        self._zeros = zeros = torch.zeros(shape, dtype=source.dtype, device=source.device)
        self._history, self._tally = History(scenario, zeros.clone()), Tally(scenario, zeros)
        counted = range(scenario.settling_slots, scenario.slots)
        self.queues = None
        if scenario.has_queues:
            self.queues = Queues(scenario.traffic, self.system, keys, counted, copies)
        # Plain runs keep torch's rates, to the last digit.
        scoring, timed = scenario.scoring, scenario.link.adapts or scenario.slots.given
        self._scoring = quickest(scoring, self.system, zeros) if timed else scoring
        self._luck = [key.generator(Stream.LINK) for key in keys if scenario.link.adapts]
        self._link_memory = {"margin_db": zeros.flatten(0, 1).clone()}
        self._memories: list[dict[Any, Any]] = [{} for _ in range(copies)]
        return self._known()

    def step_all(self, decisions: Sequence[Decision]) -> tuple[list[Drops], SlotOutcome]:
        """`step`, with a decision from `Scheduler.decide` for each copy."""
        self._require_running()
        if len(decisions) != self._copies:
            raise InputError(f"this cell has {self._copies} copies, not {len(decisions)}")
        band = self.system.subcarriers
        users = torch.stack([decision.users for decision in decisions]).unflatten(1, (-1, band))
        if self.queues:
            users = users.where(self._at(self.queues.backlog.to(users), users) > 0, -1)
        present = users >= 0
        rows = users.flatten(0, 2)
        channel, estimate = self._channels(decisions, users, rows)
        rates, figures = self._score(channel, present)
        expected = rates
        if estimate is not None and self.scenario.link.adapts:
            scoring = self._scoring.closed_form()
            expected = score_each(scoring, estimate, self.truth, self.system)["rates"]
        arrived = self._send(decisions, users, rates, expected) * present
        failed = present & (arrived == 0) & self.scenario.link.adapts
        carried = self._by_user(users, arrived / band)
        delivered, discarded = self._serve(carried)
        sent, lost = (self._by_user(users, flags) > 0 for flags in (present, failed))
        self._history.note(sent, lost, carried, delivered)
        self._knowledge.hear(rows)
        if self.slot >= self.scenario.settling_slots:
            figures["goodput"] = delivered.sum(2) if self.queues else arrived.sum((2, 3)) / band
            figures |= {"failed": failed.sum((2, 3)) / band} if self.scenario.link.adapts else {}
            self._tally.add(figures, delivered)
        self.slot += 1
        if not self.done:
            self._draw_next()
        return self._known(), SlotOutcome(users, rates, failed, delivered, discarded, expected)

    def figures(self) -> dict[str, Tensor]:
        """Once it is done: each figure of a result row, such as `sum_rate`, as [copies, drops]."""
        if not self.done:
            raise InputError("a cell has its figures once it is done")
        return self._tally.figures() | (self.queues.figures() if self.queues else {})

    def _merit_so_far(self) -> Tensor:
        """[drops]: the first copy's objective as it stands, signed so that more is better.

        Its rise in a slot is the reward of that slot, in training and in `CellEnv`.
        """
        figures = self.queues.objective() if self.queues else self._tally.objectives()
        return self.scenario.merit(figures)[0]

    def _require_running(self) -> None:
        if self.slot < 0 or self.done:
            raise InputError("this cell is not running: call reset first")

    def _draw_next(self) -> None:
        self.truth, shared = next(self._slots)
        self._observed = self._knowledge.observe(self.truth, shared)

    def _known(self) -> list[Drops]:
        """Each field is made only if a scheduler reads it."""
        state = self._history.known() | (self.queues.known() if self.queues else {})
        state["margin_db"] = self._link_memory["margin_db"].view_as(self._zeros)
        by_row = {n: Deferred(partial(self._rows, v)) for n, v in state.items() if v is not None}
        if self.scenario.source.beams == FOLLOW:
            chains = (self._copies, len(self.truth)), self.system.rf_chains
            by_row["chain_count"] = Deferred(lambda: self.truth.seeds.new_full(*chains))
        known = []
        for copy, (observed, memory) in enumerate(zip(self._observed, self._memories, strict=True)):
            fields = observed._fields | {name: values[copy] for name, values in by_row.items()}
            for name in fields.keys() & ("channel", "beamspace") if self.queues else ():
                fields[name] = Deferred(partial(_silenced, observed, name, by_row["backlog"][copy]))
            known.append(observed._with(observed.seeds, fields)._remembering(memory))
        return known

    def _rows(self, values: Tensor) -> Tensor:
        """[copies, drops, K] as [copies, rows, K]. It is a copy, which a scheduler may change."""
        values = values.to(self._zeros, memory_format=torch.contiguous_format, copy=True)
        band = self.system.subcarriers
        return values if band == 1 else values.repeat_interleave(band, 1)

    def _channels(
        self, decisions: Sequence[Decision], users: Tensor, rows: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """The true and the known channel of the users on the RF chains, [*users.shape, N].

        The second is None unless the beams or the link depend on it.
        """
        system, follow = self.system, self.scenario.source.beams == FOLLOW
        views = [self._knowledge.truth]
        views += [self._knowledge.stacked] if follow or self.scenario.link.adapts else []
        channels = [view.of_users("channel", rows).unflatten(0, users.shape[:3]) for view in views]
        if follow:
            on_beams = on_following_beams(channels, channels[1], system.rf_chains)
            channels = [beams_to_chains(channel, system.combiner) for channel in on_beams]
        for copy, decision in enumerate(decisions):
            if decision.beams is not None:
                channels = [channel.clone() for channel in channels]
                for channel, view in zip(
                    channels, (self.truth, self._observed[copy]), strict=False
                ):
                    whole = view.of_users("beamspace", users[copy].flatten(0, 1))
                    own = beams_to_chains(take_beams(whole, decision.beams), system.combiner)
                    channel[copy] = own.view_as(channel[copy])
        return channels[0], channels[1] if len(channels) > 1 else None

    def _score(self, channel: Tensor, present: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """Rates shaped as `present`, [copies, drops, subcarriers, S], and this slot's figures."""
        scenario, system = self.scenario, self.system
        per_user = score_each(self._scoring, channel, self.truth, system)
        rates = per_user.pop("rates") * present
        sums = {"sum_rate": rates, "scheduled": present, "served": rates > THROUGHPUT_FLOOR}
        for scoring in scenario.also_score:
            others = score_each(scoring, channel, self.truth, system)["rates"]
            sums[f"sum_rate_{scoring.name}"] = others * present
        count = present.sum((2, 3)).clamp_min(1)
        return rates, {
            **{name: values.sum((2, 3)) / system.subcarriers for name, values in sums.items()},
            **{name: (values * present).sum((2, 3)) / count for name, values in per_user.items()},
        }

    def _send(
        self, decisions: Sequence[Decision], users: Tensor, rates: Tensor, expected: Tensor
    ) -> Tensor:
        """The rate that arrives of each block. The link meets each copy as more drops."""
        link, system = self.scenario.link, self.system
        luck = None
        if link.adapts:
            draws = np.stack([rng.random((system.subcarriers, system.users)) for rng in self._luck])
            everyone = torch.from_numpy(draws).to(rates.device).expand(self._copies, -1, -1, -1)
            luck = everyone.gather(-1, users.clamp_min(0)).flatten(0, 1)
        margins = torch.full_like(rates, torch.nan)
        for copy, decision in enumerate(decisions):
            if decision.margins_db is not None:
                own = decision.margins_db.detach().reshape(*users.shape[1:3], -1)
                margins[copy] = own.gather(-1, users[copy].clamp_min(0))
        settings = {
            key: rates.new_tensor([d._link_settings.get(key, values[0]) for d in decisions])
            .repeat_interleave(users.shape[1])
            .view(-1, 1, 1)
            for key, values in link.tuning_grid().items()
        }
        sent, true, hoped, given = (x.flatten(0, 1) for x in (users, rates, expected, margins))
        arrived = link.send(Blocks(sent, true, hoped, luck, given, settings, self._link_memory))
        if not (torch.is_tensor(arrived) and arrived.shape == true.shape and arrived.min() >= 0):
            raise InputError(
                f"{type(link).__name__}.send must return rates of at least 0, shaped as "
                f"blocks.rates, here {list(true.shape)}"
            )
        return arrived.reshape(rates.shape)

    def _serve(self, carried: Tensor) -> tuple[Tensor, Tensor]:
        """How much of what the link carried was data, and what ran out of time."""
        if not self.queues:
            return carried, self._zeros
        symbols, before = self.system.symbols_a_slot, self.queues.discarded
        sent = self.queues.serve(carried.double() * symbols)
        discarded = (self.queues.discarded - before).permute(2, 0, 1)
        return sent.to(carried) / symbols, discarded.to(carried) / symbols

    def _at(self, values: Tensor, users: Tensor) -> Tensor:
        """values [copies, drops, K] at users [copies, drops, subcarriers, S]."""
        return values.gather(2, users.flatten(2).clamp_min(0)).view_as(users)

    def _by_user(self, users: Tensor, values: Tensor) -> Tensor:
        """[copies, drops, K]: each user's sum of the values of its blocks."""
        values = values.flatten(2).to(self._zeros)
        return self._zeros.scatter_add(2, users.flatten(2).clamp_min(0), values)


def first_known(scenario: Scenario) -> Drops:
    """What a scheduler knows in slot 0 of one drop outside the test split."""
    return Cell(scenario, [0], "tuning").reset()._remembering(None)


def _silenced(observed: Drops, name: str, backlog: Deferred) -> Tensor:
    """A user with no data looks blocked, so that no scheduler spends a place on it."""
    return scaled_users(observed._field(name), backlog.value.sign())
