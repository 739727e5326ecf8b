"""What a base station measures of the interference, and what it foresees from that."""

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mmlearn.cell.scoring import AQNMScoring
from mmlearn.channels.source import DropSource
from mmlearn.core.sending import Sending
from mmlearn.phy.combiner import beams_to_chains
from mmlearn.phy.rates import AQNMNoise, linear_receiver, sinr_of
from mmlearn.phy.tensors import from_db, power, take_beams, take_users

# How many measurements of each kind are kept.
KEPT = 16
# A forecast's miss is a moving average over about this many blocks.
_MISS_BLOCKS = 32
# A forecast that is this many dB too high would call for all of it to be taken off.
_USUAL_RISE_DB = 10


class _Forecasts(NamedTuple):
    """Two guesses [drops, S] at each sender's rise. `own_db` is NaN for one that has shown none."""

    by_beams_db: Tensor
    own_db: Tensor


class _Measurement(NamedTuple):
    """Of one slot. on_beams: [drops, N]. rise_db: [drops, S], and NaN where nothing was decoded."""

    beams: Tensor
    on_beams: Tensor
    users: Tensor
    rise_db: Tensor
    forecasts: _Forecasts | None


class Meter:
    """The base station measures two things in each slot, and can use them `delay` slots later.

    The first is the interference I on each beam in use, where the noise has power 1. The second is
    each sender's *rise*: by how many dB interference raised the noise behind its combiner.

    mean_on_beams_db: [drops, M], the mean of 10 log10(1 + I) over each beam's last 16 values. The
        mean of I itself would be ruled by rare strong neighbours.
    latest_of_users_db: [drops, K], each user's last rise. Both are 0 until they are measured.
    """

    def __init__(self, source: DropSource, drops: int, delay: int) -> None:
        system, self._delay = source.system, delay
        zeros = torch.zeros(drops, 1, dtype=source.dtype, device=source.device)
        self.mean_on_beams_db = zeros.repeat(1, system.antennas)
        self.latest_of_users_db = zeros.repeat(1, system.users)
        self._waiting: deque[_Measurement] = deque()
        self._forecasts: _Forecasts | None = None
        # The latest comes first. NaN marks a beam that has never been in use.
        self._on_beams = zeros.new_full((drops, system.antennas, KEPT), math.nan)
        self._just_shown_db = torch.full_like(self.latest_of_users_db, math.nan)
        self._changes_db = zeros.repeat(1, KEPT)
        self._misses_db = _Forecasts(zeros, zeros)
        # The share of the dB that the beams foretell, by which IRC has lately done better.
        self._rejects, self._rejected = system.receiver == "irc", zeros

    @torch.no_grad()
    def foresee(self, known: Sending) -> Tensor:
        """[drops, S, 16]: rises in dB that the senders of the known sending may meet.

        Each comes from one of the 16 values on the beams, as if that were noise. But a user who
        sent in the last slot that has been heard has shown its own rise. Its 16 are that rise plus
        the last 16 changes of such rises in the cell, where this has lately missed by less. So
        interference that stays is foreseen, whichever scheduler keeps it so.

        IRC rejects some of what is on the beams. The meter learns that share from its misses.
        """
        assert known.beams is not None
        past = take_users(self._on_beams, known.beams[:, 0]).nan_to_num(0)
        usual = from_db(self.mean_on_beams_db.gather(1, known.beams[:, 0])) - 1
        is_spread = known.system.combiner == "two_stage"
        combiner = _Combiner(known, usual.mean(-1, keepdim=True) if is_spread else usual)
        by_beams_db = combiner.rise_db(combiner.passed_from_beams(past))
        by_beams_db = by_beams_db * (1 - self._rejected[..., None])

        own_db = self._just_shown_db.gather(1, known.users[:, 0].clamp_min(0))
        self._forecasts = _Forecasts(by_beams_db.mean(-1), own_db)
        trusts_own = ~own_db.isnan() & (self._misses_db.own_db < self._misses_db.by_beams_db)
        by_own_db = (own_db[..., None] + self._changes_db[:, None]).clamp_min(0)
        return by_own_db.where(trusts_own[..., None], by_beams_db)

    @torch.no_grad()
    def measure(self, true: Sending) -> None:
        """Measure the true sending, and take in what the next slot may use."""
        assert true.beams is not None and true.interferers is not None
        system, beams = true.system, true.beams[:, 0]
        on_beams = take_beams(true.interferers[:, 0], beams) * system.snr**0.5
        on_chains = beams_to_chains(on_beams, system.combiner)
        load = power(on_chains).sum(1)
        if system.receiver == "irc":
            rise_db = _rise_behind_irc(true)
        else:
            combiner = _Combiner(true, load)
            rise_db = combiner.rise_db(combiner.passed_from_signals(on_chains, load))[..., 0]
            rise_db = rise_db.where(combiner.decodes, math.nan)
        measured = beams, power(on_beams).sum(1), true.users[:, 0], rise_db
        self._waiting.append(_Measurement(*measured, self._forecasts))
        if len(self._waiting) >= self._delay:
            measurement = self._waiting.popleft()
            self._note_the_beams(measurement)
            self._note_the_rises(measurement)

    def _note_the_beams(self, measured: _Measurement) -> None:
        beams, latest = measured.beams, measured.on_beams[..., None]
        kept = torch.cat([latest, take_users(self._on_beams, beams)[..., :-1]], -1)
        # A beam's first value stands for all 16.
        kept = kept.where(~kept.isnan(), latest)
        self._on_beams.scatter_(1, beams[..., None].expand_as(kept), kept)
        self.mean_on_beams_db.scatter_(1, beams, 10 * (1 + kept).log10().mean(-1))

    def _note_the_rises(self, measured: _Measurement) -> None:
        rise_db, (drops, users) = measured.rise_db, self.latest_of_users_db.shape
        # An empty place is -1, and so goes to a first column that is then cut off.
        shown_db = rise_db.new_full((drops, 1 + users), math.nan)
        self._just_shown_db = shown_db.scatter_(1, measured.users + 1, rise_db)[:, 1:]
        was_silent = self._just_shown_db.isnan()
        self.latest_of_users_db = self.latest_of_users_db.where(was_silent, self._just_shown_db)
        if measured.forecasts is None:
            return

        if self._rejects:
            self._note_what_was_rejected(rise_db, measured.forecasts.by_beams_db)

        change_db = rise_db - measured.forecasts.own_db
        is_shown_twice = ~change_db.isnan()
        changes_db = torch.cat([change_db, self._changes_db], 1)
        real_ones_first = changes_db.isnan().to(torch.uint8).argsort(dim=1, stable=True)
        self._changes_db = changes_db.gather(1, real_ones_first[:, :KEPT])

        # Both forecasts are judged on the same blocks.
        fading = (1 - 1 / _MISS_BLOCKS) ** is_shown_twice.sum(1, keepdim=True).to(rise_db)
        misses_db = []
        for earlier, forecast in zip(self._misses_db, measured.forecasts, strict=True):
            new = (rise_db - forecast).abs().where(is_shown_twice, 0).sum(1, keepdim=True)
            misses_db.append(fading * earlier + new / _MISS_BLOCKS)
        self._misses_db = _Forecasts(*misses_db)

    def _note_what_was_rejected(self, rise_db: Tensor, forecast_db: Tensor) -> None:
        """Move the share so that the forecast by the beams is right on average."""
        too_high_db = (forecast_db - rise_db).nan_to_num(0).sum(1, keepdim=True)
        step = too_high_db / (_MISS_BLOCKS * _USUAL_RISE_DB)
        self._rejected = (self._rejected + step).clamp(0, 1)


