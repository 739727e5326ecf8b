"""What a run with several cells says of the layouts that it made."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from mmlearn.channels.base import Layout
from mmlearn.channels.sites.channels import Sites
from mmlearn.channels.sites.grid import site_positions
from mmlearn.channels.source import DropSource

# More layouts than this would say no more about the SNRs.
_MOST_LAYOUTS = 16


def layout_notes(source: DropSource, numbers: Sequence[int]) -> list[str]:
    if not (layouts := _layouts(source, numbers[:_MOST_LAYOUTS])):
        return []
    low, median, high = np.percentile([each.snr_db.max(1) for each in layouts], [5, 50, 95])
    return [
        f"A drop is a layout of {source.channels.cells_in_a_layout} cells, and the metrics are of "
        f"all of them. At full power, the users' SNRs at an antenna have the median "
        f"{median:.1f} dB, and 90% of them lie between {low:.1f} and {high:.1f} dB."
    ]


def layout_arrays(source: DropSource, numbers: Sequence[int]) -> dict[str, np.ndarray]:
    """For the arrays of a result. The users are in the order of `user_goodput`."""
    if not (layouts := _layouts(source, numbers)):
        return {}
    sites = cast(Sites, source.channels)
    return {
        "layout.distance_m": np.array(float(sites.distance_m)),
        "layout.site_positions": _as_xy(site_positions(sites.sites, sites.distance_m)),
        "layout.user_positions": _as_xy(np.stack([each.positions for each in layouts])),
        "layout.user_snr_db": np.stack([each.snr_db.max(1) for each in layouts]),
    }


def _layouts(source: DropSource, numbers: Sequence[int]) -> list[Layout]:
    return source.channels.layouts_of(source.system, source.drop_keys(numbers, "test"))


def _as_xy(positions: np.ndarray) -> np.ndarray:
    return np.stack([positions.real, positions.imag], -1)
