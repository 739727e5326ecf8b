"""Weights on the users' rates: the averages that they go by, and the textbook priorities."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from mmlearn.cell.fairness import averaging_slots
from mmlearn.cell.outcome import THROUGHPUT_FLOOR
from mmlearn.cell.queues import ENDLESS_BITS, NO_DEADLINE
from mmlearn.cell.scenario import Scenario
from mmlearn.core.choices import Choices, Turn
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.core.errors import require_choice, require_number
from mmlearn.core.system import System
from mmlearn.scheduling.scheduler import Scheduler
from mmlearn.scheduling.wrapper import Wrapper

# In slots: how far back a scheduler's own averages reach. They forget, so that a long run has a
# steady state.
WINDOW = 300
# In bit/s/Hz: a user whose blocks all fail must not get an infinite weight.
_LEAST_RATE = 0.1
# Single precision tells weighted rates apart over about this many nats of weight.
_RANGE = 10
# In nats: how far the weights of the background lie below the others.
BACKGROUND = 2


def moving_mean(drops: Drops, key: str, values: Tensor, count: int, window: float) -> Tensor:
    """m <- m + (x - m) / min(count, window), where `values` is the count-th x of the drop.

    Until a window has passed, that is the plain mean. It is kept in `drops.memory[key]`. Call it in
    every slot. A slot counts once, however often it asks.
    """
    slot, mean = drops.memory.get(key, (None, values))
    if slot != drops.slot:
        mean = mean.lerp(values, 1 / min(max(count, 1), window))
        drops.memory[key] = drops.slot, mean
    return mean


def mean_throughput(drops: Drops, window: float = WINDOW) -> Tensor:
    """[drops, K]: the `moving_mean` of what each user has delivered."""
    # Drops from outside a cell have no past.
    delivered = drops.delivered if "delivered" in drops else 0 * drops.channel.real[..., 0]
    mean = moving_mean(drops, "delivered", delivered, drops.slot, window)
    return mean.clamp_min(THROUGHPUT_FLOOR)


def remember_mean_throughput(drops: Drops, mean: Tensor) -> None:
    """Make `mean_throughput` answer with this in the present slot."""
    drops.memory["delivered"] = drops.slot, mean


def log_served_rate(drops: Drops) -> Tensor:
    return drops.served_rate.clamp_min(_LEAST_RATE).log()


def weights_from(logs: Tensor, drops: Drops) -> Tensor:
    """exp(logs), scaled so that the largest weight of a user with data is 1."""
    if "backlog" in drops:
        logs = logs.masked_fill(drops.backlog == 0, -1e30)
    return (logs - logs.amax(1, keepdim=True)).clamp_min(-_RANGE).exp()


def in_background(drops: Drops) -> Tensor:
    """bool [drops, K]: in a mix, the users of whom a rule for queues has nothing to say.

    They are the full buffers, and beside packets with a deadline all those without one.
    """
    if "slots_left" in drops:
        return drops.slots_left >= NO_DEADLINE
    return drops.backlog >= ENDLESS_BITS


def with_background(
    logs: Tensor, drops: Drops, gap: float = BACKGROUND, fairness: float = 1
) -> Tensor:
    """Log weights in which the users `in_background` come `gap` nats after all others with data.

    Among themselves they have the weights T^-fairness, which by default is proportional fairness.
    """
    background = in_background(drops)
    if not background.any():
        return logs
    # Where nobody else has data, the level does not matter.
    ahead = ~background & (drops.backlog > 0)
    highest = logs.masked_fill(~ahead, -1e3).amax(1, keepdim=True)
    lowest = logs.masked_fill(~ahead, 1e3).amin(1, keepdim=True).maximum(highest - _RANGE / 2)
    fair = -fairness * drops.throughput.clamp_min(THROUGHPUT_FLOOR).log()
    fair = fair - fair.masked_fill(~background, -1e3).amax(1, keepdim=True)
    return logs.where(~background, lowest.where(ahead.any(1, keepdim=True), 0) - gap + fair)


def _per_budget(logs: Tensor, drops: Drops) -> Tensor:
    """The log weights divided by each user's budget D, which only a mix can make unequal.

    M-LWDF and the exponential rule share the factor a / r, with a = -ln(delta) / D. All users are
    allowed the same share delta of late packets, so that cancels.
    """
    if "traffic_class" in drops and "slots_left" in drops:
        return logs - (drops.wait + drops.slots_left).clamp_min(1).log()
    return logs


def _mlwdf(drops: Drops, sharpness: float) -> Tensor:
    return _per_budget(drops.wait.log1p() - log_served_rate(drops), drops)


def _exponential(drops: Drops, sharpness: float) -> Tensor:
    urgency = sharpness * drops.wait / (drops.wait + drops.slots_left).clamp_min(1)
    waiting = (drops.backlog > 0) & ~in_background(drops)
    mean = urgency.sum(1, keepdim=True) / waiting.sum(1, keepdim=True).clamp_min(1)
    return _per_budget(urgency / (1 + mean.sqrt()) - log_served_rate(drops), drops)


class _Rule(NamedTuple):
    """log_weight: of the drops and a sharpness, whose values to try are `sharpnesses`."""

    needs: tuple[str, ...]
    log_weight: Callable[[Drops, float], Tensor]
    sharpnesses: tuple[float, ...] = ()


_RULES = {
    "proportional_fair": _Rule((), lambda d, _: -d.throughput.clamp_min(THROUGHPUT_FLOOR).log()),
    "max_weight": _Rule(("backlog",), lambda d, _: d.backlog.clamp_min(1).log()),
    "mlwdf": _Rule(("wait",), _mlwdf),
    "exp_rule": _Rule(("slots_left",), _exponential, (5, 2, 10, 20)),
    "earliest_deadline": _Rule(
        ("slots_left",),
        lambda d, power: -power * d.slots_left.clamp_min(1).log(),
        (1, 0.25, 0.5, 2),
    ),
}


class Prioritised(Wrapper):
    """`scheduler`, with each user's rate weighted by a priority.

    T is a user's average throughput, r its average rate when served, q its backlog, d the wait of
    its oldest packet and D the budget. The priorities are `proportional_fair` 1 / T, `max_weight`
    q, `mlwdf` (d + 1) / r, `exp_rule` exp(u / (1 + sqrt(mean u))) / r with u = sharpness d / D, and
    `earliest_deadline` (D - d)^-sharpness. A `sharpness` of None is tuned.

    In a mix, `mlwdf` and `exp_rule` are divided by D as well. All but the first priority put the
    users that they cannot rank, such as full buffers, behind the others.

    scheduler: one that takes `weights`. As for `Tuned`, it may be a class with its `parameters`.
    """

    _own_settings = ("sharpness",)
    _own_uses = ("throughput", "served_rate", "backlog", "wait", "slots_left", "traffic_class")
    _gives_weights = True

    def __init__(
        self,
        scheduler: Scheduler | type[Scheduler] | str,
        priority: str = "proportional_fair",
        *,
        sharpness: float | None = None,
        **parameters: Any,
    ) -> None:
        require_choice("scheduler.priority", priority, _RULES)
        if sharpness is not None:
            require_number("scheduler.sharpness", sharpness, 0, 1e3)
        self._rule, self.sharpness = priority, sharpness
        super().__init__(scheduler, parameters)

    def schedule(self, drops: Drops, system: System) -> Decision:
        rule = _RULES[self._rule]
        sharpness = (*rule.sharpnesses, 1)[0] if self.sharpness is None else self.sharpness
        logs = rule.log_weight(drops, sharpness)
        logs = self._with_given(with_background(logs, drops) if rule.needs else logs, drops)
        return self.ask(drops.replace(weights=weights_from(logs, drops)), system)

    def _own_needs(self) -> tuple[str, ...]:
        return ("throughput", *_RULES[self._rule].needs)

    def _own_warm_up(self, scenario: Scenario) -> int:
        # The rules for queues go by the average throughput only among full buffers.
        reads_averages = not _RULES[self._rule].needs or scenario.has_full_buffers
        return averaging_slots(scenario.fairness) if reads_averages else 0

    def _own_grid(self, drops: Drops, system: System) -> Mapping[str, Choices]:
        values = _RULES[self._rule].sharpnesses if self.sharpness is None else ()
        choices = Choices(values, turn=Turn.PRIORITY, optional=True, rounds=1, limits=(0, 1e3))
        return {"sharpness": choices} if values else {}
