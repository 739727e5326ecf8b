"""A field that is made only if someone reads it."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from mmlearn.phy.tensors import take_users


class Deferred:
    """A tensor that is costly and seldom read. It is made once, on first use.

    pick: makes it for the users [drops, n] alone, as `take_users` would, if that is cheaper.
    """

    def __init__(
        self, make: Callable[[], Tensor], pick: Callable[[Tensor], Tensor | None] | None = None
    ) -> None:
        self._make, self._pick = make, pick
        self._value: Tensor | None = None
        self._last: tuple[Tensor, Tensor] | None = None

    @property
    def value(self) -> Tensor:
        if self._value is None:
            self._value = self._make()
        return self._value

    @property
    def is_made(self) -> bool:
        return self._value is not None

    def take(self, users: Tensor) -> Tensor:
        """At users [drops, n]. The last answer is kept, since senders are scored and then heard."""
        if self._last is None or not self._last[0].equal(users):
            picked = self._pick(users) if self._pick and not self.is_made else None
            self._last = users.clone(), take_users(self.value, users) if picked is None else picked
        return self._last[1]

    def mapped(self, change: Callable[[Tensor], Tensor]) -> Self:
        """The field after a change that treats each user by itself."""
        return type(self)(lambda: change(self.value), lambda users: change(self.take(users)))

    def __getitem__(self, rows: int | slice | Tensor) -> Self:
        return type(self)(lambda: self.value[rows])

    def to(self, device: torch.device | str, made_on: torch.device | str = "cpu") -> Self:
        """It is still made where it was, so the users go there and their values come back."""
        return type(self)(
            lambda: self.value.to(device), lambda users: self.take(users.to(made_on)).to(device)
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "Self | Tensor":
        """A copy of a running cell need not make the fields that nobody has read."""
        return self.value.clone() if self.is_made else type(self)(self._make, self._pick)

    def __reduce__(self) -> tuple[Any, ...]:
        """Functions cannot be pickled, so the tensor goes in their place."""
        return torch.as_tensor, (self.value,)


class Lent(Deferred):
    """A copy of a true field, lent to a CSI model. See `Drops.lending`."""
