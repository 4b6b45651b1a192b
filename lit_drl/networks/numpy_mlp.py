"""A small MLP run in NumPy, whose calls cost a fraction of torch's. It gives no gradients."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from lit_drl.networks.modes import hooks_of

_MOST_MULTIPLICATIONS = 450_000  # past this NumPy's BLAS starts threads, which fight torch's
Operation = Callable[[np.ndarray], np.ndarray]
_ACTIVATIONS: dict[type, Operation] = {nn.Tanh: np.tanh, nn.ReLU: partial(np.maximum, 0)}


class NumpyMLP:
    """Reads the layers' own memory, so it follows every update of their weights."""

    def __init__(self, layers: list[nn.Module], owner: nn.Module) -> None:
        self._operations = [
            _affine(layer) if isinstance(layer, nn.Linear) else _ACTIVATIONS[type(layer)]
            for layer in layers
        ]
        self._weights = [weight for layer in layers for weight in layer.parameters()]
        self._addresses = [weight.data_ptr() for weight in self._weights]
        self._most_rows = _MOST_MULTIPLICATIONS // max(weight.numel() for weight in self._weights)
        self._hooks = [hooks for module in owner.modules() for hooks in hooks_of(module)]

    @classmethod
    def of(cls, body: nn.Sequential, head: nn.Module, owner: nn.Module) -> "NumpyMLP | None":
        """None unless they make a small, plain MLP. Any hook within `owner` turns it off."""
        encoder, *layers = *body, head
        is_plain = type(encoder) is nn.Flatten and all(map(_is_small_and_plain, layers))
        return cls(layers, owner) if is_plain else None

    def __call__(self, features: Tensor) -> np.ndarray | None:
        """The head's output, or None if torch must give it."""
        has_moved = [weight.data_ptr() for weight in self._weights] != self._addresses
        if has_moved or any(self._hooks):
            return None
        values = features.numpy()
        if values.ndim != 2 or len(values) > self._most_rows:
            return None
        for operation in self._operations:
            values = operation(values)
        return values


def _is_small_and_plain(layer: nn.Module) -> bool:
    if type(layer) is not nn.Linear:
        return type(layer) in _ACTIVATIONS
    weight = layer.weight
    is_small = weight.numel() <= _MOST_MULTIPLICATIONS
    return is_small and weight.is_cpu and weight.dtype == torch.float32


def _affine(layer: nn.Linear) -> Operation:
    weight, bias = layer.weight.detach().numpy().T, layer.bias.detach().numpy()
    return lambda values: values.dot(weight) + bias
