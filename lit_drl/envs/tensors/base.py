"""One interface for the conventions in which batched simulators are written."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import torch
from torch import Tensor

Info = Mapping[str, Any]


class Outcome(NamedTuple):
    """A step of every env. Those whose episode ended have been reset.

    Its tensors may be the simulator's own buffers, which the next step rewrites.
    """

    observation: Any
    info: Info
    reward: Any
    terminated: Tensor
    done: Tensor
    # From before the resets. Only the rows of `done` mean anything.
    final_observation: Any  # None if the simulator does not give it
    final_info: Info


class TensorEnv(ABC):
    """`env` is the user's own object."""

    single_observation_space: gym.Space
    single_action_space: gym.Space
    num_envs: int | None  # None if it takes a batch of any size
    time_limit: int | None = None
    has_warned = False  # that it gives no final observations

    def __init__(self, env: Any, device: Any) -> None:
        # A tensor's device has the index that "cuda" alone leaves open.
        self.env, self.device = env, torch.empty(0, device=device or "cpu").device

    @abstractmethod
    def reset(self, seed: int, num_envs: int) -> tuple[Any, Info, Tensor | None]:
        """The observations, the info, and which envs began a new episode. None means all."""

    @abstractmethod
    def step(self, action: Any) -> Outcome: ...

    def episode_steps(self) -> Tensor | None:
        """The simulator's own count of the steps in each episode, if it lets others write to it."""
        return None

    @property
    def unwrapped(self) -> Any:
        return getattr(self.env, "unwrapped", self.env)

    def close(self) -> None:
        if hasattr(self.env, "close"):
            self.env.close()
