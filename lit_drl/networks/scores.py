"""Per-sample gradients of the log-probability."""

import torch
from torch import Tensor
from torch.func import functional_call, grad, vmap

from lit_drl.networks.actor_critic import ActorCriticNetwork
from lit_drl.networks.distributions import distribution
from lit_drl.networks.inputs import EncoderInput

GRADIENT_ENTRIES_AT_ONCE = 2**22


def squared_scores(
    network: ActorCriticNetwork, observation: Tensor, action: Tensor, action_mask: Tensor | None
) -> Tensor:
    """‖∇ log π(a|s)‖² of each sample, shape [batch]."""
    actor = network.actor
    weights = {name: w.detach() for name, w in actor.named_parameters() if w.requires_grad}

    def log_prob(
        weights: dict[str, Tensor], inputs: EncoderInput, action: Tensor, mask: Tensor | None
    ) -> Tensor:
        batched = (
            inputs[None] if isinstance(inputs, Tensor) else {k: x[None] for k, x in inputs.items()}
        )
        parameters = functional_call(
            actor, weights, (batched, None if mask is None else mask[None])
        )
        return distribution(network.actions, parameters).log_prob(action[None])[0]

    def squared_norm(inputs: EncoderInput, action: Tensor, mask: Tensor | None) -> Tensor:
        gradients = grad(log_prob)(weights, inputs, action, mask)
        return torch.stack([gradient.square().sum() for gradient in gradients.values()]).sum()

    chunk = max(1, GRADIENT_ENTRIES_AT_ONCE // sum(weight.numel() for weight in weights.values()))
    axes = (0, 0, None if action_mask is None else 0)
    return vmap(squared_norm, axes, chunk_size=chunk)(
        network.inputs(observation), action, action_mask
    )
