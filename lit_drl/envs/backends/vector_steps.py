"""Splits what a vector env returns into each env's observation, info and action mask."""

from collections.abc import Container, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium.vector import SyncVectorEnv

from lit_drl.envs import attributes
from lit_drl.envs.backends.checked_env import LATE_MASK, MASK_METHOD, encoded_mask
from lit_drl.envs.checks.step_checks import SUCCESS, Report
from lit_drl.envs.info_keys import InfoKeys, InfoTotals
from lit_drl.envs.layers import holder_of, inner_envs_have
from lit_drl.errors import TrainingError
from lit_drl.spaces.description import MASK_KEY, Spaces
from lit_drl.spaces.masks import mask_of_env
from lit_drl.spaces.paths import KeyPath

Info = Mapping[str, Any]


def row(batch: Any, env: int, sets: Container[KeyPath] = (), path: KeyPath = ()) -> Any:
    """One env's row of a batch, which may be nested. At `sets`, a tuple has each env's set."""
    if isinstance(batch, Mapping):
        return {key: row(inner, env, sets, (*path, key)) for key, inner in batch.items()}
    if isinstance(batch, tuple) and path not in sets:
        return tuple(row(inner, env, sets, (*path, at)) for at, inner in enumerate(batch))
    return batch[env]


def own_info(info: Info, keys: Sequence[str], env: int) -> Info:
    return {key: _entry(info, key, env) for key in keys if _has(info, key, env)}


def info_of_step(info: Info, keys: Sequence[str], env: int) -> Info:
    """In same-step mode, `info` itself may be of the reset that followed the step."""
    if not _has(info, "final_info", env):
        return own_info(info, keys, env)
    final = info["final_info"]
    return own_info(final, keys, env) if isinstance(final, Mapping) else final[env] or {}


def whole_info_of_step(info: Info, env: int) -> Info:
    """Every key that the env gave, in nested dicts too."""
    final = info["final_info"] if _has(info, "final_info", env) else info
    if not isinstance(final, Mapping):
        return final[env] or {}
    own = {}
    for key, values in final.items():
        is_marker = str(key).startswith("_") and key[1:] in final
        if not is_marker and key not in ("final_obs", "final_info") and _has(final, key, env):
            if isinstance(values, Mapping):
                own[key] = whole_info_of_step(values, env)
            else:
                with suppress(TypeError, IndexError):  # not a value for each env
                    own[key] = values[env]
    return own


class VectorInfoTotals:
    """The InfoTotals of a vector env's envs, which may reset themselves."""

    def __init__(self, info_keys: InfoKeys, num_envs: int) -> None:
        self.of_env = [InfoTotals(info_keys, env) for env in range(num_envs)]
        self._keys = (SUCCESS, *info_keys)
        self._info: Info = {}
        self._ended = np.zeros(num_envs, dtype=bool)

    def clear(self, which: np.ndarray) -> None:
        for env in which.nonzero()[0]:
            self.of_env[env].clear()
        self._ended = self._ended & ~which

    def add(self, info: Info, ended: np.ndarray, idle: np.ndarray | None = None) -> None:
        """An ended episode's totals stay until the next step, to be reported."""
        self._info = info
        if keys := self.of_env[0].keys:
            self.clear(self._ended)
            self._ended = ended
            for env, totals in enumerate(self.of_env):
                if idle is None or not idle[env]:
                    totals.add(info_of_step(info, keys, env))

    def reports(self, which: np.ndarray) -> list[Report]:
        return [
            self.of_env[env].report(info_of_step(self._info, self._keys, env))
            for env in which.nonzero()[0].tolist()
        ]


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
        """The final mask in same-step mode, where `action_masks()` is of the next episode."""
        last = info_of_step(info, [MASK_KEY], env) if _has(info, "final_info", env) else {}
        observed = observation.get(MASK_KEY) if isinstance(observation, Mapping) else None
        return self._encoded(last.get(MASK_KEY, observed), env)

    def _given(self, observation: Any, info: Info, is_over: np.ndarray) -> Any:
        core, envs = self.vector.unwrapped, range(len(is_over))
        if isinstance(masks := info.get(MASK_KEY), tuple) and self._is_by_part(masks):
            return [mask_of_env(masks, env) for env in envs]
        if MASK_KEY in info:
            return [own_info(info, [MASK_KEY], env).get(MASK_KEY) for env in envs]
        if self._has_method:
            masks = attributes.read(self.vector, MASK_METHOD)()
            return [mask_of_env(masks, env) for env in envs] if self._is_by_part(masks) else masks
        if self._envs_have_method and isinstance(core, SyncVectorEnv):
            pairs = zip(core.envs, is_over, strict=True)  # a finished game may have no mask
            return [None if over else attributes.read(env, MASK_METHOD)() for env, over in pairs]
        if self._envs_have_method:
            return core.call(MASK_METHOD)
        is_observed = isinstance(observation, Mapping) and MASK_KEY in observation
        return [row(observation[MASK_KEY], env) if is_observed else None for env in envs]

    def _is_by_part(self, masks: Any) -> bool:
        return self.spaces.action.is_nested and self.spaces.action.has_masks_by_part(masks)

    def _encoded(self, mask: Any, env: int) -> np.ndarray:
        return encoded_mask(self.spaces.action, mask, f" in env {env}")


def _entry(info: Info, key: str, env: int) -> Any:
    is_nested_mask = key == MASK_KEY and isinstance(info[key], Mapping)
    return mask_of_env(info[key], env) if is_nested_mask else info[key][env]


def _has(info: Info, key: str, env: int) -> bool:
    """If only some envs gave a key, `_key` marks which."""
    return key in info and (f"_{key}" not in info or info[f"_{key}"][env])
