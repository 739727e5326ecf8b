"""The one loop. In each slot the data goes one way:

channel -> air -> hearing -> decision -> beams -> air -> rates -> link -> queues -> metrics

`Cell.step_all` is that line as code. Each step is a small class in a file beside this one.
"""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import dropwhile
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mmlearn.cell.air.base import Passage
from mmlearn.cell.known import Briefing, History
from mmlearn.cell.metrics.samples import Sample
from mmlearn.cell.metrics.tally import Tally
from mmlearn.cell.outcome import SlotOutcome, SlotRecord, by_block, by_user
from mmlearn.cell.queues import Queues
from mmlearn.cell.receiver import Receiver, Sender
from mmlearn.cell.scenario import Scenario
from mmlearn.core.decisions import Decision, check_decision, moved
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError, require_integer
from mmlearn.csi.knowledge import Knowledge

# As `Scenario.draw_slots`.
Draw = Callable[[Scenario, Sequence[int], str], Iterable[tuple[Drops, Drops | None]]]


def own_draw(
    scenario: Scenario, numbers: Sequence[int], split: str
) -> Iterable[tuple[Drops, Drops | None]]:
    """The usual `Draw`: the scenario's own."""
    return scenario.draw_slots(numbers, split)


class Cell:
    """Some drops of a scenario, running slot by slot.

    drops: their numbers. split: test, tuning, validation or train, which share no drop.
    copies: how many schedulers run side by side, through `reset_all` and `step_all`. They meet
        the same channels, arrivals and error draws, and share nothing else.
    draw: stands in for the scenario's drawing, for a caller that keeps drops.
    link_settings: for each copy, its values of the settings that the link leaves to be tuned.

    It plays the scenario's warm-up too, so step it until it is `done`.

    With `channel=sites` a drop has several cells. What is known, the decisions and the outcomes
    then have them as more drops, one after another. Only the metrics are of whole drops.

    A running cell can be deep-copied or pickled, and the copy plays on as the original would.
    Copy the cell and what is known together, as one tuple, to keep a scheduler's memory too.

    What is known is `Drops`, with a row for each subcarrier of each drop. A decision names the
    users [rows, S] who send. This cell serves the strongest users for five slots:

    ```python
    import mmlearn

    system = mmlearn.System(antennas=16, rf_chains=8, users=10, scheduled=2)
    cell = mmlearn.Cell(mmlearn.Scenario(mmlearn.DropSource(system), slots=5), drops=range(3))
    known = cell.reset()
    while not cell.done:
        strongest = known.channel.norm(dim=-1).topk(system.scheduled).indices
        known, outcome = cell.step(strongest)
    assert cell.figures()["sum_rate"].shape == (1, 3)  # [copies, drops]
    ```
    """

    def __init__(
        self,
        scenario: Scenario,
        drops: Iterable[int] = range(1),
        split: str = "test",
        *,
        copies: int = 1,
        draw: Draw = own_draw,
        link_settings: Sequence[Mapping[str, float]] | None = None,
    ) -> None:
        if not isinstance(drops, Iterable):
            raise InputError(f"drops must list drop numbers, such as range(16), not {drops!r}")
        require_integer("copies", copies)
        self._link_settings = [{}] * copies if link_settings is None else link_settings
        if len(self._link_settings) != copies:
            raise InputError(f"link_settings must hold one mapping for each of {copies} copies")
        self.scenario, self.system = scenario, scenario.source.system
        self._numbers, self._split, self._copies, self._draw = tuple(drops), split, copies, draw
        # The state of a run, all of which `reset_all` makes anew.
        self.slot = -1
        self.queues: Queues | None = None
        self.last_slot: SlotRecord

    @property
    def done(self) -> bool:
        return self.slot >= self.scenario.played_slots

    @property
    def truth(self) -> Drops:
        """The true drops of the present slot, which no scheduler may see."""
        return self._drawn.truth

    def reset(self) -> Drops:
        """Go back to slot 0, and return what is known in it."""
        return self.reset_all()[0]

    def step(self, decision: Decision | Tensor) -> tuple[Drops, SlotOutcome]:
        """Carry out a decision. Returns what is known in the next slot, and this one's outcome."""
        self._require_running()
        decision = check_decision("the decision", decision, len(self.truth), self.system)
        known, outcome = self.step_all([moved(decision, self.truth.device)])
        return known[0], SlotOutcome(*(values[0] for values in outcome))

    def reset_all(self) -> list[Drops]:
        """`reset`, with what each copy knows.

        Every part of the cell meets the copies as more drops, one copy after another.
        """
        scenario, source, copies = self.scenario, self.scenario.source, self._copies
        self._drawn = first_slot(self._draw, scenario, self._numbers, self._split)
        keys = source.drop_keys(self._numbers, self._split)
        shape = (copies * len(keys), self.system.users)
        self._zeros = zeros = torch.zeros(shape, dtype=source.dtype, device=source.device)
        counted = scenario.counted_slots

        self._knowledge = Knowledge(scenario.csi, source, copies)
        self._briefing = Briefing(scenario, copies, zeros)
        self._receiver = Receiver(scenario, copies, zeros)
        self._air = Passage(scenario.parts_of_the_air, source, self._numbers, self._split, copies)
        self._sender = Sender(scenario, keys, self._link_settings, zeros)
        if scenario.has_queues:
            self.queues = Queues(scenario.traffic, self.system, keys, counted, copies)
        self._history = History(scenario.fairness, copies, zeros)
        metrics = scenario.all_metrics.values()
        self._tally = Tally(metrics, len(counted), zeros, self.queues, copies)

        # A CSI that tracks has been listening since before slot 0.
        self._knowledge.observe(self._drawn.truth, self._drawn.shared)
        while self.truth.slot < 0:
            self._draw_next()
        self.slot = 0
        return self._known()

    def step_all(self, decisions: Sequence[Decision]) -> tuple[list[Drops], SlotOutcome]:
        """`step`, with a decision from `Scheduler.decide` for each copy.

        Afterwards `last_slot` holds all that the metrics were shown of the slot.
        """
        self._require_running()
        if len(decisions) != self._copies:
            raise InputError(f"this cell has {self._copies} copies, not {len(decisions)}")
        band = self.system.subcarriers

        # The decision: those who were chosen send, unless they have no data.
        users = torch.cat([decision.users for decision in decisions]).unflatten(0, (-1, band))
        backlog = self.queues.backlog.flatten(0, 1).to(users.device) if self.queues else None
        if backlog is not None:
            users = users.where(by_block(backlog, users) > 0, -1)

        # The beams, and what reaches the ADCs: in truth, and as the base station expects it.
        true, known = self._receiver.sendings(users, decisions, self._knowledge)
        known = known and self._air.expected(known)
        true = self._air.sent(true)

        # The rates, and how much of each the link gets through.
        reception = self._receiver.receive(true, known, self.truth)
        arrived = self._sender.send(true, reception, backlog)
        carried = by_user(users, arrived / band, self._zeros)

        # The queues: how much of that was data, and what has run out of time.
        nothing_late = carried, self._zeros, self._zeros
        delivered, discarded, late = self.queues.carry(carried) if self.queues else nothing_late

        # The metrics, and what the base station remembers.
        self.last_slot = SlotRecord(
            users=users,
            rates=reception.rates,
            expected_rates=reception.expected_rates,
            per_block=reception.per_block,
            rescored=reception.rescored,
            failed=(users >= 0) & (arrived == 0) & self.scenario.link.adapts,
            delivered=delivered,
            discarded=discarded,
            slot=self.slot,
            counts=self.slot in self.scenario.counted_slots,
            system=self.system,
            arrived=arrived,
            mcs=self._sender.memory.get("sent_mcs"),
            sent_again=self._sender.memory.get("sent_again"),
            backlog=backlog,
            block_power=true.power,
            transmit_power=by_user(users, true.power / band, self._zeros),
            late_packets=late,
            outputs=true.outputs,
            interference=true.interference_over_noise(),
        )
        self._tally.add(self.last_slot)
        self._sender.learn(self.last_slot)
        self._history.note(self.last_slot, carried)
        self._knowledge.hear(true)

        # The next slot's channel, and what is known of it.
        self.slot += 1
        if not self.done:
            self._draw_next()
        return self._known(), self.last_slot.by_copy(self._copies)

    def figures(self) -> dict[str, Tensor]:
        """Once it is done: each metric of a result row, such as `sum_rate`, as [copies, drops].

        A metric of packets is NaN in a drop that has none to count.
        """
        if not self.done:
            raise InputError("a cell has its metrics once it is done")
        figures = {name: self._by_drop(name, x) for name, x in self._tally.final().items()}
        if self.scenario.source.channels.cells_in_a_layout > 1:
            for name, copies in self.samples().items():
                figures[name] = torch.from_numpy(np.stack([each.of_each_drop() for each in copies]))
        return figures

    def overall_figures(self) -> dict[str, Tensor]:
        """Once it is done: each metric [copies] over all the drops, as a result row has it.

        That is the mean of `figures`, except for a pooled metric such as a percentile.
        """
        overall = {name: values.double().nanmean(1) for name, values in self.figures().items()}
        for name, copies in self.samples().items():
            overall[name] = torch.tensor([each.overall() for each in copies], dtype=torch.float64)
        return overall

    def samples(self) -> dict[str, list[Sample]]:
        """Once it is done: each pooled metric's sample in each copy."""
        return self._tally.samples(len(self._numbers))

    def user_goodputs(self) -> Tensor:
        """Once it is done: each user's mean goodput in bit/s/Hz, [copies, drops, users]."""
        return self._tally.user_goodput.reshape(self._copies, len(self._numbers), -1)

    def drift(self) -> Tensor:
        """Once it is done: how the objective changed between the halves of the counted slots."""
        return self._by_drop(self.scenario.objective, self._tally.drift(self.scenario.objective))

    def merit_so_far(self) -> Tensor:
        """[copies, drops]: the objective as it stands, signed so that more is better.

        Its rise in a slot is the reward of that slot, in training and in the environments.
        """
        metric = self.scenario.objective_metric
        return self._by_drop(metric.name, metric.merit(self._tally.so_far(metric.name)))

    def metric_so_far(self, name: str) -> Tensor:
        """[copies, drops]: any metric that can reward a slot, as it stands."""
        return self._by_drop(name, self._tally.so_far(name))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A scenario never changes and may hold a large file, so the copy shares it."""
        memo[id(self.scenario)] = self.scenario
        twin = memo[id(self)] = copy.copy(self)
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def _by_drop(self, metric: str, by_cell: Tensor) -> Tensor:
        """[copies, drops]: a metric's mean over the cells of each drop."""
        values = by_cell.view(self._copies, len(self._numbers), -1)
        if values.shape[-1] == 1:
            return values[..., 0]
        may_be_absent = self._tally.metrics[metric].lacks_a_value_without_packets
        return values.double().nanmean(-1) if may_be_absent else values.double().mean(-1)

    def _require_running(self) -> None:
        if self.slot < 0 or self.done:
            raise InputError("this cell is not running: call reset first")

    def _draw_next(self) -> None:
        self._drawn = self._drawn.following()
        self._knowledge.observe(self._drawn.truth, self._drawn.shared)

    def _known(self) -> list[Drops]:
        scenario, tally = self.scenario, self._tally
        self._air.begin_slot(self.truth)
        state = self._history.known() | {"margin_db": self._sender.memory["margin_db"]}
        # The air gives it for each subcarrier, and a user has one.
        headroom = self.truth.get("headroom_db")
        if headroom is not None:
            headroom = headroom[:: self.system.subcarriers].repeat(self._copies, 1)
        state["headroom_db"] = self._zeros if headroom is None else headroom
        if self.queues:
            state |= {name: values.flatten(0, 1) for name, values in self.queues.known().items()}
        parts = [
            (scenario.link, self._sender.memory),
            (scenario.traffic, {}),
            (scenario.scoring, {}),
            *self._air.memories,
        ]
        measuring = [(metric, tally.memories[name]) for name, metric in tally.metrics.items()]
        return self._briefing.known(self._knowledge.by_copy, state, [*parts, *measuring])


