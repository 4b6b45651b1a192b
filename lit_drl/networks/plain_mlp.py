"""Quicker ways to run a small MLP on a CPU, and the cases in which they are safe."""

import numpy as np
import torch
from torch import Tensor, nn

from lit_drl.networks.backprop import Backprop
from lit_drl.networks.modes import hooks_of
from lit_drl.networks.passes import ACTIVATIONS

_MOST_MULTIPLICATIONS = 450_000  # past this NumPy's BLAS starts threads, which fight torch's


class PlainMLP:
    """Reads the layers' own memory, so it follows every update of their weights.

    Its methods give None when the modules themselves must run.
    """

    def __init__(self, layers: list[nn.Module], owner: nn.Module, scalar: bool) -> None:
        largest = max(weight.numel() for layer in layers for weight in layer.parameters())
        self._scalar, self._most_rows = scalar, _MOST_MULTIPLICATIONS // largest
        self.backprop = Backprop(layers, scalar, self._most_rows)
        self._weights = self.backprop.weights
        self._addresses = [weight.data_ptr() for weight in self._weights]
        self._hooks = [hooks for module in owner.modules() for hooks in hooks_of(module)]

    @classmethod
    def of(
        cls, body: nn.Sequential, head: nn.Module, owner: nn.Module, *, scalar: bool = False
    ) -> "PlainMLP | None":
        """None unless they make a small, plain MLP. Any hook within `owner` turns it off.

        A `scalar` MLP's output has shape [batch].
        """
        encoder, *layers = *body, head
        is_plain = (
            type(encoder) is nn.Flatten
            and len(layers) % 2 == 1
            and all(map(_is_small_linear, layers[::2]))
            and all(type(layer) in ACTIVATIONS for layer in layers[1::2])
        )
        return cls(layers, owner, scalar) if is_plain else None

    def in_numpy(self, features: Tensor) -> np.ndarray | None:
        """For a few rows, without gradients."""
        if not self._is_untouched():
            return None
        values = features.numpy()
        if values.ndim != 2 or len(values) > self._most_rows:
            return None
        _, output = self.backprop.in_numpy.forward(values)
        return output[:, 0] if self._scalar else output

    def for_update(self, features: Tensor) -> Tensor | None:
        is_safe = self._is_untouched() and all(map(_is_freely_trained, self._weights))
        return self.backprop.forward(features) if is_safe and features.ndim == 2 else None

    def _is_untouched(self) -> bool:
        has_moved = list(map(Tensor.data_ptr, self._weights)) != self._addresses
        return not (has_moved or any(self._hooks))


def _is_small_linear(layer: nn.Module) -> bool:
    if type(layer) is not nn.Linear or layer.bias is None:
        return False
    weight = layer.weight
    is_small = weight.numel() <= _MOST_MULTIPLICATIONS
    return is_small and weight.is_cpu and weight.dtype == torch.float32


def _is_freely_trained(weight: Tensor) -> bool:
    has_hooks = weight._backward_hooks or weight._post_accumulate_grad_hooks
    return weight.requires_grad and not has_hooks
