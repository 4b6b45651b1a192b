"""Keeps a vector env from changing the metadata of all others."""

from collections.abc import Callable
from typing import Any

from gymnasium.vector import VectorEnv


def make_with_own_metadata(make: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """ALE's vector env writes its autoreset mode into the dict of the class `VectorEnv`."""
    shared, before = VectorEnv.metadata, dict(VectorEnv.metadata)
    try:
        env = make(*args, **kwargs)
        if isinstance(env, VectorEnv) and env.unwrapped.metadata is shared:
            env.unwrapped.metadata = dict(shared)
        return env
    finally:
        if shared != before:
            shared.clear()
            shared.update(before)
