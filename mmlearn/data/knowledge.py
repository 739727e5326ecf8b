"""Passing the true drops through a CSI model, so that nothing true slips past it by accident."""

from typing import Any

from torch import Tensor

from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError
from mmlearn.core.fields import CHANNELS, FIELDS
from mmlearn.data.csi import CSI, TrackingCSI
from mmlearn.phy.combiner import beams_to_chains
from mmlearn.phy.tensors import take_beams


class Knowledge:
    """What each copy of a cell knows of the channel. Unless the CSI tracks, they all know the same.

    truth, stacked: the true and the known rows of every copy, one copy after another.
    by_copy: the known rows of each copy.
    """

    def __init__(self, csi: CSI, copies: int) -> None:
        self._csi, self._copies = csi, copies
        self._memory: dict[Any, Any] = {}

    def observe(self, truth: Drops, shared: Drops | None) -> None:
        """Move on to the slot of `truth`. shared: what `shared_knowledge` gives for it."""
        self.truth = truth.tiled(self._copies).with_memory(self._memory)
        if shared is not None:
            self.stacked, self.by_copy = shared.tiled(self._copies), [shared] * self._copies
            return
        self.stacked = known_through(self._csi, self.truth)
        rows = len(truth)
        self.by_copy = [self.stacked[at : at + rows] for at in range(0, len(self.stacked), rows)]

    def hear(self, users: Tensor) -> None:
        """users: [copies x rows, S], who sent in the slot that was last observed."""
        if isinstance(self._csi, TrackingCSI):
            self._csi.hear(self.truth, users)


def shared_knowledge(csi: CSI, truth: Drops) -> Drops | None:
    """What every scheduler knows of these drops, or None if that depends on who it has served."""
    return None if isinstance(csi, TrackingCSI) else known_through(csi, truth)


def known_through(csi: CSI, truth: Drops) -> Drops:
    """What `csi.observe` returns, less the revealing fields that it merely left in place.

    Once it gives an estimate, every field that reveals the channel is withheld. If it only removes
    `channel`, the paths' directions stay. A channel model's own harmless fields always get through.
    """
    fields = truth.held_fields
    revealing = [name for name, field in fields.items() if field.reveals_channel is not False]
    known = csi.observe(truth.lending(revealing))
    if not isinstance(known, Drops) or len(known) != len(truth):
        raise InputError(f"{type(csi).__name__}.observe must return Drops, with a row for each row")
    left = [name for name in revealing if known.left_as_lent(name, truth)]
    if any(name in known and name not in left for name in CHANNELS):
        withheld = left
    elif "channel" not in known:
        withheld = ["beamspace", *(name for name in left if name not in FIELDS)]
    else:
        withheld = []
    harmless = [name for name in fields if name not in (*FIELDS, *revealing) and name not in known]
    passed = {name: name for name in (*left, *harmless) if name not in withheld}
    changes: dict[str, Any] = dict.fromkeys(withheld)
    if "channel" in withheld and "beamspace" not in withheld:
        # The estimate was given on all beams alone.
        on_beams = take_beams(known.beamspace, truth.chosen_beams)
        changes["channel"] = beams_to_chains(on_beams, truth.combiner)
    return known.taking(truth, **passed).stamped(truth.seeds, truth.slot, truth.combiner, **changes)
