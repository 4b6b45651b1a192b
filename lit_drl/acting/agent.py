"""Acting on what an env gives: for a user's own loop, for Lightning, and for exporters."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from lit_drl.acting import tensors
from lit_drl.acting.recurrent_state import Remembering, with_reward
from lit_drl.data.rollouts import RolloutLoader
from lit_drl.envs.source import EnvSource
from lit_drl.errors import ConfigError
from lit_drl.networks.distributions import Distribution
from lit_drl.spaces.description import MASK_KEY, Spaces
from lit_drl.spaces.masks import masks_by_env


@runtime_checkable
class Agent(Remembering, Protocol):
    """What acting and evaluation need of a module."""

    eval_source: EnvSource
    timesteps: int
    has_missed_a_mask: bool

    @property
    def eval_max_steps(self) -> int | None: ...

    @property
    def eval_deterministic(self) -> bool: ...

    def choose_action(
        self, observation: Tensor, action_mask: Tensor | None, rng: np.random.Generator | None
    ) -> Tensor: ...

    def choose_from_memory(
        self,
        observation: Tensor,
        action_mask: Tensor | None,
        rng: np.random.Generator | None,
        memory: Tensor,
    ) -> tuple[Tensor, Tensor]: ...

    def evaluating(self) -> AbstractContextManager[None]: ...

    def open_loader(self) -> RolloutLoader | None: ...

    def load_opponent(self, path: Any) -> Any: ...


def act(agent: Agent, observation: Any, action_mask: Any, rng: np.random.Generator | None) -> Any:
    encoded, mask, is_batch = encode_step(agent, observation, action_mask)
    with agent.evaluating():
        return _decode(agent.spaces, agent.choose_action(encoded, mask, rng), is_batch)


def act_from_memory(
    agent: Agent,
    memory: Any,
    observation: Any,
    action_mask: Any,
    reward: Any,
    rng: np.random.Generator | None,
) -> tuple[Any, Tensor]:
    encoded, mask, is_batch = encode_step(agent, observation, action_mask)
    memory = encode_memory(agent, memory, reward, len(encoded))
    with agent.evaluating():
        action, memory = agent.choose_from_memory(encoded, mask, rng, memory)
    return _decode(agent.spaces, action, is_batch), memory


def greedy_actions(
    agent: Agent, observations: Any, action_mask: Any, memory: Tensor | None, reward: Tensor | None
) -> Any:
    """For batches of tensors in the env's own terms, in a form that an exporter can trace."""
    spaces = agent.spaces.of_actor
    encoded = tensors.to_network(spaces.observation, observations, agent.device)
    if action_mask is None and spaces.mask_is_observed:
        action_mask = spaces.observed_mask(encoded)
    if (action_mask := _mask_for(agent, observations, action_mask)) is not None:
        action_mask = tensors.to_mask(spaces, action_mask, agent.device)
    if spaces is not agent.spaces:
        encoded = tensors.with_blank_parts(agent.spaces, encoded)
    if memory is None:
        return tensors.to_env(spaces.action, agent.choose_action(encoded, action_mask, None))
    count = (encoded[0] if isinstance(encoded, list) else encoded).shape[0]
    memory = encode_memory(agent, memory, reward, count) if agent.memory_width else memory
    action, memory = agent.choose_from_memory(encoded, action_mask, None, memory)
    return tensors.to_env(spaces.action, action), memory


def action_probabilities(
    agent: Agent, policy: Callable[..., Distribution], observation: Any, action_mask: Any
) -> Any:
    """`policy` takes encoded observations and masks."""
    actions = agent.spaces.action
    if actions.kind == "continuous":
        raise ConfigError(
            "action_probabilities needs discrete actions, but these are a Box. To sample "
            "them, call act(observation, deterministic=False)."
        )
    encoded, mask, is_batch = encode_step(agent, observation, action_mask)
    with agent.evaluating():
        logits = policy(encoded, mask).parameters
    logits = (logits if is_batch else logits[0])[..., : sum(actions.sizes)]
    dimensions = (each.softmax(-1) for each in logits.split(list(actions.sizes), -1))
    parts = {}
    for path, part in actions.by_path.items():
        own = [next(dimensions) for _ in part.sizes]
        parts[path] = own[0] if part.kind == "discrete" else own or None
    return actions.nest(parts)


