"""How a pooled metric gets the intervals and the paired differences of a plain mean.

Every metric of a run is turned into *terms*: numbers whose mean is the metric, and whose Student
interval is its interval. Two schedulers' terms on the same drops are paired. A plain metric's terms
are its values in the drops, and this file makes those of a pooled one.
"""

import numpy as np
from scipy.special import ndtri, stdtrit

from mmlearn.cell.metrics.samples import Sample

_RESAMPLES = 1000


def terms_of(sample: Sample) -> np.ndarray:
    """[drops] for a mean, with NaN for an empty drop, and [resamples] for a percentile."""
    overall, sizes = sample.overall(), sample.sizes
    drops = np.count_nonzero(sizes)
    if sample.percentile is None:
        # A ratio of two sums over the drops, made linear about its value: the delta method.
        weights = sizes * drops / (sizes.sum() or 1)
        return overall + weights * (sample.of_each_drop() - overall)
    if drops < 2:
        return np.full(_RESAMPLES, overall)
    # The seed is fixed, so all schedulers meet the same resamples, in every run.
    chances = np.full(sample.drops, 1 / sample.drops)
    repeats = np.random.default_rng(0).multinomial(sample.drops, chances, _RESAMPLES)
    resampled = sample.resampled(repeats) - overall
    deviations = np.nan_to_num(resampled - np.nanmean(resampled))
    if not deviations.any():
        return overall + deviations
    # A tail's resamples are skewed, so the interval reaches the further end of their middle 95%.
    reach = np.abs(np.nanpercentile(resampled, [2.5, 97.5])).max()
    # Resamples of a few drops vary too little, by as much as they would for a mean.
    few_drops = stdtrit(drops - 1, 0.975) / ndtri(0.975) * (drops / (drops - 1)) ** 0.5
    of_the_deviations = stdtrit(_RESAMPLES - 1, 0.975) * deviations.std(ddof=1) / _RESAMPLES**0.5
    return overall + deviations * (few_drops * reach / of_the_deviations)
