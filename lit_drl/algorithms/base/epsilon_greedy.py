"""Exploration for the value-based algorithms."""

import numpy as np
import torch
from torch import Tensor

from lit_drl.errors import ConfigError
from lit_drl.spaces.description import Spaces


def require_discrete_actions(algorithm: str, env: str, spaces: Spaces) -> int:
    """The number of actions."""
    if spaces.action.kind != "discrete":
        raise ConfigError(
            f"{algorithm} needs Discrete actions, but {env} has {spaces.action.kind} ones. "
            "Use REINFORCE, A2C, NPG, TRPO or PPO."
        )
    return spaces.action.sizes[0]


def random_action(
    count: int, actions: int, action_mask: Tensor | None, rng: np.random.Generator
) -> np.ndarray:
    """Uniform over the allowed actions."""
    draws = rng.random((count, actions))
    return (draws if action_mask is None else draws + action_mask.numpy(force=True)).argmax(1)


def epsilon_greedy(
    greedy: Tensor,
    epsilon: float,
    actions: int,
    action_mask: Tensor | None,
    rng: np.random.Generator,
) -> Tensor:
    explores = rng.random(len(greedy)) < epsilon
    if not np.count_nonzero(explores):
        return greedy
    random = random_action(len(greedy), actions, action_mask, rng)
    return torch.from_numpy(np.where(explores, random, greedy.numpy(force=True)))
