"""A link as it runs in a cell: its memory, its random numbers, and the checks on its answer."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmlearn.cell.link.base import Blocks
from mmlearn.cell.outcome import SlotRecord, by_block, by_user
from mmlearn.cell.receiver import Reception
from mmlearn.cell.scenario import Scenario
from mmlearn.channels.base import DropKey, Stream
from mmlearn.core.errors import InputError
from mmlearn.core.parts import is_built_in
from mmlearn.core.sending import Sending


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
        )
        blocks.possible_rates = reception.possible_rates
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
        draws = torch.from_numpy(np.stack([rng.random(shape) for rng in self._generators]))
        return draws.to(users.device).repeat(self._copies, 1, 1).gather(-1, users.clamp_min(0))

    def _margins(self, sending: Sending, rates: Tensor) -> Tensor:
        """Each block's margin as its scheduler gave it, and NaN where it gave none."""
        if "margins_db" not in sending.outputs:
            return torch.full_like(rates, torch.nan)
        given = sending.outputs.get("margins_db", rates.new_full([self._users], torch.nan))
        return sending.of_senders(given).detach().to(rates)