def prediction_inputs(spaces: Spaces, batch: Any) -> tuple[Any, ...]:
    """The observations in a dataloader's batch, and perhaps their action masks."""
    keys = {part.path[0] for part in spaces.of_actor.observation.parts if part.path}
    if isinstance(batch, list | tuple) and 0 not in keys:
        return tuple(batch)  # a TensorDataset's columns
    if isinstance(batch, dict) and "observation" in batch.keys() - keys:
        return batch["observation"], batch.get("action_mask")
    return (batch,)


def encode_step(agent: Agent, observation: Any, mask: Any) -> tuple[Tensor, Tensor | None, bool]:
    """A raw observation and its mask as batches, and whether they were batches already."""
    spaces = agent.spaces
    is_batch = _is_batch(spaces.of_actor, observation)
    if spaces.actor_parts is None:
        encoded = torch.from_numpy(spaces.observation.encode(observation, batched=is_batch))
    else:
        parts = spaces.of_actor.observation.parts
        arrays = [part.encode(part.pick(observation), is_batch) for part in parts]
        encoded = torch.from_numpy(spaces.join_actor_parts(arrays))
    if (mask := _mask_for(agent, observation, mask)) is not None:
        masks = _encode_masks(spaces, mask if is_batch else [mask], len(encoded))
        mask = torch.from_numpy(masks).to(agent.device)
    return encoded.to(agent.device), mask, is_batch


def encode_memory(agent: Agent, memory: Any, reward: Any, count: int) -> Tensor:
    """What an earlier step gave, with the reward since, for a batch of `count`."""
    if memory is None:
        return torch.zeros(count, agent.memory_width, device=agent.device)
    memory = torch.as_tensor(memory).float().to(agent.device)
    if tuple(memory.shape) != (count, agent.memory_width):
        raise ConfigError(
            f"The memory has shape {list(memory.shape)}, but {count} observations need "
            f"[{count}, {agent.memory_width}]. Reset the player before another number of envs."
        )
    if not agent.takes_reward:
        return memory
    rewards = None if reward is None else torch.as_tensor(reward).float().flatten()
    if rewards is None or rewards.shape[0] != count:
        raise ConfigError(
            "This model's memory_inputs have the previous reward. After an episode's first "
            f"step, give reward=... too, one for each observation, and not {reward!r}."
        )
    return with_reward(memory, rewards)


def _decode(spaces: Spaces, action: Tensor, is_batch: bool) -> Any:
    decoded = spaces.action.decode(action.numpy(force=True))
    return spaces.action.for_vector_env(decoded) if is_batch else spaces.action.for_env(decoded[0])


def _mask_for(agent: Agent, observation: Any, given: Any) -> Any:
    if given is not None or not agent.spaces.has_action_mask:
        return given
    if isinstance(observation, Mapping) and MASK_KEY in observation:
        return observation[MASK_KEY]
    if not (tensors.is_traced() or agent.has_missed_a_mask):
        agent.has_missed_a_mask = True
        warnings.warn(
            "This model was trained with action masks, but was asked to act without an "
            "action_mask, so it may choose a forbidden action. Pass action_mask=... too.",
            stacklevel=5,
        )
    return None


def _is_batch(spaces: Spaces, observation: Any) -> bool:
    part = spaces.observation.parts[0]
    with suppress(TypeError, ValueError):  # `encode` names the fault
        return part.is_batch(part.pick(observation))
    return False


def _encode_masks(spaces: Spaces, masks: Any, count: int) -> np.ndarray:
    actions = spaces.action
    if actions.has_masks_by_part(masks):
        masks = masks_by_env(masks, count)
    if len(masks) != count:
        raise ConfigError(f"There are {count} observations, but {len(masks)} action masks.")
    encoded = np.stack([actions.encode_mask(mask) for mask in masks])
    actions.require_a_choice(encoded)
    return encoded
