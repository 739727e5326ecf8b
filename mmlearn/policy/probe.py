"""What a policy does on two fixed drops."""

import torch
from torch import Tensor

from mmlearn.channels.source import DropSource
from mmlearn.core.fields import FIELDS
from mmlearn.core.system import System
from mmlearn.policy.base import DirectPolicy, Policy
from mmlearn.policy.decoding import act, decode
from mmlearn.policy.inputs import CELL_FIELDS, policy_inputs


def awakened(policy: Policy) -> Policy:
    """Fill each layer that is still near zero, since it would hide all that comes before it."""
    generator = torch.Generator().manual_seed(0)
    for weights in policy.parameters():
        if weights.numel() and weights.abs().max() < 0.01:
            noise = 2 * torch.rand(weights.shape, generator=generator) - 1
            weights.data += noise / (weights.shape[-1] if weights.ndim else 1) ** 0.5
    return policy


@torch.no_grad()
def policy_outputs(policy: Policy, system: System) -> dict[str, Tensor]:
    """The logits along fixed picks. Give it a policy to spare, since it changes the weights."""
    double = any(weights.dtype == torch.float64 for weights in policy.parameters())
    source = DropSource(system, precision="double" if double else "single")
    drops = source.draw(range(2), "tuning")
    # Uneven weights and hints, so that the code which reads them shows too.
    uneven = 0.5 + drops.uniform(system.users).to(source.dtype)
    drops = drops.replace(weights=uneven, delivered=uneven, error_variance=uneven[:, 0] / 10)
    drops = drops.replace(**{name: uneven for name in CELL_FIELDS if name not in drops})
    for name in policy.needs:
        drops = drops if name in FIELDS else drops.with_field(name, uneven)
    inputs = policy_inputs(drops, system, "noisy", policy.needs)._replace(backend="torch")
    if isinstance(policy, DirectPolicy):
        decision = act(awakened(policy).eval(), inputs)
        # The margins keep the name under which earlier runs recorded them.
        named = {n.replace("margins_db", "margins"): x for n, x in decision.outputs.items()}
        return {"users": decision.users} | named

    def forcing(options: int) -> Tensor:
        """Picks the users in order, so that no near tie decides what the next step sees."""
        return -1e4 * torch.arange(options).expand(len(drops), 1, system.scheduled, -1)

    with torch.random.fork_rng(devices=[]):
        rollout = decode(awakened(policy), inputs, forcing)
    logits, margins = torch.stack(rollout.logits), rollout.mean_margins_db
    outputs = {"logits": logits.where(logits.abs() < 1e7, 0)}
    return outputs if margins is None else outputs | {"margins": margins}
