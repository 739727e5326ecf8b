"""Layers that treat all users alike."""

import numpy as np
import torch
from torch import Tensor, nn

from mmlearn.core.backend import kernels


class OverUsers(nn.Module):
    """Outputs for each user, from its own state and from the sum of all the users' embeddings.

    The same layers serve every user, so their number and order do not matter. It starts at zero.
    """

    def __init__(self, features: int, width: int, outputs: int = 1) -> None:
        super().__init__()
        self.embed, self.own = nn.Linear(features, width), nn.Linear(width, width)
        self.others, self.out = nn.Linear(width, width, bias=False), nn.Linear(width, outputs)
        for weights in self.out.parameters():
            nn.init.zeros_(weights)

    def forward(self, state: Tensor, places: int) -> Tensor:
        """[..., K, features] to [..., K, outputs], or to [..., K] if there is one output."""
        embeddings = self.embed(state).relu()
        # The first feature says who has data. The sum is scaled to the places that there are.
        context = (state[..., :1] * embeddings).sum(-2, keepdim=True) / (2 * places)
        return self.out((self.own(embeddings) + self.others(context)).relu()).squeeze(-1)

    def of_users_with_data(self, state: Tensor, places: int) -> Tensor:
        """The same for [drops, K, features], but 0 for a user with no data, to save work."""
        drop, user = state[..., 0].nonzero(as_tuple=True)
        embeddings = self.embed(state[drop, user]).relu()
        summed = embeddings.new_zeros(state.shape[0], embeddings.shape[1]).index_add(
            0, drop, embeddings
        )
        context = self.others(summed / (2 * places)).index_select(0, drop)
        outputs = self.out((self.own(embeddings) + context).relu())
        return outputs.new_zeros(*state.shape[:2], outputs.shape[1]).index_put(
            (drop, user), outputs
        )

    def by_kernel(self, state: Tensor, places: int) -> Tensor:
        """`of_users_with_data` on the compiled back end. Call it without gradients."""
        embed, own, out = self.embed, self.own, self.out
        parts = embed.weight, embed.bias, own.weight, own.bias, self.others.weight
        flat = torch.cat([weights.view(-1) for weights in (*parts, out.weight, out.bias)])
        outputs = np.zeros((*state.shape[:2], out.out_features), np.float32)
        kernels("over_users").over_users(state, flat, own.out_features, places, outputs)
        return torch.from_numpy(outputs)
