"""Looking through the wrappers around an env."""

import inspect
import sys
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
from gymnasium import wrappers
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorWrapper
from torchrl.envs import EnvBase, TransformedEnv

_OBSERVATIONS_NORMALIZED = (
    "NormalizeObservation keeps its statistics inside each env, where evaluation, checkpoints and "
    "exports cannot use them. Remove that wrapper, and set normalize_observations=True."
)
_REWARDS_NORMALIZED = (
    "NormalizeReward hides the env's own returns, and keeps statistics that a checkpoint cannot "
    "hold. Remove that wrapper, and set normalize_rewards=True on a policy gradient. For another "
    "algorithm, scale rewards by a constant with TransformReward."
)


def is_pettingzoo(env: Any) -> bool:
    """An env of either of its APIs. There can be none before it has been imported."""
    library = sys.modules.get("pettingzoo")
    return library is not None and isinstance(env, library.AECEnv | library.ParallelEnv)


def core_of(env: Any) -> Any:
    """The env inside all wrappers, transforms and adapters. Its identity is the env's."""
    if isinstance(env, TransformedEnv):
        return core_of(env.base_env)
    if isinstance(env, EnvBase):
        return env
    core = getattr(env, "unwrapped", env)
    return core_of(core.torchrl_env) if "torchrl_env" in getattr(core, "__dict__", ()) else core


def layers(env: Any) -> Iterator[Any]:
    """From the outermost wrapper to the env itself."""
    yield env
    if isinstance(env, gym.Wrapper | VectorWrapper):
        yield from layers(env.env)
    elif is_pettingzoo(env) and env.unwrapped is not env:
        inner = vars(env).get("env") or vars(env).get("aec_env") or env.unwrapped
        yield from layers(inner)
    elif isinstance(env, TransformedEnv):
        yield from layers(env.base_env)
    elif "torchrl_env" in getattr(env, "__dict__", ()):
        yield from layers(env.torchrl_env)
    elif not isinstance(env, EnvBase) and getattr(env, "unwrapped", env) is not env:
        yield from layers(env.unwrapped)


def holder_of(env: Any, name: str) -> Any:
    """The outermost layer that has the attribute, or None."""
    if is_pettingzoo(env):  # its wrappers answer for the env inside, but do not pass on a change
        found = (x for x in layers(env) if inspect.getattr_static(x, name, x) is not x)
        return next(found, None)
    own = (layer for layer in layers(env) if not isinstance(layer, TransformedEnv))  # so do these
    return next((layer for layer in own if hasattr(layer, name)), None)


def normalizer_faults(env: Any) -> list[str]:
    """What is wrong with each of Gymnasium's normalising wrappers that the env has."""
    faults = set()
    for layer in layers(env):
        if isinstance(layer, wrappers.NormalizeObservation | wrappers.vector.NormalizeObservation):
            if layer.update_running_mean:  # frozen, it is a fixed function
                faults.add(_OBSERVATIONS_NORMALIZED)
        elif isinstance(layer, wrappers.NormalizeReward | wrappers.vector.NormalizeReward):
            faults.add(_REWARDS_NORMALIZED)
        elif isinstance(layer, SyncVectorEnv):
            faults.update(*map(normalizer_faults, layer.envs))
        elif isinstance(layer, AsyncVectorEnv):
            if any(layer.call("has_wrapper_attr", "return_rms")):
                faults.add(_REWARDS_NORMALIZED)
            is_normalized = all(layer.call("has_wrapper_attr", "obs_rms"))
            if is_normalized and any(layer.get_attr("update_running_mean")):
                faults.add(_OBSERVATIONS_NORMALIZED)
    return sorted(faults)


def has_python_envs(vector: Any) -> bool:
    return isinstance(vector.unwrapped, SyncVectorEnv | AsyncVectorEnv)


def inner_envs_have(vector: Any, name: str) -> bool:
    return has_python_envs(vector) and all(vector.unwrapped.call("has_wrapper_attr", name))


def is_stock_gymnasium_env(env: Any) -> bool:
    """One of Gymnasium's own envs, with no wrapper that could change its observations."""
    *around, core = layers(env)
    is_plain = all(
        isinstance(layer, wrappers.TimeLimit | wrappers.OrderEnforcing) for layer in around
    )
    return is_plain and type(core).__module__.startswith("gymnasium.envs.")
