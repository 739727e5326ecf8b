"""The manual's tables of fields and of metrics are those of the code."""

import re

from mmlearn.core.fields import FIELDS
from mmlearn.evaluation.described import BUILT_IN
from tests.helpers import ROOT


def fields_table():
    lines = ["| field | holds | further axes | exists |", "| --- | --- | --- | --- |"]
    for field in FIELDS.values():
        name = f"`{field.name}`" + " ★" * bool(field.reveals_channel)
        # A description ends with a hint for error messages, which the last column replaces.
        holds = re.sub(r" \(\S*[=.].*\)$", "", field.description)
        lines.append(f"| {name} | {holds} | {field.shape or 'none'} | {field.exists} |")
    return "\n".join(lines)


def test_the_table_of_fields_is_made_from_the_code():
    table = fields_table()
    assert table in (ROOT / "docs/extending.md").read_text("utf-8"), f"paste this in:\n{table}"


def test_the_table_of_metrics_has_every_metric_with_its_marks():
    page = (ROOT / "docs/metrics.md").read_text("utf-8")
    cells = [line.split("|")[1] for line in page.splitlines() if line.startswith("| `")]
    for name, metric in BUILT_IN.items():
        cell = next(cell for cell in cells if f"`{name}`" in cell)
        marks = cell.partition(f"`{name}`")[2]
        assert ("★" in marks) != metric.gives_slot_rewards, name
        assert ("↓" in marks) == metric.lower_is_better, name
