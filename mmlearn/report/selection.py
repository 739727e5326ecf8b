"""Choosing and renaming the schedulers of finished runs."""

from collections.abc import Mapping, Sequence

from mmlearn.core.errors import InputError, require_choice
from mmlearn.evaluation.statistics import Row
from mmlearn.report.styles import first_name


def selected(rows: Sequence[Row], only: Sequence[str], names: Mapping[str, str]) -> list[Row]:
    """only: the schedulers to keep, or none for all. names: the new name for each old one."""
    known = list(dict.fromkeys(row["scheduler"] for row in rows))
    for flag, given in (("--only", only), ("--rename", names)):
        for name in given:
            require_choice(flag, name, known)
    # A row that is left out may still be the reference or the best, so its name is taken too.
    if len({names.get(name, name) for name in known}) < len(known):
        raise InputError("--rename would give two schedulers the same name")

    def renamed(row: Row) -> Row:
        keys = [key for key in ("scheduler", "reference", "best") if row.get(key) in names]
        return row | {key: names[row[key]] for key in keys} | {"run_as": first_name(row)}

    return [renamed(row) for row in rows if not only or row["scheduler"] in only]
