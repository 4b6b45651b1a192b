"""An MLP's two passes, written out. Autograd's record of a small one costs more than its sums."""

import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn


class _Activation(NamedTuple):
    in_place: Callable[[Tensor], Tensor]
    times_slope: Callable[..., Tensor]  # of a gradient and the activation's output


_ACTIVATIONS: dict[type, _Activation] = {
    nn.Tanh: _Activation(Tensor.tanh_, torch.ops.aten.tanh_backward.grad_input),
    nn.ReLU: _Activation(
        Tensor.relu_, partial(torch.ops.aten.threshold_backward.grad_input, threshold=0)
    ),
}


class Backprop:
    """For linear layers with an activation between each two. It reads their weights' memory."""

    def __init__(self, layers: list[nn.Module], scalar: bool) -> None:
        self.weights = [weight for layer in layers for weight in layer.parameters()]
        self._scalar = scalar
        self._activations = [_ACTIVATIONS[type(layer)] for layer in layers[1::2]]
        self._matrices = [weight.detach() for weight in self.weights[::2]]
        self._transposed = [matrix.T for matrix in self._matrices]
        self._biases = [weight.detach() for weight in self.weights[1::2]]
        sizes = [weight.numel() for weight in self.weights]
        self.gradient = self._biases[0].new_zeros(sum(sizes))  # of all the weights, end to end
        self._gradients = list(map(Tensor.view_as, self.gradient.split(sizes), self.weights))

    def forward(self, features: Tensor) -> Tensor:
        """An output from which `backward` adds to the weights' `grad`, as usual.

        Autograd sees a leaf, so `torch.autograd.grad` and DDP cannot reach the weights from it.
        """
        inputs = [features]
        hidden = zip(self._activations, self._biases, self._transposed, strict=False)
        for activation, bias, matrix in hidden:
            inputs.append(activation.in_place(torch.addmm(bias, inputs[-1], matrix)))
        output = torch.addmm(self._biases[-1], inputs[-1], self._transposed[-1])
        if self._scalar:
            output.squeeze_(1)
        output.requires_grad_().register_hook(partial(self._backward, inputs))
        return output

    def holds_the_gradients(self) -> bool:
        """Whether every weight's `grad` lies in `gradient`."""
        return all(map(operator.is_, [weight.grad for weight in self.weights], self._gradients))

    def _backward(self, inputs: list[Tensor], gradient: Tensor) -> None:
        # Copies, since what an earlier pass left may lie in the memory that this one writes.
        pairs = list(zip(self.weights, self._gradients, strict=True))
        earlier = [(own, weight.grad.clone()) for weight, own in pairs if weight.grad is not None]
        if self._scalar:
            gradient = gradient.unsqueeze(1)
        for depth in reversed(range(len(inputs))):
            torch.mm(gradient.t(), inputs[depth], out=self._gradients[2 * depth])
            torch.sum(gradient, 0, out=self._gradients[2 * depth + 1])
            if depth:
                gradient = gradient.mm(self._matrices[depth])
                times_slope = self._activations[depth - 1].times_slope
                times_slope(gradient, inputs[depth], grad_input=gradient)
        for own, before in earlier:
            own.add_(before)
        for weight, own in pairs:
            weight.grad = own
