"""The maths of learning from a fixed dataset."""

import math

import torch
from torch import Tensor

from lit_drl.functional.td import of_action


def expectile_loss(error: Tensor, expectile: float) -> Tensor:
    """Squared errors, in the shape of `error`, which is the target minus the prediction.

    An underestimate has the weight `expectile`, and an overestimate 1 - expectile (IQL's L₂ᵗ).
    """
    return torch.where(error > 0, expectile, 1 - expectile) * error.square()


def advantage_weights(advantage: Tensor, inverse_temperature: float, cap: float) -> Tensor:
    """The weights of advantage-weighted regression: exp(β · advantage), and at most `cap`."""
    return (inverse_temperature * advantage).clamp(max=math.log(cap)).exp()


def conservative_penalty(q_values: Tensor, action: Tensor, action_mask: Tensor | None) -> Tensor:
    """CQL's log Σ exp Q(s, ·) - Q(s, a), over the allowed actions: [batch, actions] to [batch]."""
    allowed = q_values if action_mask is None else q_values.masked_fill(~action_mask, -torch.inf)
    return allowed.logsumexp(-1) - of_action(q_values, action)
