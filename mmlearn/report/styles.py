"""One colour, marker and label for each scheduler. The markers alone tell them apart in grey."""

import math
import zlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from matplotlib.colors import to_rgb
from matplotlib.textpath import TextPath

from mmlearn.evaluation.statistics import Row


class Style(NamedTuple):
    label: str
    colour: str
    # A tuple is a polygon's corners, 1 for a star or 2 for an asterisk, and an angle.
    marker: str | tuple[int, int, int] | TextPath


_STYLES = {
    "random": Style("Random", "#8c8c8c", "x"),
    "round_robin": Style("Round robin", "#5c5c5c", "+"),
    "rbf": Style("Random beamforming", "#a6761d", "1"),
    "mbas": Style("mBAS", "#cc79a7", "v"),
    "sus": Style("SUS", "#e69f00", "^"),
    "chordal": Style("Chordal", "#009e73", "D"),
    "chordal_printed": Style("Chordal, as printed", "#66a61e", "d"),
    "css": Style("CSS", "#0072b2", "s"),
    "css_tuned": Style("CSS, tuned", "#17becf", (4, 1, 45)),
    "greedy": Style("Greedy", "#000000", "o"),
    "greedy_tuned": Style("Greedy, tuned", "#7b3294", (4, 1, 0)),
    "greedy_shortlist": Style("Greedy, tuned, shortlist", "#c994c7", (6, 2, 0)),
    "swap": Style("Swap", "#56b4e9", "p"),
    "swap_tuned": Style("Swap, tuned", "#253494", (6, 1, 0)),
    "swap_shortlist": Style("Swap, tuned, shortlist", "#7f9fd4", (5, 2, 0)),
    "band_swap": Style("Band swap", "#006d2c", (8, 1, 0)),
    "search": Style("Search", "#332288", "h"),
    "exhaustive": Style("Exhaustive", "#44aa99", "8"),
    "joint": Style("Joint", "#117733", "X"),
    "formula": Style("Formula", "#999933", "<"),
    "formula_tuned": Style("Formula, tuned", "#665200", ">"),
    "lstm_pointer": Style("LSTM pointer", "#e7298a", (7, 1, 0)),
    "attention_model": Style("Attention model", "#a50f15", (8, 2, 0)),
    "pointer": Style("Pointer", "#d55e00", "*"),
    "priority": Style("Priority network", "#e41a1c", (6, 0, 30)),
    "pointer_search": Style("Pointer search", "#882255", "P"),
    "pointer_fast": Style("Pointer, fast", "#fb8072", (5, 1, 90)),
    "pointer_unrevised": Style("Pointer, no revisions", "#f4a582", (5, 1, 36)),
    "shortlist_only": Style("Shortlist only", "#878787", (3, 1, 0)),
    "look_ahead_only": Style("Look-ahead, untrained", "#4d9221", (3, 1, 60)),
    "look_ahead_revised": Style("Look-ahead, untrained, revised", "#276419", (7, 1, 25)),
    "greedy_revised": Style("Greedy, tuned, revised", "#542788", (4, 2, 0)),
    "css_revised": Style("CSS, tuned, revised", "#2166ac", (4, 2, 45)),
    "proportional_fair": Style("Proportional fair", "#3b3b3b", (4, 0, 22)),
    "proportional_fair_tuned": Style("Proportional fair, tuned", "#a6611a", (4, 1, 22)),
    "held": Style("Held senders", "#2171b5", (4, 2, 22)),
    "held_tuned": Style("Held senders, tuned", "#08519c", (6, 2, 15)),
    "max_weight": Style("Max-weight", "#8c510a", (7, 2, 0)),
    "mlwdf": Style("M-LWDF", "#1b9e77", (3, 1, 15)),
    "exp_rule": Style("Exponential rule", "#e6ab02", (5, 0, 180)),
    "earliest_deadline": Style("Earliest deadline", "#f781bf", "2"),
    "index_tuned": Style("Index, tuned", "#3f007d", (12, 1, 0)),
    "bound": Style("Bound", "#b0b0b0", "|"),
}
_NETWORKS = {
    "PointerOverTime": "pointer over time",
    "PriorityNetwork": "priority network",
    "CellNetwork": "margin network",
    "LSTMPointer": "LSTM pointer",
    "AttentionModel": "attention model",
}
_EARLIER_NETWORKS = {"priority": "PriorityNetwork", "cell": "CellNetwork"}
# A user's rows are what a paper is about, so they get strong colours and solid shapes.
_OWN_COLOURS = ("#e31a1c", "#1f5fd0", "#009e4f", "#ff7f00", "#b000b0", "#00a0b0", "#8c4a00")
_OWN_MARKERS = ("o", "s", "D", "^", "v", "P", "X", "p", "<", ">", "h", "d", "*")
# The distance in RGB below which two colours look alike.
_ALIKE = 0.3

