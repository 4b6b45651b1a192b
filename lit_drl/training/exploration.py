"""Exploration: random actions, and the noise that networks are perturbed with."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lit_drl.errors import ConfigError
from lit_drl.functional.schedules import Schedule
from lit_drl.spaces.description import Spaces

DRAWS_AT_ONCE = 2**22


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


@dataclass
class EpsilonGreedy:
    actions: int
    epsilon: Schedule
    random_until: int = 0

    def rate(self, timesteps: int) -> float:
        return 1.0 if timesteps < self.random_until else self.epsilon(timesteps)

    def choose(
        self,
        greedy: Callable[[], Tensor],
        count: int,
        action_mask: Tensor | None,
        timesteps: int,
        rng: np.random.Generator,
    ) -> Tensor:
        """`count` actions. `greedy` is not called when all of them must be random."""
        rate = self.rate(timesteps)
        if rate == 1:
            return torch.from_numpy(random_action(count, self.actions, action_mask, rng))
        chosen, explores = greedy(), rng.random(count) < rate
        if not explores.any():
            return chosen
        random = random_action(count, self.actions, action_mask, rng)
        return torch.from_numpy(np.where(explores, random, chosen.numpy(force=True)))


def normal_draws(
    count: int, shape: tuple[int, ...], rng: np.random.Generator, device: torch.device
) -> Iterator[Tensor]:
    """`count` standard normal tensors, drawn together so that a GPU gets them in few transfers."""
    at_once = max(1, DRAWS_AT_ONCE // max(1, math.prod(shape)))
    for start in range(0, count, at_once):
        block = rng.standard_normal((min(at_once, count - start), *shape), dtype=np.float32)
        yield from torch.from_numpy(block).to(device)
