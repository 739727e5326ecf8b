"""The interval of a share near 0 or 1."""

import numpy as np
import pytest

import mmlearn
from baselines import Greedy, RoundRobin
from benchmarks.coverage import coverage
from tests.helpers import small_source


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("drops", [16, 32])
def test_it_holds_where_students_does_not(drops, mirrored):
    """One drop in five has a weak user, whose packets run late together."""
    rng = np.random.default_rng(0)
    pool = (rng.random(5000) < 0.2) * rng.geometric(0.4, 5000) / 300
    student, given, holds = coverage(1 - pool if mirrored else pool, drops, draws=600)
    assert student < 0.92 and given > 0.5 and 0.93 < holds < 0.995


def late(rate_mbps, drops):
    traffic = mmlearn.Packets(rate_mbps=rate_mbps, per_second=2000, budget_ms=0.75)
    source = small_source(bandwidth_hz=2e7, rf_chains=16)
    rules = {"greedy": mmlearn.Prioritised(Greedy(), "mlwdf"), "turns": RoundRobin()}
    return mmlearn.compare(rules, mmlearn.Scenario(source, traffic=traffic, slots=30), drops=drops)


def test_with_no_late_packet_there_is_no_interval_and_a_note_says_why():
    result = late(0.001, 6)
    for row in result.rows:
        assert row["mean_late_share"] == 0 and row["late_share_ci95"] is None
    assert result.rows[1]["difference_ci95"] is None
    assert "no interval is given for late_share" in str(result)


def test_few_late_packets_get_two_ends_in_the_table_and_the_plot(tmp_path):
    result = late(25, 12)
    row = result.rows[0]
    low, mean, high = row["late_share_low95"], row["mean_late_share"], row["late_share_high95"]
    assert 0 < low < mean < high and row["late_share_ci95"] == high - mean > mean - low
    ends = f"[{100 * low:.2f}, {100 * high:.2f}]"
    assert ends in str(result) and ends in (result.save(tmp_path) / "results.tex").read_text()
    bar = result.plot().axes[0].collections[0].get_segments()[0]
    assert bar[:, 0] == pytest.approx([100 * low, 100 * high])
