"""Returns and advantages. Time is the last axis: every array has shape [..., time].

`done` marks a step after which the episode does not go on, for whatever reason. Advantages need no
gradient, so they take an `Array` of either library.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from lit_drl.functional.arrays import Array, copy_of, library_of


def gae(td_error: Array, done: Array, gamma: float, gae_lambda: float) -> Array:
    """Generalised advantage estimation (GAE; Schulman et al., 2016), from one-step TD errors."""
    # Solves A[t] = δ[t] + decay[t] * A[t + 1]. Each pass doubles the steps that a sum covers.
    advantage, decay, span = copy_of(td_error), _decay(td_error, done, gamma * gae_lambda), 1
    while span < td_error.shape[-1]:
        advantage[..., :-span] += decay[..., :-span] * advantage[..., span:]
        decay[..., :-span] = decay[..., :-span] * decay[..., span:]
        span *= 2
    return advantage


def normalized_gae(td_error: Array, done: Array, gamma: float, gae_lambda: float) -> Array:
    """The paper's truncated GAE: the λ-weighted mean of the available n-step advantages."""
    total_weight = gae(library_of(td_error).ones_like(td_error), done, 1.0, gae_lambda)
    return gae(total_weight * td_error, done, gamma, gae_lambda) / total_weight


def n_step_advantage(td_error: Array, done: Array, gamma: float, n_step: int) -> Array:
    """Advantages over `n_step` steps, or as many as the episode and the rollout still have."""
    advantage, decay = copy_of(td_error), _decay(td_error, done, gamma)
    for _ in range(min(n_step, td_error.shape[-1]) - 1):
        advantage[..., :-1] = td_error[..., :-1] + decay[..., :-1] * advantage[..., 1:]
    return advantage


def _decay(td_error: Array, done: Array, rate: float) -> Array:
    return library_of(td_error).full_like(td_error, rate) * ~done


def steps_into_episode(done: Tensor) -> Tensor:
    """Each step's index within its episode, if the first step begins one."""
    time = torch.arange(done.shape[-1], device=done.device)
    episode_start = pad(done[..., :-1], (1, 0)) * time
    return time - episode_start.cummax(-1).values


def explained_variance(prediction: Tensor, target: Tensor) -> Tensor:
    """1 for a perfect critic, 0 for one no better than a constant."""
    variance = target.var(correction=0)
    return torch.where(variance > 0, 1 - (target - prediction).var(correction=0) / variance, 0)
