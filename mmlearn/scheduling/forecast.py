"""Predicting each user's present channel from its last few hearings."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import j0
from torch import Tensor

from mmlearn.cell.scoring import AQNMScoring, quickest
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.core.system import System
from mmlearn.phy.combiner import on_following_beams
from mmlearn.phy.rates import sinr_of
from mmlearn.phy.tensors import take_users

# The share of a hearing's power that is taken to be unpredictable, however exact it is.
_ROUGHNESS = 1e-8
# A hearing is a surprise if the filter missed it by this many times the error that it expected.
_SURPRISE = 10
# A drop is rough while over this share of about its last `_RECENT` hearings were surprises.
_ROUGH, _RECENT = 0.1, 100


def is_tracked(drops: Drops) -> bool:
    """Whether the CSI itself predicts the present channel from its hearings."""
    return "age" in drops and "channel_variance" in drops


def forecast(drops: Drops, hearings: int) -> Drops:
    """The drops with Wiener's prediction as `channel`, and its error as `staleness`.

    For hearings h_i in slots t_i, let R_ij = J0(2 pi f (t_i - t_j)) and r_i = J0(2 pi f (t - t_i)).
    With x = (R + n I)^-1 r, the staleness is 1 - x.r and the channel is sum_i x_i h_i / sqrt(x.r).
    That keeps an estimate's mean power, so one exact hearing gives itself and its usual staleness.
    n is a hearing's share of noise.

    A trace gives no Doppler shift f, which is then gauged. Hearings may also be rougher than this
    model allows. A drop goes by its last ones alone while the filter misses by more than it should.

    Call it once in each slot. Drops are returned as they are if their estimates have no age, or
    come from a tracker, which has made a forecast for every scheduler already.
    """
    if "age" not in drops or is_tracked(drops):
        return drops
    if "hearings" not in drops.memory:
        drops.memory["hearings"] = _Hearings(drops, hearings)
    return drops.memory["hearings"].predicted(drops)


class _Hearings:
    """Each array has a row for each user of each drop. A place not yet filled has no energy."""

    def __init__(self, drops: Drops, count: int) -> None:
        estimates = _planes(drops.channel)
        rows, self._users = len(estimates), drops.channel.shape[1]
        self._values = estimates.new_zeros(rows, count, estimates.shape[1])
        self._slots, self._energy = np.full((rows, count), -1e9), np.zeros((rows, count))
        self._inverse = np.zeros((rows, count, count))
        self._doppler = _by_user(drops, "doppler")
        self._noise = _by_user(drops, "error_variance") * drops.channel.shape[-1]
        self._surprises = np.zeros(len(drops))

    def predicted(self, drops: Drops) -> Drops:
        # A user with no data has an estimate of zero, which is no hearing, and must stay zero.
        audible = _by_user(drops, "backlog", 1) > 0
        self._take_in(drops, audible)
        with_now, weights = self._filter(slice(None), drops.slot)
        if (rough := self._surprises.repeat(self._users) > _ROUGH).any():
            weights[rough] = (with_now * (self._slots == self._slots.max(1)[:, None]))[rough]
        explained = (weights * with_now).sum(1).clip(1e-30, 1)
        weights *= (audible / np.sqrt(explained))[:, None]
        planes = _summed(weights, self._values)
        staleness, doppler = (
            planes.new_tensor(values).view(drops.age.shape)
            for values in (1 - explained, self._doppler)
        )
        return drops.replace(
            channel=torch.view_as_complex(planes.view(*drops.channel.shape, 2)),
            staleness=staleness,
            doppler=doppler,
        )

    def _filter(self, rows: Any, slot: Any) -> tuple[np.ndarray, np.ndarray]:
        """r and x, for one slot or for a column of them."""
        with_now = j0(math.tau * self._doppler[rows, None] * (slot - self._slots[rows]))
        with_now *= self._energy[rows] > 0
        return with_now, (self._inverse[rows] @ with_now[..., None])[..., 0]

    def _take_in(self, drops: Drops, audible: np.ndarray) -> None:
        """Each new hearing takes the place of its user's oldest."""
        heard_in = drops.slot - _by_user(drops, "age")
        (rows,) = np.nonzero(audible & (heard_in > self._slots.max(1)))
        heard, slots = _planes(drops.channel)[rows], self._slots[rows]
        energy = heard.square().sum(1).numpy(force=True)
        self._count_surprises(rows, heard, heard_in[rows])
        if "doppler" not in drops:
            self._gauge_doppler(rows, heard, energy, heard_in[rows])
        at = rows, slots.argmin(1)
        self._values[at], self._slots[at], self._energy[at] = heard, heard_in[rows], energy
        slots, filled = self._slots[rows], self._energy[rows] > 0
        gaps = slots[:, :, None] - slots[:, None]
        between = j0(math.tau * self._doppler[rows, None, None] * gaps)
        between *= filled[:, :, None] & filled[:, None]
        noise = self._noise[rows] * filled.sum(1) / self._energy[rows].sum(1).clip(1e-30)
        ridge = (noise + _ROUGHNESS)[:, None, None] * np.eye(slots.shape[1])
        self._inverse[rows] = np.linalg.inv(between + ridge)

    def _count_surprises(self, rows: np.ndarray, heard: Tensor, heard_in: np.ndarray) -> None:
        with_now, weights = self._filter(rows, heard_in[:, None])
        missed = (heard - _summed(weights, self._values[rows])).square().sum(1).numpy(force=True)
        expected = (1 - (weights * with_now).sum(1)).clip(_ROUGHNESS) * self._energy[rows].max(1)
        # Until its places are filled, a user's speed has hardly been gauged.
        surprised = (missed > _SURPRISE * expected) & self._energy[rows].all(1)
        drop = rows // self._users
        np.add.at(self._surprises, drop, (surprised - self._surprises[drop]) / _RECENT)

    def _gauge_doppler(
        self, rows: np.ndarray, heard: Tensor, energy: np.ndarray, heard_in: np.ndarray
    ) -> None:
        """f is the most that each user has shown.

        Over a short gap g, |h - h'|^2 / (|h|^2 + |h'|^2) is about (pi f g)^2.
        """
        last = rows, self._slots[rows].argmax(1)
        change = (heard - self._values[last]).square().sum(1).numpy(force=True)
        share = change / (energy + self._energy[last]).clip(1e-30)
        shown = np.sqrt(share) / (math.pi * (heard_in - self._slots[last]))
        self._doppler[rows] = np.maximum(self._doppler[rows], shown)


