"""Makes, validates and closes one env or vector env."""

from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, VectorEnv

from lit_drl.envs.checks.faults import spaces_mismatch
from lit_drl.envs.checks.reader import ObservationReader
from lit_drl.envs.global_random import GlobalStreams
from lit_drl.envs.instances import Claim
from lit_drl.envs.layers import is_pettingzoo, is_stock_gymnasium_env, normalizer_faults
from lit_drl.envs.source import EnvSource
from lit_drl.envs.tensors.base import TensorEnv
from lit_drl.errors import ConfigError
from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.description import Spaces
from lit_drl.spaces.observations import ObservationLayout


class OpenEnv:
    """A validated env that nothing else is using, with its global random streams."""

    def __init__(self, source: EnvSource, seed: int, **extra_kwargs: Any) -> None:
        self.source, self.streams = source, GlobalStreams(seed)
        self.env: Any = self.streams.run(lambda kwargs: source.make(**kwargs), extra_kwargs)
        try:
            if not is_pettingzoo(self.env):  # which has spaces for each agent
                self.observation_space = self._space("observation_space")
                self.action_space = self._space("action_space")
            if isinstance(self.env.unwrapped, AsyncVectorEnv) and self.env.closed:
                raise ConfigError(
                    f"{source.name} gives a vector env that has been closed. Make a new one on "
                    "each call, or pass an open instance itself as env."
                )
            if faults := normalizer_faults(self.env):
                raise ConfigError(f"{source.name}: {' '.join(faults)}")
            self._claim = Claim(self.env, source.name)
        except BaseException:
            source.close(self.env)
            raise

    def layouts(self) -> tuple[ObservationLayout, ActionLayout]:
        observation = ObservationLayout.of(self.observation_space, self.source.max_set_size)
        return observation, ActionLayout.of(self.action_space)

    def reader(self, layout: ObservationLayout) -> ObservationReader:
        # LunarLander and BipedalWalker leave their bounds, which is harmless.
        checks_bounds = not is_stock_gymnasium_env(self.env)
        return ObservationReader(self.source.name, self.observation_space, layout, checks_bounds)

    def require(self, spaces: Spaces) -> None:
        own = Spaces(*self.layouts(), spaces.has_action_mask)
        if own != spaces:
            raise spaces_mismatch(self.source.name, own, spaces)

    def close(self) -> None:
        self._claim.release()
        self.source.close(self.env)

    def _space(self, name: str) -> gym.Space:
        name = f"single_{name}" if isinstance(self.env, VectorEnv | TensorEnv) else name
        space = getattr(self.env, name, None)
        if not isinstance(space, gym.Space):
            raise ConfigError(
                f"{self.source.name} has {space!r} as its {name}. Set self.{name} to a space from "
                "gymnasium.spaces in __init__."
            )
        return space
