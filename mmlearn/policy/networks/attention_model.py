"""The attention model of Kool, van Hoof and Welling."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from mmlearn.core.errors import InputError, require_integer
from mmlearn.phy.tensors import take_users
from mmlearn.policy.base import PolicyStep
from mmlearn.policy.inputs import PolicyInputs
from mmlearn.policy.networks.classic import ClassicPolicy


class _Encoded(NamedTuple):
    """users, logit_keys: [drops, C, width]. keys, values: [drops, heads, C, width / heads]."""

    users: Tensor
    keys: Tensor
    values: Tensor
    logit_keys: Tensor
    places: int


class AttentionModel(ClassicPolicy):
    """A transformer encodes the users. A context glimpses at those left, and points at one.

    The context is the mean user, the sum of the picks and the share of places left. A tour's has
    its first and last nodes instead, but a schedule is a set.
    """

    learning_rate = 0.002

    def __init__(
        self,
        width: int = 64,
        layers: int = 2,
        heads: int = 4,
        chains: int = 40,
        candidates: int | None = 96,
    ) -> None:
        super().__init__(width, chains, candidates)
        require_integer("policy.layers", layers)
        require_integer("policy.heads", heads)
        if width % heads:
            raise InputError(f"policy.heads ({heads}) must divide policy.width ({width})")
        self._heads = heads
        self.encoder = nn.Sequential()
        for _ in range(layers):
            self.encoder.append(
                nn.TransformerEncoderLayer(
                    width, heads, 2 * width, dropout=0, batch_first=True, norm_first=True
                )
            )
        self.keys_and_values = nn.Linear(width, 3 * width, bias=False)
        self.context = nn.Linear(2 * width + 1, width)
        self.from_glimpse = nn.Linear(width, width, bias=False)

    def encode(self, inputs: PolicyInputs) -> _Encoded:
        users = self.encoder(self.embed(inputs))
        keys, values, logit_keys = self.keys_and_values(users).chunk(3, -1)
        places = inputs.system.scheduled
        return _Encoded(users, self._by_head(keys), self._by_head(values), logit_keys, places)

    def score(self, encoded: _Encoded, step: PolicyStep) -> Tensor:
        picked = take_users(encoded.users, step.picks).sum(2) / encoded.places**0.5
        everyone = encoded.users.mean(1, keepdim=True).expand_as(picked)
        left = torch.full_like(picked[..., :1], step.remaining / encoded.places)
        context = self.context(torch.cat([everyone, picked, left], -1))
        # Finite, since after a stop nobody is available.
        mask = (~step.available[:, None]).to(context.dtype) * -1e4
        glimpse = nn.functional.scaled_dot_product_attention(
            self._by_head(context), encoded.keys, encoded.values, mask
        )
        query = context + self.from_glimpse(glimpse.transpose(1, 2).flatten(2))
        return self.logits(query @ encoded.logit_keys.mT / query.shape[-1] ** 0.5, query)

    def _by_head(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (self._heads, -1)).transpose(1, 2)
