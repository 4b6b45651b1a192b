"""Batched simulators as Isaac Lab, mjlab, ManiSkill and rsl_rl write them."""

import inspect
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector import AutoresetMode, VectorEnv
from torch import Tensor
from torchrl.envs import EnvBase

from lit_drl.envs.checks import step_checks
from lit_drl.envs.checks.step_checks import SUCCESS
from lit_drl.envs.tensors.base import Info, Outcome, TensorEnv
from lit_drl.envs.tensors.isolation import plain_torch
from lit_drl.envs.tensors.reader import one_for_each
from lit_drl.envs.tensors.specs import as_arrays
from lit_drl.errors import ConfigError, TrainingError
from lit_drl.spaces.description import MASK_KEY
from lit_drl.spaces.nesting import leaves, nested
from lit_drl.spaces.parts import brief


def looks_batched(env: Any) -> bool:
    """It has the attributes of a simulator. Only a reset shows whether it gives tensors."""
    if isinstance(env, type | EnvBase) or not hasattr(env, "step"):
        return False
    # Any other vector env has promised to follow Gymnasium's rules, and to take NumPy's arrays.
    if isinstance(env, VectorEnv) and not _resets_in_the_same_step(env):
        return False
    has_actions = any(_find(env, name) is not None for name in _ACTION_ATTRIBUTES)
    return has_actions and all(_find(env, name) is not None for name in ("num_envs", "device"))


def as_tensor_env(env: Any) -> "BatchedSimulator | None":
    """None if it is an env of Gymnasium's kind after all."""
    if not looks_batched(env):
        return None
    with plain_torch(torch.device(_find(env, "device"))):
        if hasattr(type(env), "get_observations") and not hasattr(env, "single_action_space"):
            observation = env.get_observations()
        else:
            observation = env.reset()
    simulator = BatchedSimulator(env)
    observation = observation[0] if isinstance(observation, tuple) else observation
    if (shown := _space_of(observation, simulator.num_envs)) is not None:
        declared = _find(env, "single_observation_space")
        is_declared = isinstance(declared, gym.Space) and not _omits_groups(declared, shown)
        simulator.single_observation_space = declared if is_declared else shown
        return simulator
    if isinstance(env, gym.Env | VectorEnv):
        return None
    raise ConfigError(
        f"{type(env).__name__} has {simulator.num_envs} envs on a device, but its observation is "
        f"{brief(observation)}. Give a tensor with a row for each env, or a dict of those."
    )


class BatchedSimulator(TensorEnv):
    """Its `step` gives Gymnasium's five values, or rsl_rl's four."""

    num_envs: int

    def __init__(self, env: Any) -> None:
        super().__init__(env, _find(env, "device"))
        self.num_envs, self.single_action_space = int(_find(env, "num_envs")), _action_space(env)
        if (limit := _find(env, "max_episode_length")) is not None:
            self.time_limit = int(torch.as_tensor(limit).max())
        self._resetting = _how_to_reset_some(env)
        self._takes_arrays: bool | None = None if isinstance(env, VectorEnv) else False

    def reset(self, seed: int, num_envs: int) -> tuple[Any, Info, Tensor | None]:
        env = self.env
        if hasattr(env, "reset") and _takes_a_seed(env.reset):
            return *step_checks.of_reset(env.reset(seed=seed), ""), None
        if callable(getattr(env, "seed", None)):
            env.seed(seed)
        if hasattr(env, "reset"):
            result = env.reset()
            return result[0] if isinstance(result, tuple) else result, {}, None
        return self._run_into_the_time_limit()

    def _run_into_the_time_limit(self) -> tuple[Any, Info, Tensor]:
        """rsl_rl's VecEnv has no reset. Some end an episode at the limit, and some past it."""
        shape = self.num_envs, *(self.single_action_space.shape or ())
        limit = self.time_limit or 0
        for steps_so_far in (limit - 1, limit):
            if (steps := self.episode_steps()) is not None:
                steps.fill_(steps_so_far)
            outcome = self.step(torch.zeros(shape, device=self.device))
            if outcome.done.all():
                break
        return outcome.observation, outcome.info, outcome.done

    def step(self, action: Any) -> Outcome:
        result = self._call_step(action)
        if isinstance(result, tuple | list) and len(result) == 4:
            observation, reward, done, info = result
            info, done = step_checks.info(info, ""), self._flags("done", done)
            # Some simulators rewrite "time_outs" only in a step that ends an episode.
            timed_out = info.get("time_outs")
            terminated = done if timed_out is None else done & ~self._flags("time_outs", timed_out)
        else:
            observation, reward, terminated, truncated, info = step_checks.of_step(result, "")
            info, terminated = step_checks.info(info, ""), self._flags("terminated", terminated)
            done = terminated | self._flags("truncated", truncated)
        if self._resetting is not None:
            return self._with_resets(observation, info, reward, terminated, done)
        final = info.get("final_obs", info.get("final_observation"))
        if isinstance(final, list) or getattr(final, "dtype", None) == np.dtype(object):
            final = _as_a_batch(final, observation)
        final_info = {key: value for key, value in info.items() if key != MASK_KEY}
        if isinstance(info.get("final_info"), Mapping):
            final_info |= info["final_info"]
        return Outcome(observation, info, reward, terminated, done, final, _flat(final_info))

    def episode_steps(self) -> Tensor | None:
        steps = _find(self.env, "episode_length_buf")
        return steps if isinstance(steps, Tensor) and self.time_limit else None

    def _call_step(self, action: Any) -> Any:
        """A Gymnasium vector env may give tensors, and yet need NumPy's arrays as its actions."""
        if self._takes_arrays is None:
            try:
                self._takes_arrays = False
                return self.env.step(action)
            except (TypeError, AttributeError):
                self._takes_arrays = True
        return self.env.step(as_arrays(action) if self._takes_arrays else action)

    def _with_resets(
        self, observation: Any, info: Info, reward: Any, terminated: Tensor, done: Tensor
    ) -> Outcome:
        """For a simulator that leaves them to us. To find the envs to reset is a wait."""
        final, final_info = observation, _flat(info)
        if len(ended := done.nonzero()[:, 0]):
            final, final_info, reward = map(_cloned, (final, final_info, reward))
            by_index = self._resetting == "env_ids"
            arguments = {"env_ids": ended} if by_index else {"options": {"env_idx": ended}}
            observation, info = step_checks.of_reset(self.env.reset(**arguments), "")
        return Outcome(observation, info, reward, terminated, done, final, final_info)

    def _flags(self, name: str, value: Any) -> Tensor:
        return one_for_each(name, value, self.num_envs, self.device, torch.bool)


