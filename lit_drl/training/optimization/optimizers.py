"""The optimisers that have a name, as objects and as the functions that torch steps them with."""

from collections.abc import Callable
from typing import Any

import lightning as L
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.adam import adam
from torch.optim.rmsprop import rmsprop
from torch.optim.sgd import sgd

from lit_drl.errors import ConfigError, LitDRLError

OPTIMIZERS: dict[str, Callable[..., Optimizer]] = {
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "rmsprop": torch.optim.RMSprop,
    "sgd": torch.optim.SGD,
}
States = list[dict[str, Tensor]]


def make_optimizer(
    kind: Any, options: dict[str, Any], parameters: list[nn.Parameter], lr: float, can_fuse: bool
) -> Optimizer:
    """`kind` and `options` are the arguments `optimizer` and `optimizer_kwargs`."""
    has_chosen_kernels = options.keys() & {"fused", "foreach", "differentiable"}
    if can_fuse and kind in ("adam", "adamw") and not has_chosen_kernels:
        options = options | {"fused": True}
    try:
        return (kind if callable(kind) else OPTIMIZERS[kind])(parameters, lr=lr, **options)
    except LitDRLError:
        raise
    except (TypeError, ValueError) as error:
        raise ConfigError(f"The optimizer refused its optimizer_kwargs: {error}") from error


def scales_gradients(trainer: L.Trainer) -> bool:
    """As 16-mixed does."""
    return getattr(trainer.precision_plugin, "scaler", None) is not None


def keeps_state(optimizer: Optimizer, group: dict[str, Any]) -> bool:
    return not isinstance(optimizer, torch.optim.SGD) or bool(group["momentum"])


def _adam(
    group: dict[str, Any], weights: list[Tensor], grads: list[Tensor], states: States, lr: Any
) -> None:
    adam(
        weights,
        grads,
        *_columns(states, "exp_avg", "exp_avg_sq", "max_exp_avg_sq", "step"),  # type: ignore[arg-type]
        lr=lr,
        beta1=group["betas"][0],
        beta2=group["betas"][1],
        **_options(group, "amsgrad", "weight_decay", "decoupled_weight_decay", "eps"),
    )


def _rmsprop(
    group: dict[str, Any], weights: list[Tensor], grads: list[Tensor], states: States, lr: Any
) -> None:
    rmsprop(
        weights,
        grads,
        *_columns(states, "square_avg", "grad_avg", "momentum_buffer", "step"),  # type: ignore[arg-type]
        lr=lr,
        **_options(group, "alpha", "eps", "weight_decay", "momentum", "centered"),
    )


def _sgd(
    group: dict[str, Any], weights: list[Tensor], grads: list[Tensor], states: States, lr: Any
) -> None:
    momenta = [state.get("momentum_buffer") for state in states]
    options = _options(group, "weight_decay", "momentum", "dampening", "nesterov")
    sgd(weights, grads, momenta, lr=lr, **options)


def _columns(states: States, *keys: str) -> list[list[Tensor]]:
    return [[state[key] for state in states if key in state] for key in keys]


def _options(group: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: group[key] for key in (*keys, "maximize")} | {"foreach": False}


STEP_FUNCTIONS: dict[type, Callable[..., None]] = {
    torch.optim.Adam: _adam,
    torch.optim.AdamW: _adam,
    torch.optim.RMSprop: _rmsprop,
    torch.optim.SGD: _sgd,
}
