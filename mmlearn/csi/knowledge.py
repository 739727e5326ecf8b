"""Passing the true drops through a CSI model, so that nothing true slips past it by accident."""

from typing import Any

import torch
from torch import Tensor

from mmlearn.channels.source import DropSource
from mmlearn.core.drops import FOLLOW, Drops
from mmlearn.core.errors import InputError
from mmlearn.core.fields import CHANNELS, FIELDS
from mmlearn.core.sending import Sending
from mmlearn.csi.base import CSI, TrackingCSI
from mmlearn.phy.combiner import beams_to_chains, chains_to_beams
from mmlearn.phy.tensors import power, take_beams


class Knowledge:
    """What each copy of a cell knows of the channel. Unless the CSI tracks, they all know the same.

    truth, stacked: the true and the known rows of every copy, one copy after another.
    by_copy: the known rows of each copy.
    """

    def __init__(self, csi: CSI, source: DropSource, copies: int) -> None:
        self._csi, self._copies = csi, copies
        self._memory = csi.first_memory(source) if isinstance(csi, TrackingCSI) else {}

    def observe(self, truth: Drops, shared: Drops | None) -> None:
        """Move on to the slot of `truth`. shared: what `shared_knowledge` gives for it."""
        self.truth = truth.tiled(self._copies).with_memory(self._memory)
        if shared is not None:
            self.stacked, self.by_copy = shared.tiled(self._copies), [shared] * self._copies
            return
        self.stacked = known_through(self._csi, self.truth)
        self.by_copy = self.stacked.split(self._copies)

    def hear(self, sending: Sending) -> None:
        """Take in the true sending of the slot that was last observed."""
        if isinstance(self._csi, TrackingCSI):
            beams = None if sending.beams is None else sending.beams.flatten(0, 1)
            self._csi.hear_sending(self.truth.replace(beams_in_use=beams), sending)


def channel_warnings(source: DropSource, csi: CSI, slots: int) -> list[str]:
    """Reasons to doubt results on these channels, when they are known through this CSI."""
    found = list(source.channels.warnings(source.system))
    if slots > 1 and csi.compares_phases_over_time(source):
        found += source.channels.warnings_about_phases()
    return found


def states_its_error(known: Drops) -> bool:
    """Whether `mean_and_variance` has anything to go by."""
    return any(name in known for name in ("channel_variance", "staleness", "error_variance"))


def mean_and_variance(
    known: Drops, users: Tensor, beams: Tensor | None, combiner: str
) -> tuple[Tensor, Tensor]:
    """Of the true channel of users [rows, S] on the N beams in use, before any second stage.

    A CSI states them as `channel_mean` and `channel_variance`. Failing that, an estimate h with the
    `staleness` s has the mean sqrt(1 - s) h, and the variance s |h|^2 plus its `error_variance`.
    beams: [rows, N], or None for the fixed ones.
    """
    # Beams that a scheduler chose may lie outside the fixed ones, which `channel` is on.
    outside = beams is not None and known.combiner != FOLLOW

    def in_use(values: Tensor) -> Tensor:
        return values if beams is None else take_beams(values, beams)

    if "channel_variance" in known and not outside:
        mean = known.of_users("channel_mean" if "channel_mean" in known else "channel", users)
        mean = in_use(mean) if known.combiner == FOLLOW else chains_to_beams(mean, combiner)
        return mean, in_use(known.of_users("channel_variance", users))
    mean = in_use(known.of_users("beamspace" if outside else "channel", users))
    mean = chains_to_beams(mean, combiner) if beams is None else mean
    variance = torch.zeros_like(mean.real)
    if "staleness" in known:
        stale = known.of_users("staleness", users)[..., None]
        mean, variance = mean * (1 - stale).sqrt(), stale * power(mean)
    if "error_variance" in known:
        variance = variance + known.error_variance[:, None, None] * (users >= 0)[..., None]
    return mean, variance


def shared_knowledge(csi: CSI, truth: Drops) -> Drops | None:
    """What every scheduler knows of these drops, or None if that depends on who it has served."""
    return None if isinstance(csi, TrackingCSI) else known_through(csi, truth)


def known_through(csi: CSI, truth: Drops) -> Drops:
    """What `csi.observe` returns, less the revealing fields that it merely left in place.

    A field is *revealing* if the true channel could be worked out from it. The CSI gets copies of
    those, which can tell afterwards whether it changed them, or named them in order to keep them.
    """
    fields = truth.held_fields
    revealing = [name for name, field in fields.items() if field.reveals_channel is not False]
    known = csi.observe(truth.lending(revealing))
    if not isinstance(known, Drops) or len(known) != len(truth):
        raise InputError(f"{type(csi).__name__}.observe must return Drops, with a row for each row")

    left_in_place = [name for name in revealing if known.left_as_lent(name, truth)]
    withheld = _withheld(known, left_in_place)
    # The truth's own tensors replace the copies that stay, so that nothing is copied in vain.
    passed = [name for name in left_in_place if name not in withheld]
    # A channel model's own harmless fields get through, even if the CSI has never heard of them.
    passed += [name for name in fields if name not in (*FIELDS, *revealing) and name not in known]
    known = known.taking(truth, **{name: name for name in passed})

    changes: dict[str, Any] = dict.fromkeys(withheld)
    if "channel" in withheld and "beamspace" not in withheld:
        # The estimate was given on all beams alone, so that on the RF chains follows from it.
        on_beams = take_beams(known.beamspace, truth.chosen_beams)
        changes["channel"] = beams_to_chains(on_beams, truth.combiner)
    return known.stamped(truth.seeds, truth.slot, truth.combiner, **changes)


def _withheld(known: Drops, left_in_place: list[str]) -> list[str]:
    """Which fields to take out of what a CSI returned, by which of three kinds of CSI it is."""
    gives_an_estimate = any(name in known and name not in left_in_place for name in CHANNELS)
    if gives_an_estimate:
        # Any true field would give away what the estimate gets wrong.
        return left_in_place
    if "channel" not in known:
        # It hides the channel and keeps the paths' directions. A user's field might tell more.
        return ["beamspace", *(name for name in left_in_place if name not in FIELDS)]
    # It hands over the true channel, so nothing else is a secret.
    return []
