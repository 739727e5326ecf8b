"""The values that tuning tries for one setting, and how it searches them."""

import math
from collections.abc import Iterable
from enum import IntEnum
from typing import Any


class Turn(IntEnum):
    """The order in which the built-in settings are tuned. A user's turns, from 0, come before.

    A part whose keys are tuned one after another takes the turns that follow its own.
    """

    # Where stopping matters, it changes the best of the next two.
    STOP = 101
    BACKOFF = 102
    LIMIT = 103
    HOLD = 104
    PRIORITY = 110
    INDEX_POWER = 118
    INDEX_FIXED_POWER = 119
    INDEX_PRIORITY = 120
    INDEX_LISTED = 121
    LINK = 200


class Choices(list):
    """The values of one key of a tuning grid, with how to search them. A plain list has no flags.

    turn: keys with the same turn are tried in every combination. The turns come in order, each
        starting from the best setting so far, until none finds a new one.
    optional: the scheduler can run without this key being tuned.
    free: no value costs more than another, so the best mean wins however small its lead.
    risky: a later value is taken only if its lead is clear of the 95% interval. It is for a key
        whose later values can do harm, so that luck on the tuning drops does not choose them.
    rounds: how many times at most the key has its turn. It bounds a search that is slow.
    limits: the least and the greatest value allowed. If the best value lies at an end of the list,
        the search goes a few steps further outward, within these. Without them it cannot. If it
        ends at an edge that is no limit, a note says so.
    spread: makes the key a real number, which is searched about its first value, in steps of about
        this size. All such keys of one turn are searched together, by CMA-ES. If the value is
        a tuple of numbers, give a tuple of sizes.
    """

    def __init__(
        self,
        values: Iterable[Any],
        *,
        turn: int = 0,
        optional: bool = False,
        free: bool = False,
        risky: bool = False,
        rounds: float = math.inf,
        limits: tuple[float, float] | None = None,
        spread: float | tuple[float, ...] | None = None,
    ) -> None:
        super().__init__(values)
        self.turn, self.optional, self.free, self.risky = turn, optional, free, risky
        self.rounds, self.limits, self.spread = rounds, limits, spread
