"""Passing the true drops through a CSI model, so that nothing true slips past it by accident."""

from typing import Any

import torch
from torch import Tensor

from mmlearn.core.drops import Deferred, Drops
from mmlearn.core.errors import InputError
from mmlearn.data.csi import CSI, TrackingCSI
from mmlearn.phy.combiner import beams_to_chains
from mmlearn.phy.tensors import take_beams

_CHANNELS = ("channel", "beamspace")
# With these, most of an estimate's error could be projected out.
GEOMETRY = ("angles", "directions", "path_shares")


class _Lent(Deferred):
    """A copy of a true field. Whoever names the field in `only` or `replace` gets a tensor."""


class Knowledge:
    """What each copy of a cell knows of the channel. Unless the CSI tracks, they all know the same.

    truth, stacked: the true and the known rows of every copy, one copy after another.
    """

    def __init__(self, csi: CSI, copies: int) -> None:
        self._csi, self._copies = csi, copies
        self._memory: dict[Any, Any] = {}

    def observe(self, truth: Drops, shared: Drops | None) -> list[Drops]:
        """shared: what `shared_knowledge` gives."""
        self.truth = truth._tiled(self._copies)._remembering(self._memory)
        if shared is not None:
            self.stacked = shared._tiled(self._copies)
            return [shared] * self._copies
        self.stacked = known_through(self._csi, self.truth)
        rows = len(truth)
        return [self.stacked[copy * rows : (copy + 1) * rows] for copy in range(self._copies)]

    def hear(self, users: Tensor) -> None:
        """users: [copies x rows, S], who sent in the slot that was last observed."""
        if isinstance(self._csi, TrackingCSI):
            self._csi.hear(self.truth, users)


def shared_knowledge(csi: CSI, truth: Drops) -> Drops | None:
    """What every scheduler knows of these drops, or None if that depends on who it has served."""
    return None if isinstance(csi, TrackingCSI) else known_through(csi, truth)


def known_through(csi: CSI, truth: Drops) -> Drops:
    """What `csi.observe` returns, less the true fields that it merely left in place.

    Once it changes or removes `channel`, the true `beamspace` is withheld. Once it gives an
    estimate, so are the paths' directions and shares.
    """
    true = {name: truth._fields[name] for name in (*_CHANNELS, *GEOMETRY) if name in truth._fields}
    known = csi.observe(truth.replace(**{name: _lend(truth, name) for name in true}))
    if not isinstance(known, Drops) or len(known) != len(truth):
        raise InputError(f"{type(csi).__name__}.observe must return Drops, with a row for each row")
    left = {name: field for name, field in true.items() if _is_untouched(known, truth, name)}
    fields: dict[str, Tensor | Deferred | None] = dict(left)
    if any(name in known and name not in left for name in _CHANNELS):
        fields = dict.fromkeys(left)
        if "channel" in left:
            on_beams = take_beams(known.beamspace, truth.chosen_beams)
            fields["channel"] = beams_to_chains(on_beams, truth.combiner)
    elif "channel" not in known:
        fields["beamspace"] = None
    return known.stamped(truth.seeds, truth.slot, truth.combiner, **fields)


def _lend(truth: Drops, name: str) -> _Lent:
    return _Lent(
        lambda: truth._field(name).clone(), lambda users: truth.of_users(name, users).clone()
    )


def _is_untouched(known: Drops, truth: Drops, name: str) -> bool:
    """A copy that has been read may have been changed in place."""
    field = known._fields.get(name)
    if not isinstance(field, _Lent):
        return False
    return "value" not in vars(field) or torch.allclose(field.value, truth._field(name), 0, 0, True)
