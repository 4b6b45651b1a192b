"""Policy-gradient objectives. Inputs have shape [batch]."""

import torch
from torch import Tensor


def clipped_surrogate(ratio: Tensor, advantage: Tensor, clip_range: float | None) -> Tensor:
    """PPO's objective, to be maximised. With no `clip_range` it is TRPO's."""
    surrogate = ratio * advantage
    if clip_range is not None:
        # Where the clipped term is the smaller, it has no gradient anyway.
        clipped = ratio.detach().clamp(1 - clip_range, 1 + clip_range)
        surrogate = surrogate.clamp(max=clipped * advantage)
    return surrogate.mean()


def optimal_baseline_terms(returns: Tensor, squared_score: Tensor, weight: Tensor) -> Tensor:
    """Numerator and denominator of the paper's variance-optimal constant, shape [2].

    `squared_score` is ‖∇ log π(a|s)‖² and `weight` is γ^t, or ones. The two stay apart so that
    several ranks can add theirs up before dividing.
    """
    return torch.stack([(weight * squared_score * returns).sum(), squared_score.sum()])
