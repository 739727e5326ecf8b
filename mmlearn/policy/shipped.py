"""The weights that come with mmlearn, and which of them suit a comparison."""

from pathlib import Path

from mmlearn.cell.scenario import Scenario
from mmlearn.core.errors import require_choice

# A name for both sets of weights over time. It is `queues`, unless a cell asks for the other.
OVER_TIME = "over_time"
SHIPPED = (
    "perfect",
    "bussgang",
    "mmse",
    "mmse_bussgang",
    "aoa",
    "cqi",
    "noisy",
    "cell",
    "priority",
    OVER_TIME,
    "queues",
    "full_buffers",
    "battery",
)


def shipped_checkpoint(name: str = "perfect") -> Path:
    require_choice("the name of shipped weights", name, SHIPPED)
    name = shipped_over_time(has_queues=True) if name == OVER_TIME else name
    return Path(__file__).parents[1] / "checkpoints" / f"{name}.ckpt"


def is_shipped(checkpoint: str | Path | None) -> bool:
    """Whether it names shipped weights. A file with such a name goes before them."""
    return str(checkpoint) in SHIPPED and not Path(str(checkpoint)).is_file()


def shipped_for(csi: str, scoring: str, receiver: str) -> str:
    """Partial knowledge outweighs the rest, so each kind of it has one set of weights."""
    if csi != "perfect":
        return csi
    if receiver != "zf":
        return "mmse" if scoring == "aqnm" else "mmse_bussgang"
    return "perfect" if scoring == "aqnm" else "bussgang"


def shipped_over_time(has_queues: bool) -> str:
    """The weights of the pointer over time. One set for both kinds of cell does worse."""
    return "queues" if has_queues else "full_buffers"


def is_over_time(scenario: Scenario) -> bool:
    """Whether it has queues, a link or ages, to which the pointer for one slot is blind."""
    if scenario.slots == 1 or "channel" not in (known := scenario.probe()):
        return False
    return scenario.has_queues or scenario.link.adapts or "age" in known
