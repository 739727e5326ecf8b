"""A dry step on two drops, which meets a bad policy, loss, reward or size before the run begins."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from mmlearn.core.errors import InputError, require_memory
from mmlearn.training.batches import Setting
from mmlearn.training.mixture import Mixture
from mmlearn.training.module import DROPS_PER_VARIED_POINT
from mmlearn.training.plan import TrainingPlan
from mmlearn.training.steps import dry_step

_DROPS = 2
# The dry step must not itself run out of memory. With more samples, what it kept is scaled up.
_MOST_SAMPLES = 32
_POINTS_LOOKED_AT = 32


def rehearse(plan: TrainingPlan, mixture: Mixture, validation_drops: int) -> None:
    """Refuse a step that fails, and a step or a validation that would not fit in the memory."""
    policy, settings = plan.policy, plan.settings
    if not any(weights.requires_grad for weights in policy.parameters()):
        raise InputError(f"the policy {type(policy).__name__} has no weights to train")
    steps = range(min(max(settings.max_steps, 1), _POINTS_LOOKED_AT))
    largest = max((mixture.setting("train", step) for step in steps), key=_channel_bytes)
    source, samples = largest.scenario.source, min(settings.samples, _MOST_SAMPLES)
    per_drop = _bytes_kept_in_a_dry_step(plan, largest, samples) / _DROPS
    per_drop *= settings.samples / samples
    per_drop += _channel_bytes(largest) + source.channels.bytes_between_cells(source.system)
    require_memory(
        f"trainer.samples={settings.samples} with trainer.drops_per_step={settings.drops_per_step}",
        settings.drops_per_step * per_drop,
    )
    varied = settings.validation_points * min(DROPS_PER_VARIED_POINT, validation_drops)
    require_memory(
        f"trainer.validation_drops={validation_drops} with "
        f"trainer.validation_points={settings.validation_points}",
        validation_drops * 3 * _channel_bytes(Setting(mixture.base, False))
        + mixture.varies * varied * _channel_bytes(largest) / 4,
    )


def _channel_bytes(setting: Setting) -> int:
    """Of one drop on the RF chains."""
    source = setting.scenario.source
    system = source.system
    return 2 * source.dtype.itemsize * source.rows_in_a_drop * system.users * system.rf_chains


def _bytes_kept_in_a_dry_step(plan: TrainingPlan, setting: Setting, samples: int) -> int:
    """What autograd keeps for the first update, other than the weights."""
    # A copy, since a forward pass moves running statistics.
    policy = copy.deepcopy(plan.policy)
    weights = {parameter.untyped_storage().data_ptr() for parameter in policy.parameters()}
    kept: dict[int, torch.UntypedStorage] = {}

    def note(tensor: Tensor) -> Tensor:
        if tensor.layout == torch.strided:
            kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor.detach()

    noting = torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor)
    with torch.random.fork_rng(devices=[]), torch.enable_grad(), noting:
        torch.default_generator.manual_seed(0)
        drops = plan.draw(setting, range(_DROPS), "train")
        dry_step(plan.objective, policy, drops, replace(plan.settings, samples=samples))
    return sum(storage.nbytes() for at, storage in kept.items() if at not in weights)
