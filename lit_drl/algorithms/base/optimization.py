"""The optimiser's step, without the bookkeeping that outweighs a small network's arithmetic."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import lightning as L
import torch
from lightning.pytorch.plugins import MixedPrecision, Precision
from lightning.pytorch.profilers import PassThroughProfiler
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import Tensor, nn
from torch.optim import Optimizer

from lit_drl.networks.backprop import Backprop

_WORTH_JOINING = 20_000  # so few gradients are quicker to copy into one tensor than to visit
_UPDATE_HOOKS = ("on_before_backward", "on_after_backward", "on_before_optimizer_step")


def quick_backward(loss: Tensor) -> None:
    """`loss.backward()`, less the Python that sorts out arguments we do not pass."""
    torch.autograd.graph._engine_run_backward(
        (loss,), (torch.ones_like(loss),), False, False, (),
        allow_unreachable=True, accumulate_grad=True,
    )  # fmt: skip


class FusedAdam(torch.optim.Adam):
    """torch's fused Adam, to the bit. It keeps the lists that torch rebuilds at every step."""

    def __init__(self, parameters: list[nn.Parameter], **options: Any) -> None:
        super().__init__(parameters, fused=True, **options)
        self._moments: list[list[Tensor]] | None = None

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._moments = None

    def quick_step(self) -> None:
        group = self.param_groups[0]
        weights = group["params"]
        gradients = [weight.grad for weight in weights]
        if self._moments is None or any(gradient is None for gradient in gradients):
            self.step()
            if len(self.state) == len(weights):
                self._keep_lists([self.state[weight] for weight in weights])
            return
        first, second, steps = self._moments
        self._step_counts.add_(1)
        torch._fused_adam_(
            weights, gradients, first, second, [], steps,
            lr=group["lr"], beta1=group["betas"][0], beta2=group["betas"][1],
            weight_decay=group["weight_decay"], eps=group["eps"], amsgrad=False, maximize=False,
        )  # fmt: skip

    def _keep_lists(self, states: list[dict[str, Tensor]]) -> None:
        # Each weight's count becomes a view of one tensor, so that one addition serves them all.
        self._step_counts = torch.stack([state["step"] for state in states])
        for state, count in zip(states, self._step_counts, strict=True):
            state["step"] = count
        keys = ("exp_avg", "exp_avg_sq", "step")
        self._moments = [[state[key] for state in states] for key in keys]


def make_optimizer(
    name: str, parameters: list[nn.Parameter], options: dict[str, Any], can_fuse: bool
) -> Optimizer:
    if can_fuse and name == "adam" and options.keys() <= {"lr", "betas", "eps", "weight_decay"}:
        return FusedAdam(parameters, **options)
    return OPTIMIZERS[name](parameters, **options)


OPTIMIZERS: dict[str, Callable[..., Optimizer]] = {
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "rmsprop": torch.optim.RMSprop,
    "sgd": torch.optim.SGD,
}


def lightning_has_a_part_in_updates(module: L.LightningModule, base: type) -> bool:
    """Whether a strategy, a scaler, a profiler or a user's hook must see backward and step."""
    trainer: Any = module.trainer
    plugin = trainer.precision_plugin
    listeners = [(callback, L.Callback) for callback in trainer.callbacks] + [(module, base)]
    return (
        type(trainer.strategy) is not SingleDeviceStrategy
        or type(plugin) not in (Precision, MixedPrecision)
        or getattr(plugin, "scaler", None) is not None
        or type(trainer.profiler) is not PassThroughProfiler
        or any(
            getattr(getattr(listener, hook), "__func__", None) is not getattr(parent, hook)
            for listener, parent in listeners
            for hook in (*_UPDATE_HOOKS, "backward", "manual_backward")
            if hasattr(parent, hook)
        )
    )


class GradientClipper:
    """As torch's clip_grad_norm_, without sorting the gradients by device each time."""

    def __init__(
        self, parameters: list[nn.Parameter], max_norm: float, backprops: Sequence[Backprop] = ()
    ) -> None:
        self.parameters, self.max_norm = parameters, max_norm
        self._joins = sum(weight.numel() for weight in parameters) <= _WORTH_JOINING
        are_all = {weight for each in backprops for weight in each.weights} == set(parameters)
        self._backprops = backprops if are_all else ()

    def __call__(self) -> None:
        if self._backprops and all(map(Backprop.holds_the_gradients, self._backprops)):
            parts = gradients = [backprop.gradient for backprop in self._backprops]
        else:
            gradients = [grad for weight in self.parameters if (grad := weight.grad) is not None]
            parts = [torch._utils._flatten_dense_tensors(gradients)] if self._joins else gradients
        norms = torch._foreach_norm(parts)
        if norms[0].is_cpu:
            norm = math.hypot(*map(float, norms))
            if norm > self.max_norm:
                torch._foreach_mul_(gradients, torch.scalar_tensor(self.max_norm / (norm + 1e-6)))
        else:  # a GPU must not be made to wait for the answer
            scale = self.max_norm / (torch.linalg.vector_norm(torch.stack(norms)) + 1e-6)
            torch._foreach_mul_(gradients, scale.clamp_(max=1.0))
