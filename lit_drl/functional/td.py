"""Temporal-difference targets, greedy actions, and importance-sampling weights."""

import torch
from torch import Tensor


def td_target(reward: Tensor, discount: Tensor, next_value: Tensor) -> Tensor:
    """Bootstrapped return, in the shape of `next_value`.

    `discount` is gamma**k after k real steps, and 0 where the episode terminated.
    """
    return torch.addcmul(reward, discount, next_value)


def greedy_action(q_values: Tensor, action_mask: Tensor | None) -> Tensor:
    """The best allowed action: [batch, actions] to [batch]."""
    if action_mask is not None:
        q_values = q_values.masked_fill(~action_mask, -torch.inf)
    return q_values.argmax(-1)


def of_action(per_action: Tensor, action: Tensor) -> Tensor:
    """Each sample's entry for its action: [batch, actions, ...] to [batch, ...]."""
    if per_action.ndim == 2:
        return per_action.gather(1, action.unsqueeze(1)).squeeze(1)
    index = action.view(-1, 1, 1).expand(-1, 1, per_action.shape[2])
    return per_action.gather(1, index).squeeze(1)


def importance_weights(priority: Tensor, beta: Tensor | float) -> Tensor:
    """Prioritized replay's weights: (M·P)^-β divided by the minibatch's largest, shape [batch].

    `priority` need only be proportional to P, since M and the sum of priorities cancel.
    """
    return (priority.min() / priority) ** beta
