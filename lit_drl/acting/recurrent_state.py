"""Carrying a module's memory, its recurrent state, from one step of an episode to the next."""

from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from lit_drl.envs.simulator import Simulator
from lit_drl.errors import ConfigError
from lit_drl.functional.arrays import to_tensor
from lit_drl.spaces.description import Spaces


class Remembering(Protocol):
    memory_width: int
    takes_reward: bool
    spaces: Spaces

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
        if simulator.memories is not None:
            blank = np.zeros(agent.memory_width, dtype=np.float32)
            rows = [blank if each is None else each for each in simulator.memories]
            return torch.from_numpy(np.array(rows)).to(agent.device)
        # A new episode has length 0, even one that a resume or a validation started.
        lengths, last_reward = simulator.progress()
        goes_on = lengths > 0
        is_known = isinstance(goes_on, np.ndarray)  # to ask a device would be a wait
        if self.latest is None or (is_known and not goes_on.any()):
            return torch.zeros(len(goes_on), agent.memory_width, device=agent.device)
        memory = self.latest.to(agent.device)
        if agent.takes_reward and last_reward is not None:
            memory = with_reward(memory, torch.as_tensor(last_reward))
        if is_known and goes_on.all():
            return memory
        return memory.where(to_tensor(goes_on[:, None], like=memory), 0)


class Player:
    """Acts in a loop of your own, and keeps the module's memory if it has one."""

    def __init__(self, agent: Remembering, deterministic: bool, name: Any = None) -> None:
        self._agent, self._deterministic, self._name = agent, deterministic, name
        self.memory: Tensor | None = None
        self._was_reset: np.ndarray | None = None

    def act(self, observation: Any, action_mask: Any = None, *, reward: Any = None) -> Any:
        """What `env.step` takes, for one observation or for a vector env's batch.

        `reward` is that of the step before. It is needed only if it is among `memory_inputs`.
        """
        if (
            reward is not None
            and self._was_reset is not None
            and np.size(reward) == len(self._was_reset)
        ):
            reward = np.where(self._was_reset, 0, np.ravel(reward))  # 0 in a new episode
        observation = self._agent.spaces.with_id(observation, self._name)
        action, self.memory = self._agent.act_from(
            self.memory, observation, action_mask, reward, self._deterministic
        )
        self._was_reset = None
        return action

    def reset(self, which: Any = None) -> None:
        """Clear the memory before an episode. For a batch, `which` has a flag for each env."""
        if which is None or self.memory is None:
            self.memory = self._was_reset = None
            return
        flags = np.ravel(which)
        if flags.dtype != bool or len(flags) != len(self.memory):
            raise ConfigError(
                f"reset() takes a True or False for each of the {len(self.memory)} envs, or "
                f"nothing to reset them all, but not {which!r}."
            )
        self._was_reset = flags if self._was_reset is None else flags | self._was_reset
        if flags.all():
            self.reset()
        else:
            self.memory = self.memory.where(torch.tensor(~flags[:, None]).to(self.memory.device), 0)
