"""Each env's share of what a vector env gives: its observation, its info and its mask."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.vector import SyncVectorEnv

from lit_drl.envs import attributes
from lit_drl.envs.backends.checked_env import LATE_MASK, MASK_METHOD, encoded_mask
from lit_drl.envs.layers import holder_of, inner_envs_have
from lit_drl.errors import TrainingError
from lit_drl.spaces.description import MASK_KEY, Spaces

Info = Mapping[str, Any]


def row(batch: Any, env: int) -> Any:
    """Of a batch that may be nested."""
    if isinstance(batch, Mapping):
        return {key: row(inner, env) for key, inner in batch.items()}
    if isinstance(batch, tuple):
        return tuple(row(inner, env) for inner in batch)
    return batch[env]


def own_info(info: Info, keys: Sequence[str], env: int) -> Info:
    return {key: info[key][env] for key in keys if _has(info, key, env)}


def info_of_step(info: Info, keys: Sequence[str], env: int) -> Info:
    """In same-step mode, `info` itself may be of the reset that followed the step."""
    if not _has(info, "final_info", env):
        return own_info(info, keys, env)
    final = info["final_info"]
    return own_info(final, keys, env) if isinstance(final, Mapping) else final[env] or {}


class VectorMasks:
    def __init__(self, vector: Any, spaces: Spaces) -> None:
        self.vector, self.spaces = vector, spaces
        self._has_method = holder_of(vector, MASK_METHOD) is not None
        self._envs_have_method = inner_envs_have(vector, MASK_METHOD)

    def read(self, observation: Any, info: Info, is_over: np.ndarray) -> np.ndarray | None:
        if not self.spaces.has_action_mask:
            if MASK_KEY in info:
                raise TrainingError(LATE_MASK)
            return None
        given = self._given(observation, info, is_over)
        if len(given) != len(is_over):
            raise TrainingError(f"There are {len(given)} action masks for {len(is_over)} envs.")
        return np.array([self._encoded(mask, env) for env, mask in enumerate(given)])

    def final(self, observation: Any, info: Info, env: int) -> np.ndarray:
        """In same-step mode. An env that was reset since can no longer be asked by its method."""
        last = info_of_step(info, [MASK_KEY], env) if _has(info, "final_info", env) else {}
        observed = observation.get(MASK_KEY) if isinstance(observation, Mapping) else None
        return self._encoded(last.get(MASK_KEY, observed), env)

    def _given(self, observation: Any, info: Info, is_over: np.ndarray) -> Any:
        core, envs = self.vector.unwrapped, range(len(is_over))
        if MASK_KEY in info:
            return [own_info(info, [MASK_KEY], env).get(MASK_KEY) for env in envs]
        if self._has_method:
            return attributes.read(self.vector, MASK_METHOD)()
        if self._envs_have_method and isinstance(core, SyncVectorEnv):
            pairs = zip(core.envs, is_over, strict=True)  # a finished game may have no answer
            return [None if over else attributes.read(env, MASK_METHOD)() for env, over in pairs]
        if self._envs_have_method:
            return core.call(MASK_METHOD)
        is_observed = isinstance(observation, Mapping) and MASK_KEY in observation
        return [row(observation[MASK_KEY], env) if is_observed else None for env in envs]

    def _encoded(self, mask: Any, env: int) -> np.ndarray:
        return encoded_mask(self.spaces.action, mask, f" in env {env}")


def _has(info: Info, key: str, env: int) -> bool:
    """Beside a key that only some envs gave, `_key` marks them."""
    return key in info and (f"_{key}" not in info or info[f"_{key}"][env])
