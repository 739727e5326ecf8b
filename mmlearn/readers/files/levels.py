"""Signs that gains were converted wrongly from dB, in a path list or in a file of matrices."""

import numpy as np

# A gain is far below 0 dB, or near it if normalised, or an SNR if it is scaled by the noise.
_LOSSES_DB = (65, 300)
# The size of a path loss or a received power in dB. Amplitudes spread more widely, or lie lower.
_DECIBELS = (30, 300)
_FEWEST = 8
FROM_A_LOSS = "From a path loss in dB, the amplitude is 10 ** (-loss / 20)"


def about_levels(gains: np.ndarray) -> str | None:
    """gains: complex [users, paths or antennas], as saved. No user's are all zero."""
    # Whole numbers are the counts of an ADC, which have no unit.
    if (gains == gains.round()).all():
        return None
    amplitudes = np.abs(gains[gains != 0])
    low, high = np.percentile(amplitudes, [1, 99])
    if len(amplitudes) >= _FEWEST and _DECIBELS[0] < low < 0.99 * high and high < _DECIBELS[1]:
        return (
            f"The gains' magnitudes lie from {low:.0f} to {high:.0f}, as if they were still in dB. "
            f"{FROM_A_LOSS}, and from a power in dB it is 10 ** (power / 20)."
        )
    median_db = 20 * np.log10(np.median(np.abs(gains).max(1)))
    if _LOSSES_DB[0] < median_db < _LOSSES_DB[1]:
        return (
            f"The median user has a gain of +{median_db:.0f} dB, so a loss may have been taken for "
            f"a gain, which makes the weakest paths and users the strongest. {FROM_A_LOSS}. If "
            "only the unit is arbitrary, divide all the gains by one number."
        )
    return None
