"""The trace: a row for each block that was sent."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmlearn.cell.outcome import SlotRecord, by_block, by_user
from mmlearn.core.errors import InputError

# What `block_arrays` adds to the memory of a run, for each block.
BYTES_A_BLOCK = 32
# What goes before the name of a decision's output, among the arrays of a trace.
OUTPUT = "block_output_"


def block_arrays(slot: SlotRecord) -> dict[str, Tensor]:
    """What the trace needs besides the users and their rates, each [drops, subcarriers, S]."""
    users, zeros = slot.users, torch.zeros_like(slot.delivered)
    # A user's data is spread over its blocks in proportion to what each carried.
    carried = by_block(by_user(users, slot.arrived, zeros), users)
    share = slot.arrived / carried.clamp_min(1e-30)
    arrays = {
        "block_bits": share * by_block(slot.delivered, users) * slot.system.symbols_a_slot,
        "block_counts": torch.full_like(slot.failed, slot.counts),
        "block_power": slot.block_power,
    }
    if slot.sent_again is not None:
        arrays["block_again"] = slot.sent_again
    if slot.mcs is not None:
        arrays["block_mcs"] = slot.mcs.to(torch.int16)
    if slot.backlog is not None:
        arrays["block_backlog"] = by_block(slot.backlog, users)
    return arrays


def block_columns(
    arrays: Mapping[str, Any], name: str, system: Mapping[str, Any], cells: int = 1
) -> dict[str, Any]:
    """The trace of one scheduler as columns, from the arrays and the `system` of a result row."""
    subcarriers = system.get("subcarriers", 1)
    if f"{name}.block_bits" not in arrays:
        raise InputError(
            "this run kept no trace: give compare trace=True, or the command trace=true"
        )
    picks = arrays[f"{name}.users"]
    # The arrays have an axis for slots, and one for subcarriers, only where there are several.
    shape = (len(picks), -1, cells * subcarriers, picks.shape[-1])
    sent = picks.reshape(shape) >= 0

    def column(key: str, absent: Any = np.nan) -> np.ndarray:
        values = arrays.get(f"{name}.{key}")
        return np.full(sent.sum(), absent) if values is None else values.reshape(shape)[sent]

    drop, slot, row, _ = sent.nonzero()
    with np.errstate(divide="ignore"):
        sinr_db = 10 * np.log10(np.expm1(column("rates").astype(float) * np.log(2)))
    outputs = {}
    for key in arrays:
        # With as many chains as users, an output's length does not tell which it is by.
        if key.startswith(f"{name}.{OUTPUT}") and system["users"] != system["rf_chains"]:
            values = arrays[key].reshape(*sent.shape[:3], -1)
            if values.shape[-1] == system["users"]:
                output = "output_" + key.removeprefix(f"{name}.{OUTPUT}")
                outputs[output] = values[drop, slot, row, column("users")]
    return {
        "scheduler": name,
        "drop": drop,
        "slot": slot,
        **({"cell": row // subcarriers} if cells > 1 else {}),
        "subcarrier": row % subcarriers,
        "user": column("users"),
        "sinr_db": sinr_db,
        "mcs": column("block_mcs"),
        "failed": column("failed", False),
        "delivered_bits": column("block_bits"),
        "backlog_bits": column("block_backlog"),
        "counts": column("block_counts"),
        "transmit_power": column("block_power", 1.0),
        "sent_again": column("block_again", False),
        **outputs,
    }
