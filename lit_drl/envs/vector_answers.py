"""Each env's share of what a vector env gives: its observation, its info and its mask."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.vector import SyncVectorEnv

from lit_drl.envs import attributes
from lit_drl.envs.layers import holder_of
from lit_drl.envs.member import LATE_MASK, MASK_METHOD, encoded_mask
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


def masks(
    vector: Any, spaces: Spaces, observation: Any, info: Info, is_over: np.ndarray
) -> np.ndarray | None:
    if not spaces.has_action_mask:
        if MASK_KEY in info:
            raise TrainingError(LATE_MASK)
        return None
    envs = range(vector.num_envs)
    if spaces.mask_source == "method":
        given = _ask_for_masks(vector, is_over)
    elif spaces.mask_source == "observation":
        given = [row(observation[MASK_KEY], env) for env in envs]
    else:
        given = [own_info(info, [MASK_KEY], env).get(MASK_KEY) for env in envs]
    if len(given) != len(envs):
        raise TrainingError(f"There are {len(given)} action masks for {len(envs)} envs.")
    return np.array([encoded_mask(spaces.action, given[env], f" in env {env}") for env in envs])


def final_mask(spaces: Spaces, final_observation: Any, info: Info, env: int) -> np.ndarray:
    """In same-step mode. An env that was reset since can no longer be asked by its method."""
    holder = final_observation
    if spaces.mask_source != "observation":
        holder = info_of_step(info, [MASK_KEY], env) if _has(info, "final_info", env) else {}
    return encoded_mask(spaces.action, holder.get(MASK_KEY), f" in env {env}")


def _ask_for_masks(vector: Any, is_over: np.ndarray) -> Any:
    core = vector.unwrapped
    if holder_of(vector, MASK_METHOD) is not None:
        return attributes.read(vector, MASK_METHOD)()
    if isinstance(core, SyncVectorEnv):  # a finished game may not know what is allowed
        pairs = zip(core.envs, is_over, strict=True)
        return [None if over else attributes.read(env, MASK_METHOD)() for env, over in pairs]
    return core.call(MASK_METHOD)


def _has(info: Info, key: str, env: int) -> bool:
    """Beside a key that only some envs gave, `_key` marks them."""
    return key in info and (f"_{key}" not in info or info[f"_{key}"][env])
