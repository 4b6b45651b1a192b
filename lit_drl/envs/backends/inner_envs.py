"""Running a function on each env inside one of Gymnasium's own vector envs."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
from gymnasium.vector import SyncVectorEnv

from lit_drl.envs.layers import holder_of
from lit_drl.errors import LitDRLError, TrainingError

_ATTRIBUTE = "lit_drl_function"


def run_on_each(vector: Any, functions: Sequence[Callable[[gym.Env], Any]]) -> list[Any]:
    """In an AsyncVectorEnv, each function runs in its env's worker, and must be picklable."""
    core = vector.unwrapped
    if isinstance(core, SyncVectorEnv):
        return [function(env) for function, env in zip(functions, core.envs, strict=True)]
    core.set_attr(_ATTRIBUTE, [partial(_run_in_worker, function) for function in functions])
    results, errors = zip(*core.call(_ATTRIBUTE), strict=True)
    for error in filter(None, errors):
        raise error
    return list(results)


def _run_in_worker(function: Callable[[gym.Env], Any]) -> tuple[Any, LitDRLError | None]:
    """A result or an error. Gymnasium would end the worker for one that is raised."""
    # Gymnasium does not pass the env to what it calls, so it is taken from the caller's frame.
    frame: Any = inspect.currentframe()
    env = next(value for value in frame.f_back.f_locals.values() if isinstance(value, gym.Env))
    delattr(holder_of(env, _ATTRIBUTE), _ATTRIBUTE)
    try:
        return function(env), None
    except LitDRLError as error:
        return None, error
    except Exception as error:  # which may not survive pickling
        return None, TrainingError(f"A worker raised {type(error).__name__}: {error}")
