"""K-FAC (Martens and Grosse, 2015): the Fisher matrix as one Kronecker product per layer."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, unfold

from lit_drl.errors import ConfigError
from lit_drl.functional.trust_region import kronecker_solve
from lit_drl.networks.actor_critic import Actor
from lit_drl.networks.distributions import Distribution
from lit_drl.networks.normalization import MeanOverRanks
from lit_drl.networks.sets import ItemLinear

Layer = nn.Linear | nn.Conv2d
LOG_STD_FISHER = 2.0  # exact, whatever the state


def kfac_layers(actor: Actor) -> list[Layer]:
    """The layers to precondition. Refuses an actor with weights that K-FAC does not cover."""
    layers: list[Layer] = []
    for name, module in actor.named_modules():
        trained = [parameter.requires_grad for parameter in module.parameters(recurse=False)]
        if module is actor or not any(trained):
            continue
        if not (isinstance(module, Layer) and all(trained) and _is_plain(module)):
            raise ConfigError(
                f"fisher='kfac' covers plain linear and convolutional layers, neither pruned nor "
                f"parametrised, but {name} is {module}. Use fisher='cg'."
            )
        layers.append(module)
    return layers


def kfac_direction(
    actor: Actor,
    forward: Callable[[], Distribution],
    gradient: Tensor,
    damping: float,
    mean_over_ranks: MeanOverRanks,
) -> Tensor:
    """(F + damping·I)⁻¹ times the actor's flat gradient, with F taken on one `forward` pass."""
    parameters = [parameter for parameter in actor.parameters() if parameter.requires_grad]
    pieces = gradient.split([parameter.numel() for parameter in parameters])
    direction: dict[Tensor, Tensor] = dict(zip(parameters, pieces, strict=True))
    if actor.log_std is not None:
        direction[actor.log_std] = direction[actor.log_std] / (LOG_STD_FISHER + damping)
    for layer, factors in _factors(kfac_layers(actor), forward).items():
        own = [weight for weight in (layer.weight, layer.bias) if weight is not None]
        columns = [direction[parameter].view(len(parameter), -1) for parameter in own]
        input_factor, output_factor = map(mean_over_ranks, factors)
        solved = kronecker_solve(input_factor, output_factor, torch.cat(columns, 1), damping)
        widths = [column.shape[1] for column in columns]
        direction.update(zip(own, solved.split(widths, 1), strict=True))
    return torch.cat([piece.reshape(-1) for piece in direction.values()])


def _factors(
    layers: list[Layer], forward: Callable[[], Distribution]
) -> dict[Layer, tuple[Tensor, Tensor]]:
    """Each layer's second moments of its inputs, and of the score at its outputs."""
    input_factors: dict[Layer, Tensor] = {}
    outputs: dict[Layer, Tensor] = {}

    def watch(layer: Any, inputs: tuple[Tensor, ...], output: Tensor) -> Tensor:
        if layer in outputs:
            raise ConfigError("fisher='kfac' cannot cover a layer used twice. Use fisher='cg'.")
        rows = _input_rows(layer, inputs[0].detach())
        if isinstance(layer, ItemLinear):  # padding is no input
            rows = rows[inputs[1].flatten()]
        input_factors[layer], outputs[layer] = rows.T @ rows / max(1, len(rows)), output
        return output.clone()  # an in-place activation must not change what was kept

    hooks = [layer.register_forward_hook(watch) for layer in layers]
    try:
        policy = forward()
    finally:
        for hook in hooks:
            hook.remove()

    # One backward pass per root gives the expectation over actions exactly, with no sampling.
    output_factors: dict[Layer, Any] = dict.fromkeys(outputs, 0.0)
    for root in policy.fisher_roots():
        scores = torch.autograd.grad(
            policy.parameters, list(outputs.values()), root, retain_graph=True
        )
        for layer, score in zip(outputs, scores, strict=True):
            rows = (score.movedim(1, -1) if isinstance(layer, nn.Conv2d) else score).flatten(0, -2)
            output_factors[layer] += rows.T @ rows / len(root)
    return {layer: (input_factors[layer], output_factors[layer]) for layer in outputs}


def _input_rows(layer: Any, inputs: Tensor) -> Tensor:
    """One row for each time the layer's weights were applied, with a 1 for the bias."""
    if isinstance(layer, nn.Conv2d):
        padding: Any = layer.padding
        inputs = unfold(inputs, layer.kernel_size, layer.dilation, padding, layer.stride).mT
    rows = inputs.flatten(0, -2)
    return rows if layer.bias is None else pad(rows, (0, 1), value=1.0)


def _is_plain(layer: Layer) -> bool:
    if not isinstance(layer.weight, nn.Parameter):  # it is pruned or parametrised
        return False
    return isinstance(layer, nn.Linear) or (
        layer.groups == 1 and layer.padding_mode == "zeros" and not isinstance(layer.padding, str)
    )