def first_known(scenario: Scenario) -> Drops:
    """What a scheduler knows in slot 0 of one drop outside the test split."""
    return Cell(scenario, [0], "tuning").reset().with_memory(None)


class DrawnSlot:
    """The true drops of one slot, and what all schedulers know of them unless the CSI tracks.

    No decision changes a channel. So the copies of a running cell share this object, and each
    later slot is drawn once for all of them. A pickled one is drawn again where it is loaded.
    """

    def __init__(self, rest: Iterator[tuple[Drops, Drops | None]], origin: tuple[Any, ...]) -> None:
        self.truth, self.shared = next(rest)
        self._rest, self._origin = rest, origin
        self._next: Self | None = None

    def following(self) -> Self:
        if self._next is None:
            self._next = type(self)(self._rest, self._origin)
        return self._next

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return first_slot, (*self._origin, self.truth.slot)


def first_slot(
    draw: Draw, scenario: Scenario, numbers: Sequence[int], split: str, start: int | None = None
) -> DrawnSlot:
    """Slot `start` of these drops, or the earliest that the scenario's CSI looks at."""
    if start is None:
        slots = iter(draw(scenario, numbers, split))
    elif draw is own_draw:
        slots = scenario.draw_slots(numbers, split, start)
    else:
        slots = dropwhile(lambda drawn: drawn[0].slot < start, draw(scenario, numbers, split))
    return DrawnSlot(slots, (draw, scenario, numbers, split))
