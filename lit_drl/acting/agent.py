"""The half of a module that acts: for a user's own loop, for Lightning, and for exporters."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import reduce
from operator import getitem
from typing import Any, Self

import lightning as L
import numpy as np
import torch
from torch import Tensor, nn

from lit_drl.acting import onnx_export, tensors
from lit_drl.acting.recurrent_state import Player, with_reward
from lit_drl.data.rollouts import RolloutLoader
from lit_drl.envs.source import EnvSource
from lit_drl.errors import ConfigError
from lit_drl.networks.modes import evaluation_mode
from lit_drl.networks.structure import frozen_copy
from lit_drl.spaces.description import MASK_KEY, Spaces


class Agent(L.LightningModule, ABC):
    """A module that acts."""

    source: EnvSource
    eval_source: EnvSource
    spaces: Spaces
    timesteps: int
    eval_max_steps: int | None
    memory_width = 0  # of the tensor that carries an episode's past
    takes_reward = False  # the previous one is a part of that
    _user_rng: np.random.Generator
    _has_missed_a_mask = False

    @abstractmethod
    def choose_action(
        self, observation: Tensor, action_mask: Tensor | None, rng: np.random.Generator | None
    ) -> Tensor:
        """Actions for a batch of encoded observations: greedy, or exploring with `rng`."""

    def choose_from_memory(
        self,
        observation: Tensor,
        action_mask: Tensor | None,
        rng: np.random.Generator | None,
        memory: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """`choose_action` for a module with memory. It also gives the memory after this step."""
        raise ConfigError(f"This {type(self).__name__} has no memory. Leave that argument out.")

    def act(self, observation: Any, deterministic: bool = True, action_mask: Any = None) -> Any:
        """What `env.step` takes, for an observation as `env.reset` or `env.step` gave it.

        A batch, laid out as a vector env gives it, gets a batch of actions.
        """
        encoded, mask, is_batch = self.encode_step(observation, action_mask)
        with self.evaluating():
            action = self.choose_action(encoded, mask, None if deterministic else self._user_rng)
        return self._decode(action, is_batch)

    def player(self, deterministic: bool = True) -> Player:
        """For a loop of your own. Unlike `act`, it keeps a module's memory between steps."""
        return Player(self, deterministic)

    def act_from(
        self, memory: Any, observation: Any, action_mask: Any, reward: Any, deterministic: bool
    ) -> tuple[Any, Tensor | None]:
        """One step of a player: the action, and the memory after it. None starts an episode."""
        if not self.memory_width:
            return self.act(observation, deterministic, action_mask), None
        encoded, mask, is_batch = self.encode_step(observation, action_mask)
        memory = self.encode_memory(memory, reward, len(encoded))
        rng = None if deterministic else self._user_rng
        with self.evaluating():
            action, memory = self.choose_from_memory(encoded, mask, rng, memory)
        return self._decode(action, is_batch), memory

    def forward(
        self,
        observations: Any,
        action_mask: Tensor | None = None,
        memory: Tensor | None = None,
        reward: Tensor | None = None,
    ) -> Any:
        """Greedy actions for a batch of tensors, both in the env's own terms.

        A Dict or a Tuple is nested as its space is. `action_mask` is [batch, choices]. A module
        with memory takes that too, as [batch, memory_width], and gives (actions, next memory).
        """
        encoded = tensors.to_network(self.spaces.observation, observations, self.device)
        if action_mask is None and self.spaces.mask_is_observed:
            action_mask = self.spaces.observed_mask(encoded)
        if (action_mask := self._mask_for(observations, action_mask)) is not None:
            action_mask = torch.as_tensor(action_mask).to(self.device, torch.bool)
        with evaluation_mode(self):
            if memory is None:
                action = self.choose_action(encoded, action_mask, None)
                return tensors.to_env(self.spaces.action, action)
            count = (encoded[0] if isinstance(encoded, list) else encoded).shape[0]
            memory = self.encode_memory(memory, reward, count) if self.memory_width else memory
            action, memory = self.choose_from_memory(encoded, action_mask, None, memory)
        return tensors.to_env(self.spaces.action, action), memory

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """A batch is the observations, or {"observation": ..., "action_mask": ...}."""
        keys = {part.path[0] for part in self.spaces.observation.parts if part.path}
        if isinstance(batch, list | tuple) and 0 not in keys:
            return self(*batch)  # a TensorDataset's columns: the observations, and perhaps masks
        if isinstance(batch, dict) and "observation" in batch.keys() - keys:
            return self(batch["observation"], batch.get("action_mask"))
        return self(batch)

    def to_onnx(self, file_path: Any = None, input_sample: Any = None, **kwargs: Any) -> Any:
        """Lightning's, but with no `input_sample` it makes one, and frees the batch size."""
        return onnx_export.to_onnx(self, file_path, input_sample, **kwargs)

    def on_cpu(self) -> Self:
        """Itself, or a copy to export: a graph has no device, and not every one can be traced."""
        if self.device.type == "cpu":
            return self
        shared = [value for value in vars(self).values() if not isinstance(value, dict | nn.Module)]
        return frozen_copy(self, shared).cpu()

    def encode(self, observation: Any) -> Tensor:
        """One raw observation, as a batch for the network."""
        encoded = self.spaces.observation.encode(observation, batched=False)
        return torch.from_numpy(encoded).to(self.device)

    def encode_step(self, observation: Any, mask: Any) -> tuple[Tensor, Tensor | None, bool]:
        """A raw observation and its mask as batches, and whether they were batches already."""
        is_batch = self._is_batch(observation)
        encoded = torch.from_numpy(self.spaces.observation.encode(observation, batched=is_batch))
        if (mask := self._mask_for(observation, mask)) is not None:
            masks = self._encode_masks(mask if is_batch else [mask], len(encoded))
            mask = torch.from_numpy(masks).to(self.device)
        return encoded.to(self.device), mask, is_batch

    def encode_memory(self, memory: Any, reward: Any, count: int) -> Tensor:
        """What an earlier step gave, with the reward since, for a batch of `count`."""
        if memory is None:
            return torch.zeros(count, self.memory_width, device=self.device)
        memory = torch.as_tensor(memory).float().to(self.device)
        if tuple(memory.shape) != (count, self.memory_width):
            raise ConfigError(
                f"The memory has shape {list(memory.shape)}, but {count} observations need "
                f"[{count}, {self.memory_width}]. Reset the player before another number of envs."
            )
        if not self.takes_reward:
            return memory
        rewards = None if reward is None else torch.as_tensor(reward).float().flatten()
        if rewards is None or rewards.shape[0] != count:
            raise ConfigError(
                "This model's memory_inputs have the previous reward. After an episode's first "
                f"step, give reward=... too, one for each observation, and not {reward!r}."
            )
        return with_reward(memory, rewards)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """No gradients, and layers such as dropout in their evaluation mode."""
        with evaluation_mode(self), torch.no_grad():
            yield

    def open_loader(self) -> RolloutLoader | None:
        """During a fit, the loader whose envs evaluation may have to borrow."""
        return None

    def _decode(self, action: Tensor, is_batch: bool) -> Any:
        decoded = self.spaces.action.decode(action.numpy(force=True))
        if is_batch:
            return decoded
        return int(decoded[0]) if self.spaces.action.kind == "discrete" else np.asarray(decoded[0])

    def _mask_for(self, observation: Any, given: Any) -> Any:
        if given is not None or not self.spaces.has_action_mask:
            return given
        if isinstance(observation, Mapping) and MASK_KEY in observation:
            return observation[MASK_KEY]
        if not (torch.compiler.is_compiling() or torch.jit.is_tracing() or self._has_missed_a_mask):
            self._has_missed_a_mask = True
            warnings.warn(
                "This model was trained with action masks, but was asked to act without an "
                "action_mask, so it may choose a forbidden action. Pass action_mask=... too.",
                stacklevel=4,
            )
        return None

    def _is_batch(self, observation: Any) -> bool:
        part = self.spaces.observation.parts[0]
        with suppress(KeyError, IndexError, TypeError, ValueError):  # `encode` names the fault
            shape = np.shape(reduce(getitem, part.path, observation))
            return bool(shape) and tuple(shape[1:]) == part.shape
        return False

    def _encode_masks(self, masks: Any, count: int) -> np.ndarray:
        actions = self.spaces.action
        if isinstance(masks, tuple) and len(actions.sizes) > 1:  # a batch for each axis
            masks = list(zip(*masks, strict=True))
        if len(masks) != count:
            raise ConfigError(f"There are {count} observations, but {len(masks)} action masks.")
        encoded = np.stack([actions.encode_mask(mask) for mask in masks])
        actions.require_a_choice(encoded)
        return encoded
