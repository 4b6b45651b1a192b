"""Returns and advantages. Time is the last axis: every tensor has shape [..., time].

`done` marks a step after which the episode does not go on, for whatever reason.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad


def discounted_sum(values: Tensor, factors: Tensor) -> Tensor:
    """Solve `out[t] = values[t] + factors[t] * out[t + 1]`, with nothing after the last step."""
    # Each pass doubles the steps that a sum covers, so a long rollout needs only a few.
    sums, factors, span = values.clone(), factors.clone(), 1
    out: Any
    weights: Any
    in_numpy = sums.is_cpu and not sums.requires_grad  # the same memory, but far quicker to slice
    out, weights = (sums.numpy(), factors.numpy()) if in_numpy else (sums, factors)
    while span < values.shape[-1]:
        out[..., :-span] += weights[..., :-span] * out[..., span:]
        weights[..., :-span] = weights[..., :-span] * weights[..., span:]
        span *= 2
    return sums


def gae(td_error: Tensor, done: Tensor, gamma: float, gae_lambda: float) -> Tensor:
    """Generalised advantage estimates, from one-step TD errors."""
    return discounted_sum(td_error, ~done * td_error.new_tensor(gamma * gae_lambda))


def normalized_gae(td_error: Tensor, done: Tensor, gamma: float, gae_lambda: float) -> Tensor:
    """The paper's truncated GAE: the λ-weighted mean of the n-step advantages at hand."""
    total_weight = gae(torch.ones_like(td_error), done, 1.0, gae_lambda)
    return gae(total_weight * td_error, done, gamma, gae_lambda) / total_weight


def n_step_advantage(td_error: Tensor, done: Tensor, gamma: float, n_step: int) -> Tensor:
    """Advantages over `n_step` steps, or as many as the episode and the rollout still have."""
    factors = ~done * td_error.new_tensor(gamma)
    advantage = td_error
    for _ in range(min(n_step, td_error.shape[-1]) - 1):
        advantage = td_error + factors * pad(advantage[..., 1:], (0, 1))
    return advantage


def steps_into_episode(done: Tensor) -> Tensor:
    """Each step's index within its episode, if the first step begins one."""
    time = torch.arange(done.shape[-1], device=done.device)
    episode_start = pad(done[..., :-1], (1, 0)) * time
    return time - episode_start.cummax(-1).values


def explained_variance(prediction: Tensor, target: Tensor) -> Tensor:
    """1 for a perfect critic, 0 for one no better than a constant."""
    variance = target.var(correction=0)
    return torch.where(variance > 0, 1 - (target - prediction).var(correction=0) / variance, 0)
