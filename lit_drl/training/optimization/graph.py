"""A whole update as one graph: the loss, its gradients, clipping, the optimiser and what follows.

The graph is traced from the same loss, networks and optimiser formulas that run eagerly, and it
works on the optimiser's own state. So a fit can go from one form to the other at any update.
"""

import itertools
import types
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad_and_value
from torch.linalg import vector_norm
from torch.optim import Optimizer

from lit_drl.checkpoints.format import RATE
from lit_drl.networks.modes import device_of
from lit_drl.networks.structure import tensors_of
from lit_drl.training.optimization.optimizers import STEP_FUNCTIONS, keeps_state

Extras = dict[str, Tensor]
Scalars = dict[str, Tensor]
Loss = Callable[..., tuple[Tensor, Extras]]
"""A pure function of the networks and its arguments. It gives the loss, and named extras."""
Then = tuple[Callable[[Extras], None], ...]
"""What follows an optimiser's step, in this order. Each function gets the loss's extras."""

MOST_TRACES = 5  # a number in the loss that keeps changing would be compiled anew each time
# One of Inductor's rewrites joins a product and `add(x, alpha=...)`, and loses the alpha. That
# makes any weight decay 1 where gradients are not clipped. Without this option nothing is compiled.
_NEEDED_OPTIONS: dict[str, Any] = {"pattern_matcher": False}
_SPEED_OPTIONS = {
    "cpp_wrapper": True,
    # Or Adam's bias corrections, two powers, are worked out again for every eight weights.
    "realize_opcount_threshold": 3,
    "cpp.use_decompose_tanh": True,  # by way of exp, which is several times quicker
}
_NOT_FOR_THE_STEP = ("params", "lr", "initial_lr", RATE)


def compile_apart(function: Callable[..., Any], *, fullgraph: bool) -> Callable[..., Any]:
    """With a cache of its own: torch keeps one for each piece of code, with room for 8 graphs.

    If the result cannot run as compiled code, it raises before it has changed anything.
    """
    traces = itertools.count(1)

    @torch.compiler.assume_constant_result
    def count_a_trace() -> bool:
        if next(traces) > MOST_TRACES:
            raise RuntimeError("a setting in the update keeps changing")
        return True

    def call(*arguments: Any) -> Any:
        if not (torch.compiler.is_compiling() and count_a_trace()):
            raise RuntimeError("it is turned off")
        return function(*arguments)

    own = types.FunctionType(call.__code__.replace(), globals(), closure=call.__closure__)
    options = {name: value for name, value in _SPEED_OPTIONS.items() if _is_known(name, value)}
    return torch.compile(own, fullgraph=fullgraph, dynamic=False, options=options | _NEEDED_OPTIONS)


def _is_known(option: str, value: Any) -> bool:
    """Inductor's options are private names, which a release of torch may drop."""
    try:
        torch.compile(lambda: None, options={option: value})
    except RuntimeError:
        return False
    return True


class _Objective(nn.Module):
    """`functional_call` can swap the weights only of a module that it calls."""

    def __init__(self, networks: nn.Module, loss: Loss) -> None:
        super().__init__()
        self.networks, self.loss = networks, loss

    def forward(self, *arguments: Any) -> tuple[Tensor, Extras]:
        return self.loss(*arguments)


class _Number:
    def __init__(self, device: torch.device) -> None:
        self._tensor, self._value = torch.zeros((), device=device), 0.0

    def holding(self, value: float) -> Tensor:
        if value != self._value:
            self._tensor.fill_(value)
            self._value = float(value)
        return self._tensor


class UpdateGraph:
    def __init__(self, networks: nn.Module, optimizer: Optimizer, loss: Loss, then: Then) -> None:
        self._objective, self._optimizer, self._then = _Objective(networks, loss), optimizer, then
        self._groups = [
            [weight for weight in group["params"] if weight.requires_grad]
            for group in optimizer.param_groups
        ]
        places = {w: (i, j) for i, group in enumerate(self._groups) for j, w in enumerate(group)}
        named = self._objective.named_parameters(remove_duplicate=False)
        self._places = {name: places[weight] for name, weight in named if weight in places}
        # Tensors, since a number that changes would compile the graph again.
        self._rates = [_Number(device_of(networks)) for _ in self._groups]
        self._max_grad_norm = _Number(device_of(networks))
        self._step_function = STEP_FUNCTIONS[type(optimizer)]
        self._compiled: Callable[..., Any] | None = None

    def has_its_state(self) -> bool:
        """An optimiser makes its state in its first step, which therefore runs eagerly."""
        optimizer = self._optimizer
        return all(
            all(map(optimizer.state.get, weights))
            for group, weights in zip(optimizer.param_groups, self._groups, strict=True)
            if keeps_state(optimizer, group)
        )

    def __call__(self, max_grad_norm: float | None, *arguments: Any) -> tuple[Tensor, Extras]:
        groups, state = self._optimizer.param_groups, self._optimizer.state
        # Sorted, since a graph depends on the order of the keys, which a resume changes.
        options = [
            {key: group[key] for key in sorted(group) if key not in _NOT_FOR_THE_STEP}
            for group in groups
        ]
        rates = [rate.holding(group["lr"]) for rate, group in zip(self._rates, groups, strict=True)]
        limit = None if max_grad_norm is None else self._max_grad_norm.holding(max_grad_norm)
        states = [[state.get(weight, {}) for weight in weights] for weights in self._groups]
        with torch.no_grad():
            run = self._compiled or self._compile_and_run
            gradients, outcome = run(options, states, rates, limit, arguments)
        for weights, own in zip(self._groups, gradients, strict=True):
            for weight, gradient in zip(weights, own, strict=True):
                weight.grad = gradient
        return outcome

    def _compile_and_run(self, *inputs: Any) -> Any:
        """New code may fail when it has made part of the update, which is then undone."""
        states = [x for state in self._optimizer.state.values() for x in state.values()]
        tensors = [*tensors_of(self._objective).values(), *filter(torch.is_tensor, states)]
        originals = [tensor.clone() for tensor in tensors]
        try:
            self._compiled = compile_apart(self._update, fullgraph=True)
            return self._compiled(*inputs)
        except Exception:
            for tensor, original in zip(tensors, originals, strict=True):
                tensor.copy_(original)
            raise

    def _loss(self, weights: Any, arguments: Any) -> tuple[Tensor, Extras]:
        by_name = {name: weights[group][index] for name, (group, index) in self._places.items()}
        return functional_call(self._objective, by_name, arguments, tie_weights=False)

    def _update(
        self, options: Any, states: Any, rates: Any, limit: Tensor | None, arguments: Any
    ) -> tuple[Any, tuple[Tensor, Extras]]:
        gradients, outcome = grad_and_value(self._loss, has_aux=True)(self._groups, arguments)
        if limit is not None:  # as clip_grad_norm_, which needs `grad` attributes
            norm = vector_norm(torch.stack([vector_norm(x) for group in gradients for x in group]))
            scale = ((norm + 1e-6).reciprocal() * limit).clamp(max=1)
            gradients = [[gradient * scale for gradient in group] for group in gradients]
        for group in zip(options, self._groups, gradients, states, rates, strict=True):
            self._step_function(*group)
        for function in self._then:
            function(outcome[1])
        return gradients, outcome
