"""The sample behind a pooled metric: all the users, packets or blocks of some drops."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

# A resampled percentile is sought among about this many values on either side of the sample's.
_NEIGHBOURS = 400


@dataclass(frozen=True)
class Sample:
    """Entries in the order of their drops, and within a drop in the order of their values.

    percentile: the statistic, from 0 to 100, or None for the mean.
    drop, values, counts: [entries]. Each entry stands for `counts` equal values in its `drop`.
        For a mean, a drop needs only one entry.
    """

    percentile: float | None
    drops: int
    drop: np.ndarray
    values: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, counts: np.ndarray, percentile: float | None) -> Self:
        """From arrays [drops, n]. A drop that counts a NaN or an infinity is left out whole."""
        drops, counted = len(values), counts > 0
        counted &= (np.isfinite(values) | ~counted).all(1, keepdims=True)
        drop = counted.nonzero()[0]
        values, counts = values[counted].astype(float), counts[counted].astype(float)
        if percentile is None:
            sums, sizes = np.bincount(drop, values * counts), np.bincount(drop, counts)
            (drop,) = sizes.nonzero()
            return cls(None, drops, drop, sums[drop] / sizes[drop], sizes[drop])
        # Delays are whole slots, so a drop's many packets have few different values.
        order = np.lexsort((values, drop))
        values, counts = values[order], counts[order]
        is_new = (np.diff(drop, prepend=-1) != 0) | (np.diff(values, prepend=np.nan) != 0)
        counts = np.bincount(is_new.cumsum() - 1, counts)
        return cls(percentile, drops, drop[is_new], values[is_new], counts)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """One sample from those of consecutive drops."""
        starts = np.cumsum([0, *(part.drops for part in parts)])
        return replace(
            parts[0],
            drops=int(starts[-1]),
            drop=np.concatenate([p.drop + start for p, start in zip(parts, starts, strict=False)]),
            values=np.concatenate([part.values for part in parts]),
            counts=np.concatenate([part.counts for part in parts]),
        )

    @property
    def sizes(self) -> np.ndarray:
        """[drops]: how many values each has."""
        return np.bincount(self.drop, self.counts, self.drops)

    @property
    def in_the_tail(self) -> float:
        """How many values lie beyond the percentile, on the side that has fewer."""
        if self.percentile is None:
            return np.inf
        return float(self.counts.sum() * min(self.percentile, 100 - self.percentile) / 100)

    def overall(self) -> float:
        """The statistic of all the drops together. It is NaN if there are no values."""
        if not len(self.values):
            return np.nan
        if self.percentile is None:
            return float(np.average(self.values, weights=self.counts))
        order = self.values.argsort(kind="stable")
        counts = self.counts[order]
        return self._percentiles(self.values[order], counts, counts.sum(keepdims=True)).item()

    def of_each_drop(self) -> np.ndarray:
        """[drops]: the statistic of each drop's own values."""
        if self.percentile is not None:
            return self._percentiles(self.values, self.counts, self.sizes)
        means = np.full(self.drops, np.nan)
        means[self.drop] = self.values
        return means

    def resampled(self, repeats: np.ndarray) -> np.ndarray:
        """[resamples]: the percentile if each drop is there `repeats` [resamples, drops] times.

        The work must not grow with resamples x values. So the values are first rounded up to a few
        hundred levels, which are all the values next to the percentile, and ever fewer further out.
        That changes a resample's distance from the percentile by a few percent at most.
        """
        distinct = np.unique(self.values)
        steps = np.geomspace(1, len(distinct), _NEIGHBOURS).round().astype(int)
        places = distinct.searchsorted(self.overall()) + np.concatenate([-steps, [0], steps])
        levels = distinct[np.unique(places.clip(0, len(distinct) - 1))]
        by_level = np.zeros((self.drops, len(levels)))
        np.add.at(by_level, (self.drop, levels.searchsorted(self.values)), self.counts)
        counts = repeats @ by_level
        return self._percentiles(np.tile(levels, len(counts)), counts.ravel(), counts.sum(1))

    def _percentiles(self, values: np.ndarray, counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """[groups], interpolated as by `numpy.percentile`, and NaN for an empty group.

        The groups follow one another in `values`, each in order, and their counts sum to `sizes`.
        """
        assert self.percentile is not None
        found, filled = np.full(len(sizes), np.nan), sizes > 0
        first, ends = (sizes.cumsum() - sizes)[filled], counts.cumsum()
        rank = (sizes[filled] - 1) * self.percentile / 100
        below = values[ends.searchsorted(first + np.floor(rank), "right")]
        above = values[ends.searchsorted(first + np.ceil(rank), "right")]
        found[filled] = below + (rank % 1) * (above - below)
        return found
