"""Carrying a module's memory from one step of an episode to the next."""

from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from lit_drl.envs.simulator import Simulator
from lit_drl.errors import ConfigError


class Remembering(Protocol):
    memory_width: int
    takes_reward: bool

    @property
    def device(self) -> Any: ...

    def act_from(
        self, memory: Any, observation: Any, action_mask: Any, reward: Any, deterministic: bool
    ) -> tuple[Any, Tensor | None]: ...


def with_reward(memory: Tensor, reward: Tensor) -> Tensor:
    """The previous reward is a memory's last column."""
    return torch.cat([memory[..., :-1], reward.to(memory)[..., None]], -1)


class RecurrentState:
    """The memory of each env of a simulator. Set `latest` to what each step gives."""

    def __init__(self) -> None:
        self.latest: Tensor | None = None

    def before_step(self, agent: Remembering, simulator: Simulator) -> Tensor:
        # However an episode came to start, after a resume or a validation too, its length is 0.
        goes_on = simulator.lengths > 0
        if self.latest is None or not goes_on.any():
            return torch.zeros(len(goes_on), agent.memory_width, device=agent.device)
        memory = self.latest.to(agent.device)
        if agent.takes_reward and simulator.last_reward is not None:
            memory = with_reward(memory, torch.from_numpy(simulator.last_reward))
        if goes_on.all():
            return memory
        return memory.where(torch.from_numpy(goes_on[:, None]).to(agent.device), 0)


class Player:
    """Acts in a loop of your own, and keeps the module's memory if it has one."""

    def __init__(self, agent: Remembering, deterministic: bool) -> None:
        self._agent, self._deterministic = agent, deterministic
        self.memory: Tensor | None = None
        self._is_fresh: np.ndarray | None = None

    def act(self, observation: Any, action_mask: Any = None, *, reward: Any = None) -> Any:
        """What `env.step` takes, for one observation or for a vector env's batch.

        `reward` is that of the step before. It is needed only if it is among `memory_inputs`.
        """
        if (
            reward is not None
            and self._is_fresh is not None
            and np.size(reward) == len(self._is_fresh)
        ):
            reward = np.where(self._is_fresh, 0, np.ravel(reward))  # of the episode before
        action, self.memory = self._agent.act_from(
            self.memory, observation, action_mask, reward, self._deterministic
        )
        self._is_fresh = None
        return action

    def reset(self, which: Any = None) -> None:
        """Forget, before an episode's first step. For a batch, `which` has a flag for each env."""
        if which is None or self.memory is None:
            self.memory = self._is_fresh = None
            return
        flags = np.ravel(which)
        if flags.dtype != bool or len(flags) != len(self.memory):
            raise ConfigError(
                f"reset() takes a True or False for each of the {len(self.memory)} envs, or "
                f"nothing to reset them all, but not {which!r}."
            )
        self._is_fresh = flags if self._is_fresh is None else flags | self._is_fresh
        if flags.all():
            self.reset()
        else:
            self.memory = self.memory.where(torch.tensor(~flags[:, None]).to(self.memory.device), 0)
