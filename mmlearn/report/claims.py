"""The paper's claims, each judged from the per-drop results of its figures.

The paper does not say which beams its combiner uses, so each is judged under both readings.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mmlearn.evaluation.statistics import mean_interval, percent_of
from mmlearn.report.results import read_results
from mmlearn.report.table import format_mean, format_value

# The presets of `mmlearn-paper`.
FIGURES = ("fig3a", "fig2b", "fig2a", "fig3b", "fig5", "fig4a", "fig4b", "candidates", "rate_cdf")
BEAMS = ("random", "contiguous")
_UNITS = {"system.snr_db": "{} dB", "system.rf_chains": "N={}", "system.bits": "b={}"}


class Sample(NamedTuple):
    """One point of a figure: each scheduler's sum rate on every drop, and the closed forms."""

    figure: str
    place: str
    value: float
    rates: dict[str, np.ndarray]
    theory: dict[str, float]
    variant: str


class Check(NamedTuple):
    """A claim at one point, with the per-drop values that decide it."""

    figure: str
    place: str
    values: np.ndarray
    passed: bool


class Claim(NamedTuple):
    """checks: for each choice of beams."""

    text: str
    test: str
    checks: dict[str, list[Check]]

    def verdict(self, beams: str) -> str:
        passed = [check.passed for check in self.checks[beams]]
        if not passed:
            return "not run"
        return "holds" if all(passed) else "partly" if any(passed) else "fails"

    def finding(self, beams: str) -> str:
        """The verdict, the lowest and highest value, and the points that fail."""
        checks = sorted(self.checks[beams], key=lambda check: check.values.mean())
        if not checks:
            return self.verdict(beams)
        ends = dict.fromkeys(format_mean(*mean_interval(checks[i].values)) for i in (0, -1))
        count = f"{sum(check.passed for check in checks)} of {len(checks)}"
        failed: dict[str, list[str]] = {}
        for check in self.checks[beams]:
            if not check.passed:
                failed.setdefault(check.figure, []).append(check.place)
        places = "; ".join(f"{figure} {', '.join(where)}" for figure, where in failed.items())
        text = f"**{self.verdict(beams)}** ({count}): {' to '.join(ends)}"
        return f"{text}. Not at {places}" if self.verdict(beams) == "partly" else text


def judge(folder: Path) -> list[Claim]:
    """folder: holds one run's folder for each figure."""
    readings = zip(*(_claims(folder, beams) for beams in BEAMS), strict=True)
    return [
        Claim(text, test, dict(zip(BEAMS, (random, contiguous), strict=True)))
        for (text, test, random), (_, _, contiguous) in readings
    ]


