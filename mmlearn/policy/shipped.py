"""The weights that come with mmlearn, and which of them suit a comparison."""

from pathlib import Path

from mmlearn.cell.scenario import Scenario
from mmlearn.core.errors import require_choice

SHIPPED = ("perfect", "bussgang", "mmse", "mmse_bussgang", "aoa", "cqi", "noisy", "cell")


def shipped_checkpoint(name: str = "perfect") -> Path:
    require_choice("the name of shipped weights", name, SHIPPED)
    return Path(__file__).parents[1] / "checkpoints" / f"{name}.ckpt"


def shipped_for(csi: str, scoring: str, receiver: str) -> str:
    """Partial knowledge outweighs the rest, so each kind of it has one set of weights."""
    if csi != "perfect":
        return csi
    if receiver == "mmse":
        return "mmse" if scoring == "aqnm" else "mmse_bussgang"
    return "perfect" if scoring == "aqnm" else "bussgang"


def needs_cell_weights(scenario: Scenario) -> bool:
    """Whether there are queues, margins or ages, to which the other weights are blind."""
    if scenario.slots == 1:
        return False
    known = scenario.probe()
    return "channel" in known and (scenario.has_queues or scenario.link.adapts or "age" in known)
