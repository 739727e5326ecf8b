"""Which rows of a comparison meet its constraints, and how sure that is."""

from collections.abc import Sequence

from mmlearn.cell.constraints import Constraint, total_excess
from mmlearn.cell.scenario import Scenario
from mmlearn.evaluation.runner import Outcome
from mmlearn.evaluation.statistics import Row, interval_ends, interval_key


def excess_of(scenario: Scenario, outcome: Outcome) -> float:
    """By how much an outcome's metrics miss the constraints. 0 if they meet them all."""
    means = {name: outcome.value(name) for name in scenario.constraints}
    return total_excess(scenario.constrained_metrics, means)


def feasibility_notes(scenario: Scenario, rows: Sequence[Row]) -> list[str]:
    """Say if nobody meets the constraints, and whose verdict other drops could overturn."""
    constraints, notes = scenario.constrained_metrics, []
    judged = [row for row in rows if "feasible" in row]
    if judged and not any(row["feasible"] for row in judged):
        nearest = " The best row is the one that comes nearest." if judged[0]["best"] else ""
        notes.append(f"No scheduler has {' and '.join(map(str, constraints))}.{nearest}")
    for constraint in constraints:
        if unsure := [str(row["scheduler"]) for row in judged if _is_unsure(row, constraint)]:
            notes.append(
                f"{', '.join(unsure)}: these drops do not settle whether it has {constraint}, "
                "because the interval straddles the limit or is missing. Raise drops to find out."
            )
    return notes


def _is_unsure(row: Row, constraint: Constraint) -> bool:
    name = constraint.metric.name
    if row.get(interval_key(name)) is None:
        return True
    low, high = interval_ends(row, name)
    return low < constraint.limit < high
