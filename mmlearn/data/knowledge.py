"""Passing the true drops through a CSI model, so that nothing true slips past it by accident."""

import torch
from torch import Tensor

from mmlearn.data.csi import CSI
from mmlearn.drops import Deferred, Drops
from mmlearn.errors import InputError
from mmlearn.phy.combiner import beams_to_chains
from mmlearn.phy.tensors import take_beams

_CHANNELS = ("channel", "beamspace")
# With these, most of an estimate's error could be projected out.
_GEOMETRY = ("angles", "directions", "path_shares")


class _Lent(Deferred):
    """A copy of a true field. Whoever names the field in `only` or `replace` gets a tensor."""


def known_through(csi: CSI, truth: Drops) -> Drops:
    """What `csi.observe` returns, less the true fields that it merely left in place.

    Once it changes or removes `channel`, the true `beamspace` is withheld. Once it gives an
    estimate, so are the paths' directions and shares.
    """
    true = {name: truth._fields[name] for name in (*_CHANNELS, *_GEOMETRY) if name in truth._fields}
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
    return _Lent(lambda: truth._field(name).clone())


def _is_untouched(known: Drops, truth: Drops, name: str) -> bool:
    """A copy that has been read may have been changed in place."""
    field = known._fields.get(name)
    if not isinstance(field, _Lent):
        return False
    return "value" not in vars(field) or torch.allclose(field.value, truth._field(name), 0, 0, True)
