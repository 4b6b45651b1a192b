"""Any Gymnasium env, behind Gymnasium's vector envs."""

import os
import sys
import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array

from lit_drl.envs.simulator import Simulator, Step
from lit_drl.envs.source import EnvSource
from lit_drl.errors import TrainingError
from lit_drl.spaces.actions import ActionLayout


class Member(gym.Wrapper):
    """One env of the vector. It says which one failed, and can replay an episode on its own."""

    def __init__(self, env: gym.Env, index: int, actions: ActionLayout) -> None:
        super().__init__(env)
        self.index, self.actions = index, actions

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        try:
            observation, info = self.env.reset(seed=seed)
        except Exception as error:
            raise self._failure("reset", error) from error
        return observation, self._mask_only(info)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        try:
            observation, reward, terminated, truncated, info = self.env.step(action)
        except Exception as error:
            raise self._failure("step", error) from error
        return observation, reward, terminated, truncated, self._mask_only(info)

    def replay(self, seeds: list[int], actions: list[np.ndarray]) -> tuple[Any, dict[str, Any]]:
        observation, info = self.reset(seed=seeds[self.index])
        for action in actions[self.index]:
            observation, _, _, _, info = self.step(action)
        return observation, info

    def _mask_only(self, info: dict[str, Any]) -> dict[str, Any]:
        # The vector env would spend longer merging the rest of `info` than a small env stepping.
        mask = info.get("action_mask")
        return {} if mask is None else {"action_mask": self.actions.encode_mask(mask)}

    def _failure(self, method: str, error: Exception) -> TrainingError:
        kind = type(error).__name__
        return TrainingError(f"{method}() raised {kind} in env {self.index}: {error}")


class InProcessVectorEnv(SyncVectorEnv):
    """Gymnasium's, with a shorter `step` for the common case of one array an observation."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._is_common_case = isinstance(self.single_observation_space, gym.spaces.Box)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        if not self._is_common_case:
            return super().step(actions)
        steps = [env.step(actions[index]) for index, env in enumerate(self.envs)]
        self._env_obs[:], rewards, terminated, truncated, own_infos = zip(*steps, strict=True)
        infos: dict[str, Any] = {}
        for index, info in enumerate(own_infos):
            if info:
                infos = self._add_info(infos, info, index)
        flags = np.fromiter(terminated, bool), np.fromiter(truncated, bool)
        return self._stacked_observations(), np.fromiter(rewards, float), *flags, infos

    def _stacked_observations(self) -> np.ndarray:
        expected = self._observations
        observations: list[Any] = self._env_obs
        with suppress(ValueError):  # shapes that differ, which the loop below names
            stacked = np.array(observations, expected.dtype)
            if stacked.shape == expected.shape:
                return stacked
        for index, observation in enumerate(observations):
            if np.shape(observation) != expected.shape[1:]:
                raise TrainingError(
                    f"The observation has shape {np.shape(observation)} in env {index}, not "
                    f"{expected.shape[1:]}."
                )
        raise TrainingError(f"The observations cannot be read as {expected.dtype}.")


def _make_member(source: EnvSource, index: int, actions: ActionLayout, parent: int) -> Member:
    if os.getpid() != parent and hasattr(os, "setpgrp"):
        os.setpgrp()  # Ctrl-C must not reach a worker: the iteration still has to finish
    return Member(source.make(), index, actions)


class GymnasiumSimulator(Simulator):
    """Seeds every episode, so that the history to replay is one episode at most."""

    def _make_envs(self) -> None:
        makers: list[Any] = [
            partial(_make_member, self.source, index, self.spaces.action, os.getpid())
            for index in range(self.num_envs)
        ]
        vector_env: Any = InProcessVectorEnv
        if self.source.subprocesses:
            # A fork has the user's env registered, and need not import torch again.
            vector_env = partial(
                AsyncVectorEnv, context="fork" if sys.platform == "linux" else None
            )
        self.envs: Any = vector_env(makers, copy=False, autoreset_mode=AutoresetMode.DISABLED)
        spec = self.envs.get_attr("spec")[0]
        self.time_limit = spec.max_episode_steps if spec else None

    def _close_envs(self) -> None:
        try:
            with warnings.catch_warnings(action="ignore"):
                self.envs.close(**({"timeout": 5} if self.source.subprocesses else {}))
        except (EOFError, ConnectionError, AttributeError):
            # A worker has died, and Gymnasium gave up on the others.
            for process in getattr(self.envs, "processes", ()):
                with suppress(OSError):
                    process.terminate()
            self.envs.closed = True

    def _reset(self, which: np.ndarray) -> None:
        observation, info = self.envs.reset(
            seed=self._seeds.tolist(), options={"reset_mask": which}
        )
        fresh = self.spaces.observation.encode(observation)
        mask = self._masks(info)
        if not which.all():
            fresh[~which] = self.observation[~which]
            if mask is not None and self.action_mask is not None:
                mask[~which] = self.action_mask[~which]
        self.observation, self.action_mask = fresh, mask

    def _step(self, action: np.ndarray) -> Step:
        observation, score, terminated, truncated, info = self.envs.step(action)
        self.observation = self.spaces.observation.encode(observation)
        self.action_mask = self._masks(info)
        done = terminated | truncated
        reward = score.astype(np.float32)
        return Step(self.observation, self.action_mask, score, reward, terminated, done, done)

    def _to_reseed(self, restarted: np.ndarray) -> np.ndarray:
        return restarted

    def _replay(self, actions: np.ndarray) -> None:
        self.envs.reset(seed=self._seeds.tolist())
        own_actions = [
            actions[len(actions) - steps :, index] if steps else ()
            for index, steps in enumerate(self._steps_since_seed)
        ]
        observations, infos = zip(
            *self.envs.call("replay", self._seeds.tolist(), own_actions), strict=True
        )
        space = self.envs.single_observation_space
        empty: Any = create_empty_array(space, self.num_envs)
        batch = concatenate(space, observations, empty)
        self.observation = self.spaces.observation.encode(batch)
        if self.spaces.has_action_mask:
            anything = np.ones(sum(self.spaces.action.sizes), dtype=bool)
            self.action_mask = np.array([info.get("action_mask", anything) for info in infos])

    def _masks(self, info: dict[str, Any]) -> np.ndarray | None:
        """An env that gives no mask this time allows everything."""
        if "action_mask" in info:
            if not self.spaces.has_action_mask:
                raise TrainingError("An env that gives an action_mask must give one at reset too.")
            return info["action_mask"] | ~info["_action_mask"][:, None]
        if self.spaces.has_action_mask:
            return np.ones((self.num_envs, sum(self.spaces.action.sizes)), dtype=bool)
        return None
