"""The one kind of layer that the policy uses."""

import torch
from torch import Tensor, nn


class Dense(nn.Module):
    """A linear layer along the first axis, which makes it one large matrix product.

    Its weights start with variance gain^2 / inputs, drawn from `generator` and not the global RNG.
    """

    def __init__(
        self, inputs: int, outputs: int, generator: torch.Generator, gain: float = 1.0
    ) -> None:
        super().__init__()
        normal = torch.randn(outputs, inputs, generator=generator)
        self.weight = nn.Parameter(normal * gain / inputs**0.5)
        self.bias = nn.Parameter(torch.zeros(outputs, 1))

    def forward(self, values: Tensor) -> Tensor:
        """[inputs, ...] to [outputs, ...]."""
        product = torch.addmm(self.bias, self.weight, values.flatten(1))
        return product.unflatten(1, values.shape[1:])
