"""Ways to run part of a network: in evaluation mode, in float32, or on its own device."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn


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


def has_modes(network: nn.Module) -> bool:
    """Whether `evaluation_mode` could change anything. Switching costs a small forward pass."""
    return not all(map(_is_without_modes, map(type, network.modules())))


@cache
def _is_without_modes(kind: type) -> bool:
    # None of our layers reads its mode: dropout is given a mask, and batch norm a list of moments.
    plain = (nn.Linear, nn.Conv2d, nn.LayerNorm, nn.ReLU, nn.Tanh, nn.Flatten)
    return kind in (*plain, nn.Sequential, nn.ModuleList) or kind.__module__.startswith("lit_drl.")


def in_float32(head: nn.Module, features: Tensor, *others: Any) -> Any:
    """Apply a head outside autocast, so that values and log-probabilities keep their precision."""
    if not torch.is_autocast_enabled(features.device.type):
        return head(features, *others)
    with torch.autocast(features.device.type, enabled=False):
        return head(features.float(), *others)


def device_of(network: nn.Module) -> torch.device:
    tensor = next(chain(network.parameters(), network.buffers()), None)
    return torch.device("cpu") if tensor is None else tensor.device
