"""The networks of SAC, TD3 and TQC: an actor, and an ensemble of critics that runs batched."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm

from lit_drl.networks.encoders import ACTIVATIONS, Architecture
from lit_drl.networks.modes import in_float32


class ControlActor(nn.Module):
    """Gives [batch, outputs]: actions before tanh, and for SAC their log standard deviations."""

    def __init__(self, architecture: Architecture, outputs: int) -> None:
        super().__init__()
        self.inputs = architecture.inputs()
        self.body, width = architecture.body()
        self.head = nn.Linear(width, outputs)

    def forward(self, observation: Tensor) -> Tensor:
        return in_float32(self.head, self.body(self.inputs(observation)))


class BatchedLinear(nn.Module):
    """Independent linear layers in one product: [members, batch, inputs] to [.., .., outputs]."""

    def __init__(self, members: int, inputs: int, outputs: int, bias: bool = True) -> None:
        super().__init__()
        bound = inputs**-0.5  # nn.Linear's initialisation
        self.weight = nn.Parameter(torch.empty(members, inputs, outputs).uniform_(-bound, bound))
        shape = members, 1, outputs
        self.bias: Any = nn.Parameter(torch.empty(shape).uniform_(-bound, bound)) if bias else None

    def forward(self, features: Tensor) -> Tensor:
        if self.bias is None:
            return torch.bmm(features, self.weight)
        return torch.baddbmm(self.bias, features, self.weight)

    def extra_repr(self) -> str:
        return "members={}, inputs={}, outputs={}".format(*self.weight.shape)


class Critics(nn.Module):
    """Gives [critics, batch, outputs]. They share an encoder, and nothing after it."""

    def __init__(
        self,
        architecture: Architecture,
        actions: int,
        critics: int,
        outputs: int,
        *,
        layer_norm: bool,
        dropout: float,
    ) -> None:
        super().__init__()
        architecture = architecture.of_critic
        self.count, self.has_layer_norm, self.dropout = critics, layer_norm, dropout
        self.inputs = architecture.inputs()
        self.encoder, features = architecture.new_encoder(copy_own=True)
        widths = [features + actions, *architecture.hidden_sizes]
        self.hidden = nn.ModuleList(BatchedLinear(critics, *pair) for pair in pairwise(widths))
        self.activation = ACTIVATIONS[architecture.activation]()
        self.head = BatchedLinear(critics, widths[-1], outputs)

    def forward(
        self, observation: Tensor, action: Tensor, dropout_mask: Tensor | None = None
    ) -> Tensor:
        """The mask is True for the units to keep: [layers, critics, batch, widest layer]."""
        features = torch.cat([self.encoder(self.inputs(observation)), action], 1)
        features = features.expand(self.count, -1, -1)
        for depth, layer in enumerate(self.hidden):
            features = layer(features)
            if dropout_mask is not None:
                mask = dropout_mask[depth, ..., : features.shape[-1]]
                features = features * mask / (1 - self.dropout)
            if self.has_layer_norm:
                features = layer_norm(features, features.shape[-1:])
            features = self.activation(features)
        return in_float32(self.head, features)

    def extra_repr(self) -> str:
        return f"layer_norm={self.has_layer_norm}, dropout={self.dropout}"
