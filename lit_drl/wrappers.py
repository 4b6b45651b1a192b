"""Wrappers for recipes. Gymnasium's equivalents take functions, which a config cannot hold."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from lit_drl.errors import ConfigError

__all__ = ["HideEntries"]


class HideEntries(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Removes the entries at `indices` from a vector observation, such as its velocities."""

    def __init__(self, env: gym.Env, indices: Sequence[int]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, indices=indices)
        super().__init__(env)
        space = env.observation_space
        if not isinstance(space, gym.spaces.Box) or len(space.shape) != 1:
            raise ConfigError(f"HideEntries needs a Box with one axis, not {space}.")
        try:
            self._visible = np.delete(np.arange(space.shape[0]), indices)
        except IndexError:
            raise ConfigError(
                f"HideEntries cannot hide {indices!r}: the observation has {space.shape[0]} "
                "entries, counted from 0."
            ) from None
        low, high = space.low[self._visible], space.high[self._visible]
        self.observation_space = gym.spaces.Box(low, high, dtype=low.dtype.type)

    def observation(self, observation: Any) -> np.ndarray:
        return np.asarray(observation)[self._visible]