_ACTION_ATTRIBUTES = ("single_action_space", "num_actions")


def _find(env: Any, name: str) -> Any:
    """Gymnasium's wrappers do not pass attributes on."""
    if isinstance(env, gym.Wrapper):
        return env.get_wrapper_attr(name) if env.has_wrapper_attr(name) else None
    return getattr(env, name, getattr(getattr(env, "unwrapped", None), name, None))


def _resets_in_the_same_step(vector: VectorEnv) -> bool:
    mode = vector.metadata.get("autoreset_mode")
    return mode in (AutoresetMode.SAME_STEP, AutoresetMode.SAME_STEP.value) or _is_maniskill(vector)


def _is_maniskill(env: Any) -> bool:
    classes = type(getattr(env, "unwrapped", env)).__mro__
    return any(each.__module__.startswith("mani_skill.") for each in classes)


def _how_to_reset_some(env: Any) -> str | None:
    """The name under which `reset` takes the envs to reset. None if `step` resets them itself."""
    if getattr(_find(env, "cfg"), "auto_reset", True) is False:
        return "env_ids"
    resets_itself = _find(env, "auto_reset")
    return "env_idx" if _is_maniskill(env) and not resets_itself else None


def _takes_a_seed(reset: Any) -> bool:
    parameters = inspect.signature(reset).parameters.values()
    return any(each.name == "seed" or each.kind == each.VAR_KEYWORD for each in parameters)


def _flat(info: Info) -> Info:
    """With the entries of Isaac Lab's "log", and ManiSkill's "success" under our name for it."""
    log = info.get("log")
    success = {SUCCESS: info["success"]} if "success" in info else {}
    return {**(log if isinstance(log, Mapping) else {}), **success, **info}


def _as_a_batch(finals: Any, observation: Any) -> Any:
    """Gymnasium's vector envs give each env's final observation apart, or else None."""
    batch = leaves(_cloned(observation))
    for env, final in enumerate(finals):
        for path, values in () if final is None else leaves(final).items():
            batch[path][env] = torch.as_tensor(values)
    return nested(batch)


def _cloned(value: Any) -> Any:
    if hasattr(value, "items"):
        return {key: _cloned(inner) for key, inner in value.items()}
    return value.clone() if isinstance(value, Tensor) else value


def _omits_groups(declared: gym.Space, shown: gym.Space) -> bool:
    return isinstance(declared, gym.spaces.Box) and isinstance(shown, gym.spaces.Dict)


def _action_space(env: Any) -> gym.Space:
    space = _find(env, "single_action_space")
    if isinstance(space, gym.Space):
        return space
    shape = (int(env.num_actions),) if space is None else getattr(space, "shape", None)
    if shape is None:
        raise TrainingError(f"single_action_space is {space!r}. Use one from gymnasium.spaces.")
    low, high = (getattr(space, *each) for each in (("low", -np.inf), ("high", np.inf)))
    return gym.spaces.Box(np.full(shape, low, np.float32), np.full(shape, high, np.float32))


def _space_of(batch: Any, num_envs: int) -> gym.Space | None:
    """One env's space, from a batch of observations. None unless that is made of tensors."""
    if hasattr(batch, "items"):
        spaces: Any = {key: _space_of(inner, num_envs) for key, inner in batch.items()}
        is_whole = spaces and all(space is not None for space in spaces.values())
        return gym.spaces.Dict(spaces) if is_whole else None
    if not isinstance(batch, Tensor) or batch.shape[:1] != (num_envs,):
        return None
    if batch.dtype == torch.uint8:
        return gym.spaces.Box(0, 255, tuple(batch.shape[1:]), np.uint8)
    return gym.spaces.Box(-np.inf, np.inf, tuple(batch.shape[1:]))
