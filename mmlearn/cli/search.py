"""A multirun whose sweeper chooses each trial by the scores of those before it.

A search resumes by being played again. With the same seed and the same scores, Optuna chooses the
same trials, and each finds its training in its own folder, finished or ready to go on.
"""

import warnings
from pathlib import Path
from typing import Any

from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from mmlearn.core.errors import InputError, require_choice

# The attribute in which a stored study lists the output folders that have added to it.
_FOLDERS = "mmlearn_output_dirs"


def searches(sweeper: DictConfig) -> bool:
    return not sweeper._target_.endswith(".BasicSweeper")


def signed_for(sweeper: DictConfig, score: float) -> float:
    """A score of which more is better, signed so that the sweeper finds the best."""
    if "direction" in sweeper:
        return score if _direction(sweeper) == "maximize" else -score
    # The sweepers of Nevergrad and Ax minimise unless these keys say otherwise.
    maximises = OmegaConf.select(sweeper, "optim.maximize", default=False)
    minimises = OmegaConf.select(sweeper, "ax_config.experiment.minimize", default=True)
    return score if maximises or not minimises else -score


def begin_search(sweeper: DictConfig, folder: Path) -> list[str]:
    """Ready an Optuna search in `folder` to be played from its start. Returns overrides for it."""
    if not sweeper._target_.endswith(".OptunaSweeper"):
        return []
    direction, seed = _direction(sweeper), 0
    if sweeper.storage is not None:
        storage = _opened(sweeper.storage)
        # With no name, the sweeper starts a new study each time.
        if sweeper.study_name is not None:
            study = _study_for(folder, storage, sweeper.study_name, direction)
            # A stored study keeps its direction, whatever the command says.
            direction = study.direction.name.lower()
            # Folders that share a study must not all begin with the same trials.
            seed = len(study.user_attrs[_FOLDERS]) - 1
    overrides = [f"hydra.sweeper.direction={direction}"]
    if "seed" in sweeper.sampler and sweeper.sampler.seed is None:
        overrides.append(f"hydra.sweeper.sampler.seed={seed}")
    return overrides


def _direction(sweeper: DictConfig) -> str:
    """The sweeper takes it as text, as a member of its own enum, or as a list of those."""
    given = sweeper.direction
    listed = list(given) if OmegaConf.is_list(given) else [given]
    if len(listed) != 1:
        raise InputError(f"a training has one score, so give one hydra.sweeper.direction: {given}")
    direction = getattr(listed[0], "name", listed[0])
    require_choice("hydra.sweeper.direction", direction, ("minimize", "maximize"))
    return direction


def _opened(storage: Any) -> Any:
    import optuna
    import sqlalchemy

    if optuna.__version__.startswith("2.") and not sqlalchemy.__version__.startswith("1."):
        raise InputError("Optuna 2 stores studies only with: pip install 'sqlalchemy<2'")
    try:
        return optuna.storages.get_storage(
            instantiate(storage) if OmegaConf.is_dict(storage) else str(storage)
        )
    except (sqlalchemy.exc.SQLAlchemyError, ImportError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"hydra.sweeper.storage cannot be opened ({reason}): give a URL such as "
            "sqlite:///search.db, in a folder that exists"
        ) from None


def _study_for(folder: Path, storage: Any, name: str, direction: str) -> Any:
    """The named study, with none of this folder's trials in it, since they will come again."""
    import optuna

    try:
        study = optuna.load_study(name, storage)
    except KeyError:
        study = optuna.create_study(storage, study_name=name, direction=direction)
    folders, own = study.user_attrs.get(_FOLDERS, []), str(folder.resolve())
    if own not in folders:
        study.set_user_attr(_FOLDERS, [*folders, own])
        return study
    if folders != [own]:
        raise InputError(
            f"the study {name} has the trials of several output folders, so {folder} cannot be "
            "resumed: choose another output_dir to add trials to it"
        )
    # Optuna cannot take trials out of a study, so the study is put aside and begun again.
    aside = f"{name}.before_resuming.{len(optuna.get_all_study_summaries(storage))}"
    with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
        optuna.copy_study(name, storage, storage, aside)
    optuna.delete_study(name, storage)
    return _study_for(folder, storage, name, direction)
