"""The operating points to train on. Each is a function of its batch's number."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from mmlearn.cell.air.power import FullPower, OpenLoop
from mmlearn.cell.fairness import ProportionalFair, SumRate
from mmlearn.cell.link.base import ShannonLink
from mmlearn.cell.link.mcs import MCSLink
from mmlearn.cell.link.robust import RobustLink
from mmlearn.cell.loop import first_known
from mmlearn.cell.scenario import Scenario
from mmlearn.cell.scoring import scoring_named
from mmlearn.cell.traffic.base import Files, Frames, FullBuffer, Packets
from mmlearn.channels.base import DropKey, Stream
from mmlearn.channels.paths import ClusteredChannels, GeometricChannels
from mmlearn.channels.rayleigh import RayleighChannels
from mmlearn.channels.sites.channels import Sites
from mmlearn.core.drops import check_field_names, lacking
from mmlearn.core.errors import InputError, InputWarning, require_choice, require_number, suggestion
from mmlearn.core.system import System
from mmlearn.csi.base import PerfectCSI
from mmlearn.csi.pilots import PilotCSI
from mmlearn.csi.sounding import SoundedCSI
from mmlearn.policy.inputs import NEEDS, reading_of
from mmlearn.training.batches import Setting

_KINDS: dict[str, dict[str, Callable[[], Any]]] = {
    "channel": {
        "geometric": GeometricChannels,
        "clustered": ClusteredChannels,
        "rayleigh": RayleighChannels,
        "sites": Sites,
    },
    "csi": {"perfect": PerfectCSI, "pilots": PilotCSI, "sounded": SoundedCSI},
    "link": {"shannon": ShannonLink, "mcs": MCSLink, "robust": RobustLink},
    "traffic": {"full_buffer": FullBuffer, "frames": Frames, "files": Files, "packets": Packets},
    "transmit": {"full": FullPower, "open_loop": OpenLoop},
    "fairness": {"none": SumRate, "proportional": ProportionalFair},
}
_GROUPS = ("system", "channel", "csi", "link", "traffic")
_CHOICES = ("beams", "combiner", "receiver", "scoring", "fairness", "transmit")
_WEIGHTED_SPREADS_DB = (0, 10, 20, 30)
_ATTEMPTS = 200

_Part = TypeVar("_Part")
Lists = Mapping[str, Sequence[Any]]


@dataclass(frozen=True)
class Mixture:
    """`base`, with each key of `vary` drawn anew for every batch.

    vary: lists of values under `system`, `channel`, `csi`, `link` and `traffic`, and as `beams`,
    `combiner`, `receiver`, `scoring`, `fairness` and `transmit`. `channel.kind` lists kinds of
    generated channel. `channel.<kind>` holds the lists of one kind, and the other lists of
    `channel` serve each kind that has the key. `csi`, `link` and `traffic` have kinds likewise.
    `cases` lists further mappings of that form. The batches take them in turn.
    Drawn sizes are cut down to fit, and any other combination that does not is drawn again.
    A value that never fits is refused, unless `optional` lists it under the same key.
    weighted_share: the share of batches with unequal SNRs and weights like a fair scheduler's.
    needs: the fields of `Drops` that the policy reads, besides those of its kind of CSI.
    """

    base: Scenario
    vary: Mapping[str, Any] = field(default_factory=dict)
    weighted_share: float = 0
    needs: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        require_number("weighted_share", self.weighted_share, 0, 1)
        if self.weighted_share and (
            self.base.source.channels.drop_count or not self.base.source.channels.has_slots
        ):
            raise InputError("weighted_share needs channels with fresh fading, not channel=file")
        if not isinstance(self.needs, tuple | list):
            raise InputError(f"a policy's `needs` is a tuple of field names, not {self.needs!r}")
        if self._cases:
            return
        self._check_weights(self.base)
        self._check_knowledge(self.base)
        lists, listed = self._lists(), _flattened(self.vary)
        self._check_keys(lists)
        # Meet every listed value now, so that a bad one is not silently drawn again for ever.
        rng = np.random.default_rng(0)
        for key, values in lists.items():
            path = key.split(".")
            kind = {f"{path[0]}.kind": [path[1]]} if len(path) == 3 else {}
            for value in {repr(value): value for value in values}.values():
                if value not in listed.get(f"optional.{key}", ()):
                    self._fitting({**lists, **kind, key: [value]}, rng, weighted=False)

    @cached_property
    def _cases(self) -> list["Mixture"]:
        """A mixture for each of `vary.cases`, in which settings that belong together stay so."""
        cases = self.vary.get("cases") if isinstance(self.vary, Mapping) else None
        if cases is None:
            return []
        if not isinstance(cases, list | tuple) or not all(isinstance(c, Mapping) for c in cases):
            raise InputError("vary.cases must be a list of mappings, each like vary itself")
        shared = _flattened({key: lists for key, lists in self.vary.items() if key != "cases"})
        return [replace(self, vary=shared | _flattened(case)) for case in cases]

    @property
    def varies(self) -> bool:
        return bool(self.vary or self.weighted_share)

    def hold_out(self, share: float) -> tuple["Mixture", "Mixture"]:
        """For training and for validation, on separate data and by the scoring's closed form."""
        base = self.base.simplified()
        training, validation = (
            replace(self, base=replace(base, source=replace(base.source, channels=channels)))
            for channels in base.source.channels.hold_out(share)
        )
        return training, validation

    def setting(self, split: str, number: int) -> Setting:
        """The operating point of one batch."""
        if not self.varies:
            return Setting(self.base, False)
        if self._cases:
            # In turn, so that a few validation points meet every case.
            return self._cases[number % len(self._cases)].setting(split, number)
        rng = DropKey(self.base.source.seed, split, number).generator(Stream.SETTINGS)
        weighted = bool(rng.random() < self.weighted_share)
        return Setting(self._fitting(self._lists(), rng, weighted), weighted)

    def _lists(self) -> Lists:
        return {k: v for k, v in _flattened(self.vary).items() if not k.startswith("optional.")}

    def _check_keys(self, lists: Lists) -> None:
        source = self.base.source
        if "channel.kind" in lists and source.channels.drop_count is not None:
            raise InputError("vary.channel.kind draws generated channels, and not channel=file")
        for group, kinds in _KINDS.items():
            key, kind_given = _kind_key(group), type(self._part(group, None))
            if key in lists and kind_given not in kinds.values():
                message = (
                    f"vary.{key} draws built-in parts, so {kind_given.__name__} serves only for "
                    f"validation: set vary.{group}=null to train on it"
                )
                warnings.warn(message, InputWarning, stacklevel=1)
        known = list(_CHOICES)
        owners: list[tuple[str, object]] = [("system", source.system)]
        for group in ("channel", "csi", "link", "traffic"):
            known.append(f"{group}.kind")
            for kind in lists.get(f"{group}.kind", [None]):
                part = self._part(group, kind)
                owners += [(group, part), (f"{group}.{kind}", part)] if kind else [(group, part)]
        known += [f"{group}.{name}" for group, owner in owners for name in _settings(owner)]
        for key in lists:
            if key not in known:
                raise InputError(
                    f"vary.{key} is not a key here. vary takes the keys of {', '.join(_GROUPS)}, "
                    f"and of each <kind> that their `kind` lists; and {', '.join(_CHOICES)}"
                    ". A class of your own must be a dataclass to be varied"
                    + suggestion(key, known)
                )

    def _check_weights(self, scenario: Scenario) -> None:
        if self.weighted_share and scenario.needs_cell:
            raise InputError(
                "weighted_share is for one slot with fixed beams and no link: set it to 0, and "
                "vary.fairness=[none,proportional] to train with weights over time"
            )

    def _check_knowledge(self, scenario: Scenario) -> None:
        wanted = [*NEEDS[reading_of(scenario)], *self.needs]
        # Looking costs a drop, and each kind of CSI that needs these has them.
        if self.needs or set(wanted) - {"channel", "error_variance"}:
            known = first_known(scenario) if self.needs else scenario.probe()
            check_field_names("the policy", self.needs, known)
            if missing := lacking(known, wanted):
                raise InputError(f"the policy {missing}")

    def _part(self, group: str, kind: str | None) -> Any:
        """The configured part, unless another kind is named, which then has its defaults."""
        configured = self.base.source.channels if group == "channel" else getattr(self.base, group)
        if kind is None:
            return configured
        require_choice(f"vary.{_kind_key(group)}", kind, _KINDS[group])
        return configured if type(configured) is _KINDS[group][kind] else _KINDS[group][kind]()

    def _fitting(self, lists: Lists, rng: np.random.Generator, weighted: bool) -> Scenario:
        refusals: Counter[str] = Counter()
        for _ in range(_ATTEMPTS):
            try:
                return self._draw(lists, rng, weighted)
            except InputError as error:
                refusals[str(error)] += 1
        raise InputError(f"vary: {refusals.most_common(1)[0][0]}")

    def _draw(self, lists: Lists, rng: np.random.Generator, weighted: bool) -> Scenario:
        """The order of the draws is fixed: a change would give a resumed run other batches."""

        def choose(values: Sequence[Any]) -> Any:
            return values[int(rng.integers(len(values)))]

        def drawn(group: str) -> dict[str, Any]:
            keys = (key.rpartition(".") for key in lists)
            return {name: choose(lists[f"{group}.{name}"]) for of, _, name in keys if of == group}

        def drawn_part(group: str) -> tuple[Any, dict[str, Any]]:
            changes = drawn(group)
            part = self._part(group, kind := changes.pop("kind", None))
            if kind:
                changes = {name: v for name, v in changes.items() if name in _settings(part)}
                changes |= drawn(f"{group}.{kind}")
            return part, changes

        source = self.base.source
        sizes = _settings(source.system) | drawn("system")
        channels, changes = drawn_part("channel")
        if weighted and "snr_spread_db" in _settings(channels):
            changes["snr_spread_db"] = choose(_WEIGHTED_SPREADS_DB)
        beams = choose(lists.get("beams", [source.beams]))
        csi = _changed(*drawn_part("csi"))
        sizes |= {key: choose(lists[key]) for key in ("combiner", "receiver") if key in lists}
        scoring = self.base.scoring
        if "scoring" in lists:
            scoring = scoring_named(choose(lists["scoring"]))
        source = replace(
            source,
            system=System(**_cut_to_fit(sizes, beams)),
            channels=_changed(channels, changes),
            beams=beams,
        )
        parts = {group: _changed(*drawn_part(group)) for group in ("link", "traffic")}
        for group in ("fairness", "transmit"):
            if group in lists:
                parts[group] = self._part(group, choose(lists[group]))
        scenario = replace(self.base, source=source, csi=csi, scoring=scoring, **parts)
        # Each `replace` checks the scenario anew, which a step should not wait for twice.
        if scenario.also_score or scoring.closed_form() is not scoring:
            scenario = scenario.simplified()
        self._check_weights(scenario)
        self._check_knowledge(scenario)
        return scenario


