"""Exploration: random actions, and the noise that networks are perturbed with."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lit_drl.errors import ConfigError
from lit_drl.functional.arrays import Array, beside, library_of
from lit_drl.functional.continuous import pink_noise
from lit_drl.functional.draws import draws_of
from lit_drl.functional.schedules import Schedule
from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.description import Spaces

DRAWS_AT_ONCE = 2**22
PINK_STEPS = 1000  # the most steps over which pink noise is correlated


def require_discrete_actions(algorithm: str, env: str, spaces: Spaces) -> int:
    """The number of actions."""
    if spaces.action.kind != "discrete":
        raise _unsupported_actions(f"{algorithm} needs Discrete actions", env, spaces.action)
    return spaces.action.sizes[0]


def require_bounded_actions(algorithm: str, env: str, spaces: Spaces) -> int:
    """The size of an action."""
    if spaces.action.kind != "continuous" or not all(spaces.action.is_bounded):
        raise _unsupported_actions(
            f"{algorithm} needs Box actions with finite bounds", env, spaces.action
        )
    return len(spaces.action.low)


def _unsupported_actions(need: str, env: str, actions: ActionLayout) -> ConfigError:
    kind, others = actions.kind if all(actions.is_bounded) else "unbounded", ""
    if kind == "discrete":
        others = "DQN, C51, QRDQN or Rainbow, or "
    elif kind == "continuous":
        others = "SAC, TD3, TQC or XQC, or "
    bounding = " Or give its action space, or its single_action_space, finite bounds."
    return ConfigError(
        f"{need}, but {env} has {kind} ones. Use {others}REINFORCE, A2C, NPG, TRPO or PPO."
        + bounding * (kind == "unbounded" and "finite" in need)
    )


def random_action(
    count: int, actions: int, action_mask: Tensor | None, rng: np.random.Generator
) -> Array:
    """Uniform over the allowed actions."""
    draws = draws_of(rng).random((count, actions))
    return (draws if action_mask is None else draws + beside(draws, action_mask)).argmax(1)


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
            return torch.as_tensor(random_action(count, self.actions, action_mask, rng))
        chosen, explores = greedy(), draws_of(rng).random(count) < rate
        if isinstance(explores, np.ndarray) and not explores.any():  # asking a device is a wait
            return chosen
        random = random_action(count, self.actions, action_mask, rng)
        return torch.as_tensor(library_of(random).where(explores, random, beside(random, chosen)))


class ActionNoise:
    """White or pink standard normal noise for each step of a rollout, of shape [envs, actions]."""

    def __init__(self, shape: tuple[int, int], is_pink: bool) -> None:
        self.shape, self.is_pink = shape, is_pink
        self._upcoming = torch.zeros(0, *shape)

    def draw(self, rng: np.random.Generator, device: torch.device) -> Tensor:
        if not self.is_pink:
            return torch.as_tensor(draws_of(rng).standard_normal(self.shape, np.float32)).to(device)
        if not len(self._upcoming):
            self._upcoming = torch.from_numpy(pink_noise(PINK_STEPS, self.shape, rng))
        upcoming = self._upcoming.to(device)
        now, self._upcoming = upcoming[0], upcoming[1:]
        return now

    def state_dict(self) -> dict[str, Any]:
        return {"ahead": self._upcoming.to("cpu", copy=True)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._upcoming = state["ahead"]


def normal_draws(
    count: int, shape: tuple[int, ...], rng: np.random.Generator, device: torch.device
) -> Iterator[Tensor]:
    def draw(block: tuple[int, ...]) -> Array:
        return draws_of(rng).standard_normal(block, np.float32)

    return _in_blocks(draw, count, shape, device)


def dropout_masks(
    count: int, shape: tuple[int, ...], rate: float, rng: np.random.Generator, device: torch.device
) -> Iterator[Tensor]:
    """Each entry is False with probability `rate`, independently of the others."""

    def draw(block: tuple[int, ...]) -> np.ndarray:
        # Drops a Poisson number of random units: one draw per dropped unit, not one per unit.
        mask = np.ones(math.prod(block), dtype=bool)
        mask[rng.integers(len(mask), size=rng.poisson(-len(mask) * math.log1p(-rate)))] = False
        return mask.reshape(block)

    return _in_blocks(draw, count, shape, device)


def _in_blocks(
    draw: Callable[..., Array], count: int, shape: tuple[int, ...], device: torch.device
) -> Iterator[Tensor]:
    """`count` tensors, drawn together so that a GPU gets them in few transfers."""
    at_once = max(1, DRAWS_AT_ONCE // max(1, math.prod(shape)))
    for start in range(0, count, at_once):
        yield from torch.as_tensor(draw((min(at_once, count - start), *shape))).to(device)
