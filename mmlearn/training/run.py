"""Carrying out a training plan in a folder."""

import copy
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning import Callback
from lightning.pytorch.loggers import Logger

from mmlearn.cell.loop import first_known
from mmlearn.core.errors import InputError, warn
from mmlearn.core.parts import is_built_in
from mmlearn.core.probing import same_figure
from mmlearn.evaluation.runner import Outcome, run
from mmlearn.evaluation.tuning import default_tuning_drops, tune
from mmlearn.policy.checkpoint import read_checkpoint
from mmlearn.readers.files.fingerprint import same_data
from mmlearn.report.results import versions
from mmlearn.runs import folder as folders
from mmlearn.runs.inputs import Inputs
from mmlearn.training.batches import Setting, weighted_sum_rate
from mmlearn.training.fitting import BestAndLast, StepBar, fit, make_trainer, quiet_lightning
from mmlearn.training.module import DropsModule, Metrics, PolicyModule
from mmlearn.training.plan import TrainingPlan
from mmlearn.training.ranks import Ranks
from mmlearn.training.record import trial
from mmlearn.training.rehearsal import rehearse
from mmlearn.training.validation import validate


class _Start(NamedTuple):
    """What the first rank found, and tells the others."""

    folder: Path
    done: int
    references: dict[str, Metrics]
    is_over: bool


def _is_for_the_sum_rate(plan: TrainingPlan) -> bool:
    """Whether the weights learn what revisions seek: the weighted sum rate of one slot."""
    base, is_plain = plan.mixture.base, plan.objective.reward is weighted_sum_rate
    return is_plain and not base.needs_cell and is_built_in(base.scoring)


class TrainingRun:
    """Checks the folder and rehearses a step when built, and writes nothing before `train`.

    config, inputs: the settings, and all else, that tell this run from any other.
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
        self._provenance: dict[str, Any] = {
            "config": {key: value for key, value in config.items() if key != "output_dir"},
            "versions": versions(),
            "fields": list(first_known(plan.mixture.base).held_fields),
            "data": source.channels.fingerprint(),
            "for_the_sum_rate": _is_for_the_sum_rate(plan),
        }
        plan.policy.to(source.dtype).train()
        rehearse(plan, data.training, data.validation_drops)
        self._inputs = inputs
        inputs.add_trial("a step", partial(trial, plan), plan.mixture.base)
        folders.check(folder, config, inputs)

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
            folder, done, rivals, is_over = ranks.on_first(lambda: self._begin(held.enter_context))
            checkpoints.folder = folder / "checkpoints"
            if not is_over:
                module = PolicyModule(plan, rivals, done)
                held.enter_context(plan.objective.loss.held_during_a_run())
                fit(trainer, module, self._data, folder, done, plan.loggers)
                if module.validation_refusal:
                    raise InputError(
                        f"{module.validation_refusal} (in the validation after step "
                        f"{module.steps_done}; the weights so far are in {checkpoints.folder})"
                    )
                ranks.on_first(lambda: self._summarise(rivals))
        return folder / "checkpoints" / "best.ckpt"

    def _begin(self, hold: Callable[[Any], Any]) -> _Start:
        folder = self.folder
        hold(folders.claim(folder, self._config, self._inputs, self._on_upgrade))
        for note in self.plan.notes:
            self._say(note)
        last = self._last()
        done = last.get("step", 0)
        if last and done >= self.plan.settings.max_steps:
            self._say(f"{folder} holds this run, finished. Nothing was trained.")
            return _Start(folder, done, {}, is_over=True)
        if done:
            self._say(f"Resuming the run in {folder} from step {done}.")
        self._say(f"output_dir={folder}")
        self._say(f"Watch it with: tensorboard --logdir '{folder / 'tensorboard'}'")
        return _Start(folder, done, self._reference_metrics(), is_over=False)

    def _on_upgrade(self) -> bool:
        """Keep what other code of this package has trained, if today's gives the same numbers."""
        last, record = self._last(), folders.read_record(self.folder)
        then, now = last.get("data"), self._provenance["data"]
        # Format 1 recorded its data only in its checkpoints.
        if then and not record:
            same_part = now and all(then[end] == now[end] for end in ("start", "stop"))
            if not (same_part and same_data(then, now)):
                raise folders.changed(self.folder, "the data in channel.path")
        is_finished = last.get("step", -1) >= self.plan.settings.max_steps
        if is_finished or not last:
            return is_finished
        if self._inputs.trials_differ(record.get("trials", {})) or not self._validates_as_it_did():
            warn(
                f"other code of mmlearn trained the first {last['step']} steps, and today's gives "
                "other numbers. So the training begins again, and the earlier files are in "
                f"{folders.set_aside(self.folder)}"
            )
        return False

    @torch.no_grad()
    def _validates_as_it_did(self) -> bool:
        """Whether the last weights still get their saved result at the configured point."""
        plan, data, device = self.plan, self._data, torch.device(self.plan.device)
        last = read_checkpoint(self.folder / "checkpoints" / "last.ckpt")
        policy = copy.deepcopy(plan.policy)
        policy.load_state_dict(last["policy"])
        setting = Setting(data.validation.base, False)
        drops = plan.draw(setting, range(data.validation_drops), "validation").to(device)
        now = validate(plan.objective, policy.to(device).eval(), drops).value
        return same_figure(last["training"]["validation_rate"], now)

    def _last(self) -> dict[str, Any]:
        """What last.ckpt says of its training, if there is one."""
        path = self.folder / "checkpoints" / "last.ckpt"
        return read_checkpoint(path, "output_dir")["training"] if path.exists() else {}

    def _reference_metrics(self) -> dict[str, Metrics]:
        """Those on the validation drops, after tuning on others."""
        if not self.plan.references:
            return {}
        training, drops = self._data.training.base, self._data.validation_drops
        tuned = tune(training, self.plan.references, range(default_tuning_drops(training)))
        outcomes = {name: Outcome(drops, keeps_slots=False) for name in tuned}
        tuned = {name: each.moved_to(self._data.validation.base) for name, each in tuned.items()}
        run(tuned, range(drops), "validation", outcomes)
        metrics = (training.objective, *training.constraints)
        return {name: {m: each.value(m) for m in metrics} for name, each in outcomes.items()}

    def _summarise(self, references: Mapping[str, Metrics]) -> None:
        best = self.folder / "checkpoints" / "best.ckpt"
        summary = read_checkpoint(best)["training"]
        objective = self.plan.mixture.base.objective
        values = [(type(self.plan.policy).__name__, summary["validation_rate"])]
        values += [(name, metrics[objective]) for name, metrics in references.items()]
        self._say(f"Best checkpoint (step {summary['step']}): {best}")
        if summary["step"] == 0 and self.plan.settings.max_steps:
            self._say("It holds the first weights, since all later ones did worse in validation.")
        figure, digits = ("Sum rates", 2) if objective == "sum_rate" else (objective, 4)
        self._say(
            f"{figure} on the validation drops that chose it (evaluate for a test with intervals): "
            + ", ".join(f"{name} {value:.{digits}f}" for name, value in values)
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
            warn(message)

    def _say(self, line: str) -> None:
        if self._progress:
            print(line, flush=True)