def _summed(weights: np.ndarray, values: Tensor) -> Tensor:
    """weights [rows, hearings] times values [rows, hearings, 2N]."""
    return (torch.from_numpy(weights).to(values)[:, None] @ values)[:, 0]


def _planes(channel: Tensor) -> Tensor:
    """[drops, K, N] as real [drops x K, 2N]."""
    return torch.view_as_real(channel.resolve_conj()).flatten(2).flatten(0, 1)


def _by_user(drops: Drops, name: str, absent: float = 0) -> np.ndarray:
    """float64 [drops x K], from a field for each user or for each drop."""
    values = drops.get(name)
    given = np.asarray(absent) if values is None else values.numpy(force=True)
    by_drop = given[:, None] if given.ndim == 1 else given
    return np.broadcast_to(by_drop, drops.age.shape).astype(float).ravel()


class Outlook(NamedTuple):
    """What the forecast says of the users chosen. Each is [drops, S, ...].

    channel, sinr_db: the forecast on the RF chains, and its SINR by AQNM.
    change_db: that SINR less the last estimate's, which is the one that the link goes by.
    """

    channel: Tensor
    sinr_db: Tensor
    change_db: Tensor

    def margins(self, margin_db: Tensor, users: Tensor) -> Tensor:
        """Margins [drops, K] below the forecast's SINR, as the margins that the link takes."""
        return margin_db.scatter_add(1, users.clamp_min(0), -self.change_db)


def outlook(drops: Drops, ahead: Drops, system: System, users: Tensor) -> Outlook:
    """ahead: the `forecast` of the drops."""
    both = torch.stack([take_users(known.channel, users) for known in (drops, ahead)], 1)
    if "chain_count" in drops:
        (both,) = on_following_beams([both], both[:, :1], int(drops.chain_count[0]))
    narrow = replace(system, subcarriers=1) if system.subcarriers > 1 else system
    rates = quickest(AQNMScoring(), narrow, both).score(both[:, None], drops, narrow).rates[:, 0]
    stale_db, ahead_db = (10 * sinr_of(rates).clamp_min(1e-3).log10()).unbind(1)
    return Outlook(both[:, 1], ahead_db, ahead_db - stale_db)


def with_margins(
    decision: Decision, drops: Drops, ahead: Drops, system: System, margin_db: Tensor
) -> Decision:
    """The decision, with the link told to stay margin_db [drops, K] below the forecast's SINR.

    ahead: the `forecast` of the drops. Behind a tracker the link needs no telling.
    """
    if is_tracked(drops):
        return decision
    if ahead is not drops:
        margin_db = outlook(drops, ahead, system, decision.users).margins(margin_db, decision.users)
    return decision.replace(margins_db=margin_db)
