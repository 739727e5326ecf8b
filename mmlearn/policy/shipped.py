"""The weights that come with mmlearn, and which of them suit a comparison."""

from pathlib import Path

from mmlearn.cell.arrivals import budget_slots
from mmlearn.cell.scenario import Scenario
from mmlearn.core.drops import FOLLOW
from mmlearn.core.errors import require_choice
from mmlearn.scheduling.forecast import is_tracked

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
    "over_time",
    "battery",
)


def shipped_checkpoint(name: str = "perfect") -> Path:
    require_choice("the name of shipped weights", name, SHIPPED)
    return Path(__file__).parents[1] / "checkpoints" / f"{name}.ckpt"


def is_shipped(checkpoint: str | Path | None) -> bool:
    """Whether it names shipped weights. A file with such a name goes before them."""
    return str(checkpoint) in SHIPPED and not Path(str(checkpoint)).is_file()


def shipped_for(csi: str, scoring: str, receiver: str) -> str:
    """Partial knowledge outweighs the rest, so each kind of it has one set of weights."""
    if csi != "perfect":
        return csi
    if receiver == "mmse":
        return "mmse" if scoring == "aqnm" else "mmse_bussgang"
    return "perfect" if scoring == "aqnm" else "bussgang"


def shipped_over_time(scenario: Scenario) -> str | None:
    """The weights for a cell with queues, a link or ages, to which the others are blind.

    Where the CSI only keeps its last hearing, `cell` is best, since it makes its own forecast. The
    pointer over time is taken only where it was measured to beat the priority network.
    """
    if scenario.slots == 1:
        return None
    known = scenario.probe()
    if "channel" not in known or not (
        scenario.has_queues or scenario.link.adapts or "age" in known
    ):
        return None
    if "age" in known and not is_tracked(known):
        return "cell"
    is_exact = scenario.csi.hands_over_the_truth and not scenario.link.adapts
    all_have_deadlines = budget_slots(scenario.traffic, scenario.source.system).all()
    return (
        "over_time"
        if is_exact and all_have_deadlines and scenario.source.beams == FOLLOW
        else "priority"
    )