_LINE_STYLES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))
THEORY_STYLES = {
    "proposition1": ("Proposition 1", "#d7191c", (0, (1, 1))),
    "proposition2": ("Proposition 2", "#2c3e90", "-."),
    "unquantised": ("No quantiser", "#777777", (0, (1, 2))),
}
_AXIS_LABELS = {
    "system.snr_db": "SNR (dB)",
    "system.bits": "ADC resolution (bits)",
    "system.rf_chains": "RF chains, N",
    "system.antennas": "Antennas, M",
    "system.users": "Candidate users, K",
    "system.scheduled": "Scheduled users, S",
    "system.subcarriers": "Subcarriers",
    "channel.mean_paths": "Mean number of paths",
    "system.carrier_hz": "Carrier frequency (Hz)",
    "system.bandwidth_hz": "Bandwidth (Hz)",
    "system.slot_us": "Slot length (µs)",
    "slots": "Slots in a drop",
    "channel.speed_kmh": "Speed (km/h)",
    "channel.distance_m": "Inter-site distance (m)",
    "transmit.target_db": "Power-control target SNR (dB)",
    "scheduler.power_price": "Price on power",
    "traffic.rate_mbps": "Offered load per user (Mbit/s)",
    "traffic.budget_ms": "Delay budget (ms)",
    "link.target": "Target block error rate",
    "link.step_db": "Outer-loop step (dB)",
    "csi.period": "Beam-sweep period (slots)",
    "csi.delay": "CSI delay (slots)",
    "csi.error_db": "Estimation error (dB)",
    "csi.reported_beams": "Reported beams",
    "feedback_bits": "Feedback per user (bits)",
}
# The ending of a key gives its unit.
_UNITS = {"db": "dB", "dbm": "dBm", "deg": "degrees", "hz": "Hz", "kmh": "km/h", "m": "m"}
_UNITS |= {"mbps": "Mbit/s", "ms": "ms", "mw": "mW", "us": "µs"}


def axis_label(key: str) -> str:
    """A swept key in words: `air.blockage.loss_db` is "Blockage loss (dB)"."""
    if key in _AXIS_LABELS:
        return _AXIS_LABELS[key]
    words = " ".join(key.removeprefix("system.").split(".")[-2:]).replace("_", " ").split()
    unit = f" ({_UNITS[words.pop()]})" if len(words) > 1 and words[-1] in _UNITS else ""
    text = " ".join(word.upper() if word in ("csi", "snr", "irc") else word for word in words)
    return text[:1].upper() + text[1:] + unit


def first_name(row: Row) -> str:
    """The name that the scheduler ran under. Its style and its arrays keep it after a renaming."""
    return str(row.get("run_as", row["scheduler"]))


def label_of(row: Row) -> str:
    """The name of a row in a figure or a LaTeX table. Ours say which network ran, over time."""
    label, used = name_shown(str(row["scheduler"])), row.get("parameters", {})
    # Earlier releases named only the shipped weights.
    network = str(used.get("network") or _EARLIER_NETWORKS.get(str(used.get("shipped")), ""))
    if not network or row["scheduler"] not in _STYLES:
        return label
    described = _NETWORKS.get(network, network)
    if row["scheduler"] == "pointer" and network == "PointerOverTime":
        return described.capitalize()
    return label if described.lower() == label.lower() else f"{label} ({described})"


def is_users(row: Row) -> bool:
    return first_name(row).removesuffix(" (earlier weights)") not in _STYLES


def name_shown(scheduler: str) -> str:
    return _STYLES[scheduler].label if scheduler in _STYLES else scheduler


def line_style(variant: int) -> Any:
    """After the usual ones, each further variant has one more dot between its dashes."""
    if variant < len(_LINE_STYLES):
        return _LINE_STYLES[variant]
    return 0, (5, 1, *(1, 1) * (variant - 3))


def styles_of(schedulers: Iterable[str]) -> dict[str, Style]:
    """A style for each scheduler of one figure. No two have the same marker.

    A user's scheduler takes the colour and the marker that its name suggests, so that it looks the
    same in every plot. If another row looks like that already, it takes the next that are free.
    """
    names = set(schedulers)
    styles = {name: _STYLES[name] for name in names & _STYLES.keys()}
    for name in sorted(names - _STYLES.keys()):
        taken = list(styles.values())
        colours, markers = (_rotated(options, name) for options in (_OWN_COLOURS, _OWN_MARKERS))
        colour = max(colours, key=lambda own: _distinctness(own, [s.colour for s in taken]))
        free = [marker for marker in markers if marker not in [s.marker for s in taken]]
        # When the shapes run out, a number serves.
        styles[name] = Style(
            name, colour, free[0] if free else TextPath((-3, -3), str(len(styles)))
        )
    return styles


def _rotated(options: Sequence[str], name: str) -> list[str]:
    first = zlib.crc32(name.encode()) % len(options)
    return [*options[first:], *options[:first]]


def _distinctness(colour: str, others: Sequence[str]) -> float:
    """The distance to the nearest of the others, which counts no further than `_ALIKE`."""
    return min([_ALIKE, *(math.dist(to_rgb(colour), to_rgb(other)) for other in others)])