def claims_table(claims: Sequence[Claim]) -> str:
    """As Markdown, with a last row that totals each reading."""
    lines = [("claim", "test at each point", *(f"{beams} beams" for beams in BEAMS))]
    lines.append(("---",) * len(lines[0]))
    lines += [(c.text, c.test, *map(c.finding, BEAMS)) for c in claims]
    totals = []
    for beams in BEAMS:
        verdicts = [claim.verdict(beams) for claim in claims]
        passed = [check.passed for claim in claims for check in claim.checks[beams]]
        counts = ", ".join(f"{verdicts.count(v)} {v}" for v in ("holds", "partly", "fails"))
        totals.append(f"{counts}; {sum(passed)} of {len(passed)} points")
    lines.append(("In all", "", *totals))
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _claims(folder: Path, beams: str) -> Iterator[tuple[str, str, list[Check]]]:
    fig2a, fig2b, fig3a, fig3b, fig4a, fig4b, fig5 = (
        _load(folder / f"fig{number}", beams)
        for number in ("2a", "2b", "3a", "3b", "4a", "4b", "5")
    )
    chordal = "chordal_printed"
    printed = [[s for s in figure if chordal in s.rates] for figure in (fig2a, fig2b, fig3a)]
    against_snr = [figure for figure in printed[:2] if figure]
    yield (
        "CSS is comparable to greedy",
        "CSS as % of greedy is at least 98",
        [_share(s, s.rates["css"], s.rates["greedy"], 98) for s in fig2a + fig3a + fig3b],
    )
    coarse = fig2a + fig2b + fig3a + [s for s in fig3b if s.value <= 4]
    yield (
        "CSS is above SUS and mBAS at low resolution",
        "with up to 4 bits, the gap is above 0",
        [_above_zero(s, _gap(s, "css")) for s in coarse],
    )
    yield (
        "The gap grows with SNR",
        "its rise at each step is above 0",
        [_rise(a, b, _gap(b, "css") - _gap(a, "css")) for a, b in pairwise(fig2a)],
    )
    yield (
        "SUS and mBAS converge to CSS with bits",
        "at the most bits, each as % of CSS is at least 98",
        [
            _share(s._replace(place=f"{s.place} ({name})"), s.rates[name], s.rates["css"], 98)
            for s in fig3b[-1:]
            for name in ("sus", "mbas")
        ],
    )
    yield (
        "Chordal is above random",
        "the difference is above 0",
        [_above_zero(s, s.rates[chordal] - s.rates["random"]) for f in printed for s in f],
    )
    yield (
        "Chordal closes its gap to SUS and mBAS as SNR rises",
        "from the lowest SNR to the highest, it gains on the better of them",
        [_rise(f[0], f[-1], _gap(f[-1], chordal) - _gap(f[0], chordal)) for f in against_snr],
    )
    yield (
        "Random catches up with chordal, SUS and mBAS as N grows",
        "from the fewest chains to the most, the fall of each lead is above 0",
        [
            _above_zero(f[-1]._replace(place=name), _lead(f[0], name) - _lead(f[-1], name))
            for f in printed[2:]
            for name in (chordal, "sus", "mbas")
            if f
        ],
    )
    for number, angles, words, low, high in (
        (1, "aligned", "is exact", 99, 101),
        (2, "arbitrary", "is a close lower bound", 100, 110),
    ):
        yield (
            f"Proposition {number} {words}",
            f"simulation as % of it is {low} to {high}",
            [
                _share(s, s.rates["chordal"], s.theory[f"proposition{number}"], low, high)
                for s in _with(fig4a, angles)
            ],
        )
    yield (
        "With bits, both kinds of angle reach the unquantised rate",
        "at the most bits, simulation as % of it is 98 to 102",
        [
            _share(
                s._replace(place=s.variant), s.rates["chordal"], s.theory["unquantised"], 98, 102
            )
            for s in fig4b
            if s.value == fig4b[-1].value
        ],
    )
    yield _leakage("with one path", fig4a, "chordal")
    # The paper does not name the scheduler of its figure 5.
    yield _leakage("chordal, with several paths", fig5, chordal)
    yield _leakage("chordal that counts only visible paths", fig5, "chordal")
    yield _leakage("CSS, with several paths", fig5, "css")


def _load(folder: Path, beams: str) -> list[Sample]:
    """With a chain for every antenna, a point stands for both choices of beams."""
    rows = read_results(folder)["results"]
    samples = []
    for file, row in {row["arrays"]: row for row in rows}.items():
        variant, system = row["variant"] or "", row["system"]
        either = "beams" not in variant and system["rf_chains"] == system["antennas"]
        if either or ("contiguous" in variant) == (beams == "contiguous"):
            ((key, value),) = row["point"].items()
            names = [other["scheduler"] for other in rows if other["arrays"] == file]
            with np.load(folder / file) as arrays:
                rates = {name: arrays[f"{name}.sum_rate"] for name in names}
            place = _UNITS[key].format(format_value(value))
            samples.append(Sample(folder.name, place, float(value), rates, row["theory"], variant))
    return sorted(samples, key=lambda sample: sample.value)


def _with(samples: Sequence[Sample], angles: str) -> list[Sample]:
    return [sample for sample in samples if sample.variant.endswith(angles)]


def _leakage(case: str, samples: Sequence[Sample], name: str) -> tuple[str, str, list[Check]]:
    pairs = zip(_with(samples, "aligned"), _with(samples, "arbitrary"), strict=True)
    checks = [
        _above_zero(leaky, leaky.rates[name] - exact.rates[name])
        for exact, leaky in pairs
        if leaky.value >= 5 and name in leaky.rates
    ]
    return f"Leakage helps {case}", "from 5 dB up, arbitrary minus aligned is above 0", checks


def _gap(sample: Sample, name: str) -> np.ndarray:
    """Above the better of SUS and mBAS."""
    return sample.rates[name] - max(sample.rates["sus"], sample.rates["mbas"], key=np.mean)


def _lead(sample: Sample, name: str) -> np.ndarray:
    return sample.rates[name] - sample.rates["random"]


def _rise(earlier: Sample, later: Sample, differences: np.ndarray) -> Check:
    return _above_zero(later._replace(place=f"{earlier.place} to {later.place}"), differences)


def _above_zero(sample: Sample, differences: np.ndarray) -> Check:
    """Passed if the whole 95% interval of the paired difference lies above zero."""
    mean, interval = mean_interval(differences)
    return Check(sample.figure, sample.place, differences, mean - (interval or 0) > 0)


def _share(
    sample: Sample, rates: np.ndarray, base: np.ndarray | float, low: float, high: float = np.inf
) -> Check:
    percent = percent_of(rates, base)
    return Check(sample.figure, sample.place, percent, bool(low <= percent.mean() <= high))
