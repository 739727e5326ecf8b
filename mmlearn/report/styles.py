"""One colour, marker and label for each scheduler. The markers alone tell them apart in grey."""

import zlib
from typing import NamedTuple

from mmlearn.evaluation.statistics import Row


class Style(NamedTuple):
    label: str
    colour: str
    # A tuple is a polygon's corners, 1 for a star or 2 for an asterisk, and an angle.
    marker: str | tuple[int, int, int]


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
    "proportional_fair": Style("Proportional fair", "#3b3b3b", (4, 0, 22)),
    "proportional_fair_tuned": Style("Proportional fair, tuned", "#a6611a", (4, 1, 22)),
    "held": Style("Held", "#2171b5", (4, 2, 22)),
    "max_weight": Style("Max-weight", "#8c510a", (7, 2, 0)),
    "mlwdf": Style("M-LWDF", "#1b9e77", (3, 1, 15)),
    "exp_rule": Style("Exponential rule", "#e6ab02", (5, 0, 180)),
    "earliest_deadline": Style("Earliest deadline", "#f781bf", "_"),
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
_SPARE_COLOURS = ("#6a3d9a", "#b15928", "#1b7f79", "#e31a1c", "#4d648d")
_SPARE_MARKERS = ("H", "2", "3", "4")

LINE_STYLES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))
THEORY_STYLES = {
    "proposition1": ("Proposition 1", "#d7191c", (0, (1, 1))),
    "proposition2": ("Proposition 2", "#2c3e90", "-."),
    "unquantised": ("No quantiser", "#777777", (0, (1, 2))),
}
AXIS_LABELS = {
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
    "traffic.rate_mbps": "Offered load per user (Mbit/s)",
    "traffic.budget_ms": "Delay budget (ms)",
    "link.target": "Target block error rate",
    "link.step_db": "Outer-loop step (dB)",
    "csi.period": "Sounding period (slots)",
    "csi.delay": "Sounding delay (slots)",
    "csi.error_db": "Estimation error (dB)",
    "csi.reported_beams": "Reported beams",
    "feedback_bits": "Feedback per user (bits)",
}


def first_name(row: Row) -> str:
    """The name that the scheduler ran under. Its style and its arrays keep it after a renaming."""
    return str(row.get("run_as", row["scheduler"]))


def label_of(row: Row) -> str:
    """The name of a row in a figure or a LaTeX table. Ours say which network ran, over time."""
    label, used = style_of(str(row["scheduler"])).label, row.get("parameters", {})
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


def style_of(scheduler: str) -> Style:
    """A user's scheduler gets a style from its name, so that it is the same in every plot."""
    code = zlib.crc32(scheduler.encode())
    colour, marker = (options[code % len(options)] for options in (_SPARE_COLOURS, _SPARE_MARKERS))
    return _STYLES.get(scheduler, Style(scheduler, colour, marker))
