"""One greedy episode, with its frames."""

import copy
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from torch import Tensor

from lit_drl.acting.agent import encode_memory
from lit_drl.algorithms import Algorithm
from lit_drl.envs.backends.atari import AtariOptions
from lit_drl.envs.backends.checked_env import CheckedEnv
from lit_drl.envs.open_env import OpenEnv
from lit_drl.envs.source import EnvSource
from lit_drl.envs.tensors.base import TensorEnv
from lit_drl.errors import ConfigError
from lit_drl.evaluation.episodes import STEPS_WITHOUT_A_TIME_LIMIT
from lit_drl.extras import missing_extra
from lit_drl.spaces.nesting import leaves


@dataclass(frozen=True)
class Step:
    frame: np.ndarray
    observation: Any
    action: Any
    score: float
    reward: float  # as in training, so clipped for Atari
    action_mask: Any = None
    memory: Tensor | None = None  # the recurrent state before this step


class AtariWithScreen(gym.Env):
    """ALE's vector env cannot render, so a second one in full colour takes the same actions."""

    def __init__(self, options: AtariOptions) -> None:
        self.game = options.make(1)
        self.screen = options.make(1, grayscale=False, img_height=210, img_width=160, stack_num=1)
        self.observation_space = self.game.single_observation_space
        self.action_space = self.game.single_action_space
        self.metadata = {"render_fps": 120 // options.frame_skip}  # twice the console's pace
        self.action_names = [action.name for action in self.game.ale.get_action_set()]

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self._frame = self.screen.reset(seed=seed)[0][0, 0]
        return self.game.reset(seed=seed)[0][0], {}

    def step(self, action: int) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        self._frame = self.screen.step(np.array([action]))[0][0, 0]
        observation, score, terminated, truncated, _ = self.game.step(np.array([action]))
        return observation[0], score[0], terminated[0], truncated[0], {}

    def render(self) -> Any:
        return self._frame.repeat(2, 0).repeat(2, 1)


class RenderedEnv:
    """An env that renders, and the model that plays in it."""

    def __init__(self, model: Algorithm) -> None:
        source = model.source
        self.model, self.atari = model, AtariOptions.of(source)
        if self.atari:
            open_env = OpenEnv(EnvSource(partial(AtariWithScreen, self.atari)), seed=0)
        elif source.is_instance or model.spaces.is_batched:
            open_env = OpenEnv(source, seed=0)
        else:
            open_env = OpenEnv(source, seed=0, render_mode="rgb_array")
        if isinstance(open_env.env, VectorEnv | TensorEnv):
            open_env.close()
            raise ConfigError(
                f"{source.name} is a vector env, and an episode is played in a single one. Give "
                "that with lit_drl.load(path, env=...)."
            )
        self.env, self._checked_env = open_env.env, CheckedEnv(open_env, model.spaces)
        self.fps = self.env.metadata.get("render_fps", 30)
        self.action_names: list[str] | None = getattr(self.env, "action_names", None)

    def steps(self, seed: int, max_steps: int | None) -> Iterator[Step]:
        checked_env = self._checked_env
        limit = self.atari.max_episode_steps if self.atari else checked_env.time_limit()
        with closing(checked_env.open_env):
            observation, player, reward = checked_env.reset(seed), self.model.player(), 0.0
            for _ in range(
                max_steps or self.model.eval_max_steps or limit or STEPS_WITHOUT_A_TIME_LIMIT
            ):
                frame, seen = self._render(), copy.deepcopy(observation)
                mask, memory = checked_env.action_mask, None
                if self.model.memory_width:
                    memory = encode_memory(self.model, player.memory, reward, 1)
                action = player.act(seen, mask, reward=reward)
                observation, score, terminated, truncated = checked_env.step(self._decoded(action))
                reward = np.clip(score, -1, 1) if self.atari and self.atari.clip_rewards else score
                yield Step(frame, seen, action, float(score), float(reward), mask, memory)
                if terminated or truncated:
                    return

    def _decoded(self, action: Any) -> Any:
        layout = self.model.spaces.action
        if not layout.is_nested:
            return action
        return layout.pack({path: np.asarray(x)[None] for path, x in leaves(action).items()})[0]

    def _render(self) -> np.ndarray:
        try:
            frame = self.env.render()
        except gym.error.DependencyNotInstalled:
            raise missing_extra("Drawing this env", "video") from None
        except NotImplementedError:
            frame = None
        if np.ndim(frame) != 3:
            raise ConfigError(
                f"{self.model.source.name} draws nothing with render_mode='rgb_array'."
            )
        return np.array(frame, dtype=np.uint8)
