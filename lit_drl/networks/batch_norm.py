"""XQC's networks: batch-normalised layers whose weights have unit length.

They have no training mode. A pass that is given a list of `moments` normalises by the batch, and
appends the batch's statistics to the list. Any other pass uses the running statistics. So a loss
stays a pure function, and acting and exports cannot be in the wrong mode.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, normalize

from lit_drl.networks.control import BatchedLinear
from lit_drl.networks.encoders import ACTIVATIONS, Architecture
from lit_drl.networks.modes import in_float32

MOMENTUM = 0.01
EPSILON = 1e-3
Moments = list[Tensor]
_ALL = slice(None)


class BatchNorm(nn.Module):
    """Over the second axis from the end, so each member of an ensemble has its own statistics."""

    running_mean: Tensor
    running_variance: Tensor

    def __init__(self, shape: tuple[int, ...], bias: bool = True) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(shape))
        self.bias = nn.Parameter(torch.zeros(shape)) if bias else None
        self.register_buffer("running_mean", torch.zeros(shape))
        self.register_buffer("running_variance", torch.ones(shape))

    def forward(self, features: Tensor, moments: Moments | None = None) -> Tensor:
        exact = features.float()
        if moments is None:
            centred, variance = exact - self.running_mean, self.running_variance
        else:
            mean = exact.mean(-2, keepdim=True)
            centred = exact - mean
            variance = centred.square().mean(-2, keepdim=True)
            moments.append(torch.stack([mean, variance]).detach())
        scaled = centred * (self.weight * (variance + EPSILON).rsqrt())
        return (scaled if self.bias is None else scaled + self.bias).to(features.dtype)


class BatchNormBody(nn.Module):
    """Batch norm on the input, then a linear layer, batch norm and the activation for each size.

    With `members` it is an ensemble, on [members, batch, features]. A bias that the next batch norm
    would subtract is left out: its gradient is only rounding, which Adam would make into steps.
    """

    def __init__(
        self,
        inputs: int,
        sizes: Sequence[int],
        activation: str,
        members: int | None = None,
        layer_norm: bool = False,
    ) -> None:
        super().__init__()
        leading = (1,) if members is None else (members, 1)
        self.input_norm = BatchNorm((*leading, inputs), bias=False)
        self.hidden = nn.ModuleList(
            _unit_linear(members, *pair, bias=False) for pair in pairwise([inputs, *sizes])
        )
        self.norms = nn.ModuleList(BatchNorm((*leading, size)) for size in sizes)
        self.activation, self.has_layer_norm = ACTIVATIONS[activation](), layer_norm

    def forward(
        self, features: Tensor, moments: Moments | None = None, dropout: Tensor | None = None
    ) -> Tensor:
        """`dropout` multiplies the units: [layers, members, batch, widest layer]."""
        features = self.input_norm(features, moments)
        for depth, (layer, norm) in enumerate(zip(self.hidden, self.norms, strict=True)):
            features = norm(layer(features), moments)
            if dropout is not None:
                features = features * dropout[depth, ..., : features.shape[-1]]
            if self.has_layer_norm:
                features = layer_norm(features, features.shape[-1:])
            features = self.activation(features)
        return features

    @torch.no_grad()
    def track(self, moments: Tensor) -> None:
        """Move the running statistics towards one pass's moments, joined along their last axis."""
        norms: list[Any] = [self.input_norm, *self.norms]
        widths = [norm.running_mean.shape[-1] for norm in norms]
        for norm, (mean, variance) in zip(norms, moments.split(widths, -1), strict=True):
            norm.running_mean.lerp_(mean, MOMENTUM)
            norm.running_variance.lerp_(variance, MOMENTUM)

    def extra_repr(self) -> str:
        return f"layer_norm={self.has_layer_norm}"


class BatchNormActor(nn.Module):
    """Gives [batch, outputs], as `ControlActor` does."""

    def __init__(self, architecture: Architecture, outputs: int) -> None:
        super().__init__()
        sizes = architecture.hidden_sizes
        self.inputs = architecture.inputs()
        self.encoder, features = architecture.new_encoder(copy_own=False)
        self.body = BatchNormBody(features, sizes, architecture.activation)
        self.head = _unit_linear(None, sizes[-1], outputs, bias=True)

    def forward(self, observation: Tensor, moments: Moments | None = None) -> Tensor:
        return in_float32(self.head, self.body(self.encoder(self.inputs(observation)), moments))


class BatchNormCritics(nn.Module):
    """Gives [critics, batch, outputs], as `Critics` does."""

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
        architecture, sizes = architecture.of_critic, architecture.hidden_sizes
        self.count, self.dropout = critics, dropout
        self.inputs = architecture.inputs()
        self.encoder, features = architecture.new_encoder(copy_own=True)
        self.body = BatchNormBody(
            features + actions, sizes, architecture.activation, critics, layer_norm
        )
        self.head = _unit_linear(critics, sizes[-1], outputs, bias=True)

    def forward(
        self,
        observation: Tensor,
        action: Tensor,
        dropout_mask: Tensor | None = None,
        moments: Moments | None = None,
        rows: slice = _ALL,
    ) -> Tensor:
        """It gives the outputs of `rows`. The rest of the batch only counts in the statistics."""
        features = torch.cat([self.encoder(self.inputs(observation)), action], 1)
        dropout = None if dropout_mask is None else dropout_mask / (1 - self.dropout)
        features = self.body(features.expand(self.count, -1, -1), moments, dropout)
        return in_float32(self.head, features[:, rows])

    def extra_repr(self) -> str:
        return f"dropout={self.dropout}"


@torch.no_grad()
def normalize_weights(network: Any) -> None:
    """Rescale each unit's incoming weights to length 1, after the encoder. Frozen layers stay."""
    for layer in (*network.body.hidden, network.head):
        if isinstance(layer, nn.Linear | BatchedLinear) and layer.weight.requires_grad:
            layer.weight.copy_(normalize(layer.weight, dim=1))  # the inputs' axis, in both


def _unit_linear(members: int | None, inputs: int, outputs: int, bias: bool) -> nn.Module:
    layer: nn.Linear | BatchedLinear = (
        nn.Linear(inputs, outputs, bias)
        if members is None
        else BatchedLinear(members, inputs, outputs, bias)
    )
    with torch.no_grad():
        layer.weight.copy_(normalize(layer.weight.normal_(), dim=1))
        if layer.bias is not None:
            layer.bias.zero_()
    return layer
