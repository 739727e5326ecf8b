"""Ranking finished trainings, such as the trials of a search over settings."""

from collections.abc import Sequence
from pathlib import Path

from mmlearn.cell.constraints import MISSED
from mmlearn.policy.checkpoint import best_score, read_checkpoint
from mmlearn.report.results import leaves
from mmlearn.report.table import format_value, text_block
from mmlearn.runs.settings import renamed

# A score depends on the validation drops, and on what is measured on them. These keys do not.
_HOW_IT_LEARNS = (
    "policy.",
    "loss.",
    "optimizer.",
    "lr_schedule.",
    "callbacks.",
    "loggers.",
    "start_from",
    "trainer.",
    "references",
    "threads",
    "device",
)


def trainings_under(paths: Sequence[Path]) -> list[Path]:
    """The folders of the trainings that have been validated at least once."""
    found = [file.parents[1] for path in paths for file in path.rglob("checkpoints/last.ckpt")]
    return sorted(set(found))


def ranking(folders: Sequence[Path]) -> str:
    """A table, best first, with the settings in which the trainings differ."""
    runs = []
    for folder in folders:
        last = read_checkpoint(folder / "checkpoints/last.ckpt", str(folder))
        best = read_checkpoint(folder / "checkpoints/best.ckpt", str(folder))["training"]
        runs.append((best_score(last), folder, best, dict(leaves(renamed(best["config"])))))
    runs.sort(key=lambda run: -run[0])
    configs = [config for *_, config in runs]
    keys = dict.fromkeys(key for config in configs for key in config)
    differing = [key for key in keys if any(c.get(key) != configs[0].get(key) for c in configs)]
    labels = {"run": [str(folder) for _, folder, *_ in runs]}
    values = {key: [format_value(config.get(key, "")) for config in configs] for key in differing}
    values |= {
        "best step": [str(best["step"]) for _, _, best, _ in runs],
        "objective": [f"{best['validation_rate']:.5g}" for _, _, best, _ in runs],
        "score": [f"{score:.5g}" if score > MISSED else "infeasible" for score, *_ in runs],
    }
    lines = [
        text_block(labels, values),
        "Best first, on the validation drops, which flatter the winner. Evaluate it for a test.",
    ]
    unlike = [k for k in differing if not k.startswith(_HOW_IT_LEARNS) or ".validation_" in k]
    if unlike:
        lines.append(
            f"Warning: {', '.join(unlike)} changes the validation, so the scores do not compare."
        )
    return "\n".join(lines)