def _kind_key(group: str) -> str:
    """The key of `vary` that lists the kinds of a part."""
    return f"{group}.kind" if group in _GROUPS else group


def _settings(part: Any) -> dict[str, Any]:
    """What can be varied. A constructor written by hand has settings that `replace` would reset."""
    maker = next(kind for kind in type(part).__mro__ if "__init__" in vars(kind))
    if "__dataclass_fields__" not in vars(maker):
        return {}
    return {key.name: getattr(part, key.name) for key in fields(part) if key.init}


def _changed(part: _Part, changes: Mapping[str, Any]) -> _Part:
    return replace(part, **changes) if changes else part  # type: ignore[type-var]


def _flattened(node: object, path: str = "") -> dict[str, Sequence[Any]]:
    """The lists of `vary`, by dotted key."""
    if isinstance(node, Mapping):
        parts = (_flattened(child, f"{path}.{name}") for name, child in node.items())
        return {key: values for part in parts for key, values in part.items()}
    if not path:
        raise InputError(f"vary must map keys to lists of values, not {node!r}")
    if node is None:  # How a recipe takes back a list of the recipe that it builds on.
        return {}
    if not isinstance(node, list | tuple) or not node:
        raise InputError(f"vary{path} must be a list of values")
    return {path[1:]: node}


def _cut_to_fit(sizes: dict[str, Any], beams: object) -> dict[str, Any]:
    """S <= N <= M and S <= K. With sub-arrays, N falls to the nearest divisor of M."""
    given = [sizes[key] for key in ("antennas", "rf_chains", "users", "scheduled")]
    if not all(isinstance(size, Integral) and int(size) > 0 for size in given):
        return sizes
    antennas, chains, users, scheduled = given
    chains = min(chains, antennas)
    while str(beams).startswith("subarray") and antennas % chains:
        chains -= 1
    return sizes | {"rf_chains": chains, "scheduled": min(scheduled, chains, users)}
