"""A whole update as one graph: the loss, its gradients, clipping, the optimiser and what follows.

The graph is traced from the same loss, networks and optimiser formulas that run eagerly, and it
works on the optimiser's own state. So a fit can go from one form to the other at any update.
"""

import types
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad_and_value
from torch.linalg import vector_norm
from torch.optim import Optimizer

from lit_drl.networks.modes import device_of
from lit_drl.training.optimization.optimizers import STEP_FUNCTIONS, keeps_state

Extras = dict[str, Tensor]
Loss = Callable[..., tuple[Tensor, Extras]]
"""A pure function of the networks and its arguments. It gives the loss, and named extras."""

_OPTIONS = {
    "cpp_wrapper": True,
    # Or Adam's bias corrections, two powers, are worked out again for every eight weights.
    "realize_opcount_threshold": 3,
    # One of its rewrites joins a product and `add(x, alpha=...)`, and loses the alpha. That made
    # any weight decay 1 where gradients are not clipped.
    "pattern_matcher": False,
    "cpp.use_decompose_tanh": True,  # by way of exp, which is several times quicker
}


def compile_apart(function: Callable[..., Any], *, fullgraph: bool) -> Callable[..., Any]:
    """With a cache of its own. torch keeps one for each piece of code, with room for 8 graphs."""

    def call(*arguments: Any) -> Any:
        return function(*arguments)

    own = types.FunctionType(call.__code__.replace(), globals(), closure=call.__closure__)
    return torch.compile(own, fullgraph=fullgraph, dynamic=False, options=dict(_OPTIONS))


class _Objective(nn.Module):
    """`functional_call` can swap the weights only of a module that it calls."""

    def __init__(self, networks: nn.Module, loss: Loss) -> None:
        super().__init__()
        self.networks, self.loss = networks, loss

    def forward(self, *arguments: Any) -> tuple[Tensor, Extras]:
        return self.loss(*arguments)


class UpdateGraph:
    def __init__(
        self,
        networks: nn.Module,
        optimizer: Optimizer,
        max_grad_norm: float | None,
        loss: Loss,
        then: Callable[[], None] | None,
    ) -> None:
        self._objective, self._optimizer = _Objective(networks, loss), optimizer
        self._max_grad_norm, self._then = max_grad_norm, then
        self._groups = [
            [weight for weight in group["params"] if weight.requires_grad]
            for group in optimizer.param_groups
        ]
        places = {w: (i, j) for i, group in enumerate(self._groups) for j, w in enumerate(group)}
        named = self._objective.named_parameters(remove_duplicate=False)
        self._places = {name: places[weight] for name, weight in named if weight in places}
        # Tensors, since a number that changes would compile the graph again.
        self._rates = [torch.zeros((), device=device_of(networks)) for _ in self._groups]
        self._filled: list[Any] = [None] * len(self._groups)
        self._step_function = STEP_FUNCTIONS[type(optimizer)]
        self._compiled = compile_apart(self._update, fullgraph=True)

    def has_its_state(self) -> bool:
        """An optimiser makes its state in its first step, which therefore runs eagerly."""
        optimizer = self._optimizer
        return all(
            all(map(optimizer.state.get, weights))
            for group, weights in zip(optimizer.param_groups, self._groups, strict=True)
            if keeps_state(optimizer, group)
        )

    def __call__(self, *arguments: Any) -> tuple[Tensor, Extras]:
        groups, state = self._optimizer.param_groups, self._optimizer.state
        for index, group in enumerate(groups):
            if group["lr"] != self._filled[index]:
                self._rates[index].fill_(group["lr"])
                self._filled[index] = float(group["lr"])
        states = [[state.get(weight, {}) for weight in weights] for weights in self._groups]
        with torch.no_grad():
            return self._compiled(groups, states, arguments)

    def _loss(self, weights: Any, arguments: Any) -> tuple[Tensor, Extras]:
        by_name = {name: weights[group][index] for name, (group, index) in self._places.items()}
        return functional_call(self._objective, by_name, arguments, tie_weights=False)

    def _update(self, settings: Any, states: Any, arguments: Any) -> tuple[Tensor, Extras]:
        gradients, outcome = grad_and_value(self._loss, has_aux=True)(self._groups, arguments)
        if self._max_grad_norm is not None:  # as clip_grad_norm_, which needs `grad` attributes
            norm = vector_norm(torch.stack([vector_norm(x) for group in gradients for x in group]))
            scale = (self._max_grad_norm / (norm + 1e-6)).clamp(max=1)
            gradients = [[gradient * scale for gradient in group] for group in gradients]
        for group in zip(settings, self._groups, gradients, states, self._rates, strict=True):
            self._step_function(*group)
        if self._then is not None:
            self._then()
        return outcome
