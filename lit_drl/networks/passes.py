"""An MLP's forward and backward passes, written out for NumPy and for torch.

Both take linear layers with an activation between each two, and read their weights' own memory.
`forward` gives each linear layer's input, and the output. `backward` takes those inputs and the
output's gradient, and overwrites `gradients`, which holds a tensor for each weight.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn


class _Activation(NamedTuple):
    function: Callable[[Any], Any]
    times_slope: Callable[[Any, Any], Any]  # of a gradient and the activation's output


_IN_NUMPY: dict[type, _Activation] = {
    nn.Tanh: _Activation(np.tanh, lambda gradient, output: gradient * (1 - output * output)),
    nn.ReLU: _Activation(
        partial(np.maximum, np.zeros((), np.float32)),
        lambda gradient, output: gradient * (output > 0),
    ),
}
_IN_TORCH: dict[type, _Activation] = {
    nn.Tanh: _Activation(
        Tensor.tanh_,
        lambda gradient, output: torch.ops.aten.tanh_backward.grad_input(
            gradient, output, grad_input=gradient
        ),
    ),
    nn.ReLU: _Activation(
        Tensor.relu_,
        lambda gradient, output: torch.ops.aten.threshold_backward.grad_input(
            gradient, output, 0, grad_input=gradient
        ),
    ),
}
ACTIVATIONS = frozenset(_IN_NUMPY)


@lru_cache(maxsize=8)
def _ones(size: int) -> np.ndarray:
    return np.ones(size, np.float32)


class NumpyPasses:
    """For a few rows, since NumPy's calls cost a fraction of torch's."""

    def __init__(self, layers: list[nn.Module], gradients: list[Tensor]) -> None:
        weights = [weight.detach().numpy() for layer in layers for weight in layer.parameters()]
        self._matrices = weights[::2]
        self._transposed = [matrix.T for matrix in self._matrices]
        self._biases = [bias[None] for bias in weights[1::2]]
        self._activations = [_IN_NUMPY[type(layer)] for layer in layers[1::2]]
        self._gradients = [gradient.numpy() for gradient in gradients]

    def forward(self, features: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        inputs = [features]
        for depth, activation in enumerate(self._activations):
            linear = inputs[-1].dot(self._transposed[depth]) + self._biases[depth]
            inputs.append(activation.function(linear))
        return inputs, inputs[-1].dot(self._transposed[-1]) + self._biases[-1]

    def backward(self, inputs: list[np.ndarray], gradient: np.ndarray) -> None:
        ones = _ones(len(gradient))  # a product with them is quicker than `sum`
        for depth in reversed(range(len(inputs))):
            gradient.T.dot(inputs[depth], out=self._gradients[2 * depth])
            ones.dot(gradient, out=self._gradients[2 * depth + 1])
            if depth:
                times_slope = self._activations[depth - 1].times_slope
                gradient = times_slope(gradient.dot(self._matrices[depth]), inputs[depth])


class TorchPasses:
    """For any number of rows, on torch's threads."""

    def __init__(self, layers: list[nn.Module], gradients: list[Tensor]) -> None:
        weights = [weight.detach() for layer in layers for weight in layer.parameters()]
        self._matrices, self._biases = weights[::2], weights[1::2]
        self._transposed = [matrix.T for matrix in self._matrices]
        self._activations = [_IN_TORCH[type(layer)] for layer in layers[1::2]]
        self._gradients = gradients

    def forward(self, features: Tensor) -> tuple[list[Tensor], Tensor]:
        inputs = [features]
        for depth, activation in enumerate(self._activations):
            linear = torch.addmm(self._biases[depth], inputs[-1], self._transposed[depth])
            inputs.append(activation.function(linear))
        return inputs, torch.addmm(self._biases[-1], inputs[-1], self._transposed[-1])

    def backward(self, inputs: list[Tensor], gradient: Tensor) -> None:
        for depth in reversed(range(len(inputs))):
            torch.mm(gradient.t(), inputs[depth], out=self._gradients[2 * depth])
            torch.sum(gradient, 0, out=self._gradients[2 * depth + 1])
            if depth:
                times_slope = self._activations[depth - 1].times_slope
                gradient = times_slope(gradient.mm(self._matrices[depth]), inputs[depth])
