"""An MLP's gradients without autograd, whose record of a small one costs more than its sums."""

import operator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from lit_drl.networks.passes import NumpyPasses, TorchPasses


class Backprop:
    """Joins the written-out passes to a loss that autograd differentiates."""

    def __init__(self, layers: list[nn.Module], scalar: bool, most_numpy_rows: int) -> None:
        self.weights = [weight for layer in layers for weight in layer.parameters()]
        self._scalar, self._most_numpy_rows = scalar, most_numpy_rows
        sizes = [weight.numel() for weight in self.weights]
        self.gradient = self.weights[0].new_zeros(sum(sizes))  # of all the weights, end to end
        self._gradients = list(map(Tensor.view_as, self.gradient.split(sizes), self.weights))
        self.in_numpy = NumpyPasses(layers, self._gradients)
        self._in_torch = TorchPasses(layers, self._gradients)

    def forward(self, features: Tensor) -> Tensor:
        """An output from which `backward` adds to the weights' `grad`, as usual.

        Autograd sees a leaf, so `torch.autograd.grad` and DDP cannot reach the weights from it.
        """
        inputs: list[Any]
        if features.shape[0] <= self._most_numpy_rows:
            inputs, array = self.in_numpy.forward(features.numpy())
            output = torch.from_numpy(array[:, 0] if self._scalar else array)
        else:
            inputs, output = self._in_torch.forward(features)
            if self._scalar:
                output.squeeze_(1)
        output.requires_grad_().register_hook(partial(self._backward, inputs))
        return output

    def holds_the_gradients(self) -> bool:
        """Whether every weight's `grad` lies in `gradient`."""
        return all(map(operator.is_, [weight.grad for weight in self.weights], self._gradients))

    def _backward(self, inputs: list[Any], gradient: Tensor) -> None:
        # Copies, since what an earlier pass left may lie in the memory that this one writes.
        pairs = list(zip(self.weights, self._gradients, strict=True))
        earlier = [(own, weight.grad.clone()) for weight, own in pairs if weight.grad is not None]
        if isinstance(inputs[0], Tensor):
            self._in_torch.backward(inputs, gradient.unsqueeze(1) if self._scalar else gradient)
        else:
            self.in_numpy.backward(inputs, gradient.numpy().reshape(len(inputs[0]), -1))
        for own, before in earlier:
            own.add_(before)
        for weight, own in pairs:
            weight.grad = own