def _rise_behind_irc(true: Sending) -> Tensor:
    """[drops, S]: the dB of SINR that the interferers take, and NaN where nothing is decoded.

    A combiner that nulls them gives up some of the signal, so what it passes would say too little.
    """
    alone, interfered = (
        sinr_of(AQNMScoring().score_sending(each).rates[:, 0])
        for each in (replace(true, interferers=None), true)
    )
    return (10 * (alone / interfered).log10().clamp_min(0)).where(interfered > 0, math.nan)


class _Combiner:
    """The rows w_k^H [drops, S, N] of a sending's receiver, and the noise that they pass by AQNM.

    interference: [drops, N] on the RF chains. MMSE knows of it, and ZF takes no notice.
    decodes: bool [drops, S], false for an empty place and for a user who cannot be separated.
    """

    def __init__(self, sending: Sending, interference: Tensor) -> None:
        system, by_chain = sending.system, sending.distortion
        self._second_stage = system.combiner
        self._beta = system.distortion if by_chain is None else by_chain[:, None]
        received = sending.channel[:, 0] * system.snr**0.5
        own = AQNMNoise(received, self._beta)
        variance = own.variance + interference[:, None] / (1 - self._beta)
        self._rows, signal, leakage = linear_receiver(received, variance, system.receiver)
        self._without_interference = (leakage + own.through(self._rows)).clamp_min(1e-30)
        self.decodes = signal > 0

    def passed_from_signals(self, interferers: Tensor, load: Tensor) -> Tensor:
        """[drops, S, 1]: what passes of interferers [drops, J, N], whose summed power is `load`."""
        passed = power(self._rows @ interferers.mT).sum(-1, keepdim=True)
        return passed + self._through_the_adcs(load[..., None])

    def passed_from_beams(self, powers: Tensor) -> Tensor:
        """[drops, S, n]: the same for each of n sets of powers [drops, N, n], taken as noise."""
        # The second stage is a symmetric matrix, so it also turns a combiner into one on the beams.
        passed = power(beams_to_chains(self._rows, self._second_stage)) @ powers
        is_spread = self._second_stage == "two_stage"
        load = powers.mean(1, keepdim=True).expand_as(powers) if is_spread else powers
        return passed + self._through_the_adcs(load)

    def rise_db(self, passed: Tensor) -> Tensor:
        return 10 * (1 + passed / self._without_interference[..., None]).log10()

    def _through_the_adcs(self, load: Tensor) -> Tensor:
        """A load on a chain adds beta / alpha of itself as quantisation noise."""
        return (power(self._rows) * (self._beta / (1 - self._beta))) @ load
