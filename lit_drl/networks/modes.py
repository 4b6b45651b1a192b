"""Ways to run part of a network: in evaluation mode, in float32, or with little overhead."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear


@contextmanager
def evaluation_mode(network: nn.Module) -> Iterator[None]:
    """Unlike `eval` and `train`, this gives each layer back the mode that it had."""
    training = [layer for layer in network.modules() if layer.training]
    for layer in training:
        layer.training = False
    try:
        yield
    finally:
        for layer in training:
            layer.training = True


def hooks_of(layer: Any) -> tuple[dict[int, Any], ...]:
    return (
        layer._forward_hooks,
        layer._forward_pre_hooks,
        layer._backward_hooks,
        layer._backward_pre_hooks,
    )


def run(layer: Any, features: Any) -> Tensor:
    """`layer(features)`. Calling a small module takes longer than its arithmetic does."""
    if any(hooks_of(layer)):
        return layer(features)
    kind = type(layer)
    if kind is nn.Linear:
        return linear(features, layer.weight, layer.bias)
    if kind is nn.Tanh:
        return features.tanh()
    if kind is nn.ReLU:
        return features.relu_() if layer.inplace else features.relu()
    if kind is nn.Flatten and features.ndim == 2:
        return features
    return layer(features)


def in_float32(head: nn.Module, features: Tensor) -> Tensor:
    """Apply a head outside autocast, so that values and log-probabilities keep their digits."""
    if not torch.is_autocast_enabled("cpu" if features.is_cpu else features.device.type):
        return run(head, features)
    with torch.autocast(features.device.type, enabled=False):
        return head(features.float())
