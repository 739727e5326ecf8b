"""Who takes part in a comparison, and why the others cannot."""

from collections.abc import Mapping

from mmlearn.cell.scenario import Scenario
from mmlearn.core.errors import InputError
from mmlearn.evaluation.entrant import Entrant, enter
from mmlearn.readers.files.fingerprint import overlaps
from mmlearn.scheduling.scheduler import Scheduler

_TWO_SEEDS = (
    "two seeds say little about their spread, so an interval may be wide enough to reach the best "
    "row from far behind. Train at least three."
)


class Lineup:
    """The rows of a comparison that can run. There is at least one.

    rows: the schedulers of each row, by their keys. A key is the row's name, or that of a seed.
    can_tune: whether there are any drops to tune on.

    entrants: by key. members: the keys of each row. left_out: the reason for each other row.
    """

    def __init__(
        self,
        rows: Mapping[str, Mapping[str, Scheduler]],
        scenario: Scenario,
        backend: str,
        can_tune: bool,
    ) -> None:
        for name, members in rows.items():
            for key in (members.keys() - {name}) & rows.keys():
                raise InputError(f"{key} is the name of a seed of {name}: choose another")
        self._scenario, self._can_tune = scenario, can_tune
        everyone = {key: each for members in rows.values() for key, each in members.items()}
        entrants = enter(everyone, scenario, backend)
        self.members: dict[str, list[str]] = {}
        self.left_out: dict[str, str] = {}
        for name, members in rows.items():
            obstacles = (self._obstacle(entrants[key]) for key in members)
            if reason := next(filter(None, obstacles), None):
                self.left_out[name] = reason
            else:
                self.members[name] = list(members)
        self._leave_out_bounds_that_fail(entrants)
        self.entrants = {key: entrants[key] for keys in self.members.values() for key in keys}
        if not self.entrants:
            reasons = "; ".join(f"scheduler={n}: {reason}" for n, reason in self.left_out.items())
            raise InputError(f"no scheduler can run. {reasons}")
        for entrant in self.entrants.values():
            # This refuses a back end that cannot take such drops.
            entrant.backend()

    def notes(self, reference: str) -> list[str]:
        """Who is left out, what the entrants remark, and whether the reference is missing."""
        about: dict[str, list[str]] = {}
        for name, entrant in self.entrants.items():
            for remark in entrant.scheduler.remarks_for_row(self._scenario):
                about.setdefault(remark, []).append(str(name))
        if pairs := [str(name) for name, keys in self.members.items() if len(keys) == 2]:
            about[_TWO_SEEDS] = pairs
        notes = [f"{name} is left out: {reason}." for name, reason in self.left_out.items()]
        notes += [f"{', '.join(names)}: {remark}" for remark, names in about.items()]
        # The default reference need not take part, and one row has nothing to be paired with.
        if reference not in (*self.members, "greedy", None) and len(self.members) > 1:
            notes.append(f"No row is named {reference}, so no differences are taken from it.")
        return notes

    def _obstacle(self, entrant: Entrant) -> str | None:
        if reason := entrant.obstacle():
            return reason
        if not self._can_tune:
            grid = entrant.grid()
            if keys := [f"scheduler.{key}" for key, values in grid.items() if not values.optional]:
                return f"one drop leaves none to tune on; set {', '.join(keys)}"
        trained_on = entrant.scheduler.trained_on
        if trained_on and overlaps(trained_on, self._scenario.source.channels.fingerprint()):
            return (
                "it was trained or validated on these drops. Give training and evaluation separate "
                "parts, such as 'channel.portion=[0,0.8]' and 'channel.portion=[0.8,1]'"
            )
        return None

    def _leave_out_bounds_that_fail(self, entrants: Mapping[str, Entrant]) -> None:
        """A scheduler that chooses its own beams may pass a bound that holds on the given ones."""
        admitted = [key for keys in self.members.values() for key in keys]
        choosers = [key for key in admitted if "beamspace" in entrants[key].scheduler.needs]
        if not choosers:
            return
        reason = f"it holds on the given beams, and {choosers[0]} chooses its own"
        for name, keys in list(self.members.items()):
            first = entrants[keys[0]].scheduler
            if first.holds_only_on_given_beams:
                del self.members[name]
                self.left_out[name] = reason
