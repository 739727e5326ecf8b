"""Carrying out a training plan in a folder."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from lightning import Callback
from lightning.pytorch.loggers import Logger

from mmlearn.compat.training import check_old_data
from mmlearn.core.errors import InputError, InputWarning
from mmlearn.evaluation.runner import Outcome, run
from mmlearn.evaluation.tuning import default_tuning_drops, tune
from mmlearn.policy.checkpoint import read_checkpoint
from mmlearn.report.results import versions
from mmlearn.runs import folder as folders
from mmlearn.runs.inputs import Inputs
from mmlearn.runs.probes import Probes
from mmlearn.training.fitting import BestAndLast, StepBar, fit, make_trainer, quiet_lightning
from mmlearn.training.module import DropsModule, PolicyModule
from mmlearn.training.plan import TrainingPlan
from mmlearn.training.ranks import Ranks
from mmlearn.training.rehearsal import rehearse


class _Start(NamedTuple):
    """What the first rank found, and tells the others."""

    folder: Path
    done: int
    references: dict[str, float]
    is_over: bool


class TrainingRun:
    """Checks the folder and rehearses a step when built, and writes nothing before `train`.

    config, inputs: the settings and digests that tell this run from any other.
    """

    def __init__(
        self,
        plan: TrainingPlan,
        folder: Path,
        config: Mapping[str, Any],
        inputs: Inputs,
        progress: bool = True,
    ) -> None:
        self.plan, self.folder, self._config, self._progress = plan, folder, config, progress
        for callback in plan.callbacks:
            if not isinstance(callback, Callback):
                raise InputError(f"callbacks must be instances of lightning.Callback: {callback!r}")
        for logger in plan.loggers:
            if not isinstance(logger, Logger):
                raise InputError(f"loggers must be instances of Lightning's Logger: {logger!r}")
        source = plan.mixture.base.source
        data = self._data = DropsModule(plan.mixture, plan.draw, plan.settings)
        self._provenance = {
            "config": {key: value for key, value in config.items() if key != "output_dir"},
            "versions": versions(),
            "data": source.channels.fingerprint(),
        }
        self._probes = Probes()
        self._probes.add_scenario(plan.mixture.base)
        self._inputs = self._probes.check(folder, config, inputs)
        plan.policy.to(source.dtype).train()
        rehearse(plan, data.training, data.validation_drops)

    def train(self) -> Path:
        """Train, or finish what the folder holds. Every rank returns the best checkpoint."""
        plan, settings, source = self.plan, self.plan.settings, self.plan.mixture.base.source
        ranks, checkpoints = Ranks(), BestAndLast(self._provenance, source.seen_system)
        callbacks = [StepBar(settings.max_steps, self._progress), ranks, checkpoints]
        callbacks += plan.callbacks
        with quiet_lightning(), ExitStack() as held:
            trainer = make_trainer(settings, plan.device, self.folder, callbacks)
            held.enter_context(ranks.joined(trainer, settings.ranks))
            ranks.require_one_run(self.folder, self._config, self._inputs)
            folder, done, rates, is_over = ranks.on_first(lambda: self._begin(held.enter_context))
            checkpoints.folder = folder / "checkpoints"
            if not is_over:
                module = PolicyModule(plan, rates, done)
                fit(trainer, module, self._data, folder, done, plan.loggers)
                if module.validation_refusal:
                    raise InputError(
                        f"{module.validation_refusal} (in the validation after step "
                        f"{module.steps_done}; the weights so far are in {checkpoints.folder})"
                    )
                ranks.on_first(lambda: self._summarise(rates))
        return folder / "checkpoints" / "best.ckpt"

    def _begin(self, hold: Callable[[Any], Any]) -> _Start:
        folder = self.folder

        def on_upgrade(inputs_known: bool) -> None:
            check_old_data(folder, self._last().get("data"), self._provenance["data"], inputs_known)

        hold(folders.claim(folder, self._config, self._inputs, on_upgrade))
        self._probes.save(folder)
        for note in self.plan.notes:
            self._say(note)
        last = self._last()
        done = last.get("step", 0)
        if done >= self.plan.settings.max_steps:
            self._say(f"{folder} holds this run, finished. Nothing was trained.")
            return _Start(folder, done, {}, is_over=True)
        if done:
            self._say(f"Resuming the run in {folder} from step {done}.")
        self._say(f"output_dir={folder}")
        self._say(f"Watch it with: tensorboard --logdir '{folder / 'tensorboard'}'")
        return _Start(folder, done, self._reference_rates(), is_over=False)

    def _last(self) -> dict[str, Any]:
        """What last.ckpt says of its training, if there is one."""
        path = self.folder / "checkpoints" / "last.ckpt"
        return read_checkpoint(path, "output_dir")["training"] if path.exists() else {}

    def _reference_rates(self) -> dict[str, float]:
        """The objectives on the validation drops, after tuning on others."""
        if not self.plan.references:
            return {}
        training, drops = self._data.training.base, self._data.validation_drops
        tuned = tune(training, self.plan.references, range(default_tuning_drops(training)))
        outcomes = {name: Outcome(drops, keeps_slots=False) for name in tuned}
        tuned = {name: each.moved_to(self._data.validation.base) for name, each in tuned.items()}
        run(tuned, range(drops), "validation", outcomes)
        return {name: outcome.value(training.objective) for name, outcome in outcomes.items()}

    def _summarise(self, references: Mapping[str, float]) -> None:
        best = self.folder / "checkpoints" / "best.ckpt"
        summary = read_checkpoint(best)["training"]
        rates = [(type(self.plan.policy).__name__, summary["validation_rate"]), *references.items()]
        self._say(f"Best checkpoint (step {summary['step']}): {best}")
        if summary["step"] == 0:
            self._say("It holds the first weights, since all later ones did worse in validation.")
        objective = self.plan.mixture.base.objective_metric.name
        figure, digits = ("Sum rates", 2) if objective == "sum_rate" else (objective, 4)
        self._say(
            f"{figure} on the validation drops that chose it (evaluate for a test with intervals): "
            + ", ".join(f"{name} {rate:.{digits}f}" for name, rate in rates)
        )
        for constraint in self.plan.mixture.base.constrained_metrics:
            level = summary["validated_constraints"][constraint.metric.name]
            if constraint.excess(level) <= 0:
                self._say(f"It has {constraint} there: {level:.4g}.")
                continue
            message = (
                f"no checkpoint met every constraint on the validation drops. The nearest was "
                f"kept, and has {level:.4g} where it should have {constraint}"
            )
            warnings.warn(message, InputWarning, stacklevel=2)

    def _say(self, line: str) -> None:
        if self._progress:
            print(line, flush=True)
