"""Copying an env instance that a user gave, and making sure that no env is used twice at once."""

import copy
import random
from collections.abc import Iterator
from contextlib import suppress
from types import CellType, FunctionType, ModuleType
from typing import Any
from weakref import WeakValueDictionary

import gymnasium as gym
import numpy as np
from gymnasium.utils import EzPickle
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from lit_drl.envs.layers import core_of, is_pettingzoo, layers
from lit_drl.envs.sample_play import sample_play
from lit_drl.errors import ConfigError

_CLAIMS: WeakValueDictionary[int, Any] = WeakValueDictionary()
_REBUILT = "a copy is rebuilt from the constructor's arguments, and loses any changes since"
_NEVER_COPIED = (type(None), int, float, str, bytes, type, FunctionType, ModuleType)


class SharedEnvError(ConfigError):
    """The same env object was given for two envs."""


class Claim:
    """Marks the unwrapped envs as in use, until it is released or garbage-collected."""

    def __init__(self, env: Any, name: str) -> None:
        self._cores = _cores(env)  # kept alive, so that no other object takes their ids
        ids = set(map(id, self._cores))
        if len(ids) < len(self._cores) or is_in_use(env):
            raise SharedEnvError(
                f"{name} gives an env that is already in use, so two episodes would share one "
                "state. Make a new env on each call, or pass the instance itself as env."
            )
        _CLAIMS.update(dict.fromkeys(ids, self))

    def release(self) -> None:
        for core in self._cores:
            _CLAIMS.pop(id(core), None)


def is_in_use(env: Any) -> bool:
    return any(id(core) in _CLAIMS for core in _cores(env))


def why_not_to_copy(env: Any) -> str | None:
    """What would be wrong with a copy, if anything."""
    if getattr(env, "render_mode", None) == "human":
        return "it draws in a window"
    if isinstance(env.unwrapped, AsyncVectorEnv):
        return "its envs are in other processes"
    # These come before the trial copy, which may do harm just by being made or deleted.
    for part in (*_cores(env), *_parts_to_copy(env)):
        if isinstance(part, EzPickle):
            return _why_not_to_rebuild(env) if is_pettingzoo(env) else _REBUILT
        if method := _method_that_releases(part):
            return f"{type(part).__name__}.{method} of a copy may release what the original holds"
    copies: dict[int, Any] = {}
    try:
        duplicate = copy.deepcopy(env, copies)
    except Exception as error:
        return f"copying it raised {type(error).__name__}: {error}"
    if any(isinstance(value, EzPickle) for value in copies.values()):  # under a __deepcopy__
        return _REBUILT
    for original, layer in zip(layers(env), layers(duplicate), strict=False):
        if layer is original:
            return "it is its own copy"
        if _has_own_copying(original) and not _is_the_same(vars(original), vars(layer)):
            return "a copy does not keep its attributes"
    for function in (container[key] for container, key in _function_slots(copies)):
        used = (function.__globals__.get(name) for name in function.__code__.co_names)
        if any(id(value) in copies and not isinstance(value, gym.Space) for value in used):
            return "it holds a function that refers to the original through a global variable"
    return None


def independent_copy(env: Any) -> Any:
    """Its random generators are reseeded, or all copies would draw the same numbers."""
    copies: dict[int, Any] = {}
    duplicate = copy.deepcopy(env, copies)
    for container, key in _function_slots(copies):
        container[key] = _rebound(container[key], copies)
    for value in copies.values():
        if isinstance(value, np.random.Generator):
            value.bit_generator.state = type(value.bit_generator)(_new_seed()).state
        elif isinstance(value, np.random.RandomState | random.Random):
            value.seed(_new_seed())
    return duplicate


def _why_not_to_rebuild(env: Any) -> str | None:
    """Nearly all of PettingZoo's envs are EzPickle. A copy will do if it plays as the original."""
    try:
        duplicate = copy.deepcopy(env)
        is_alike = sample_play(duplicate) == sample_play(env)
    except Exception as error:
        return f"playing a copy of it raised {type(error).__name__}: {error}"
    pairs = zip(layers(env), layers(duplicate), strict=True)
    is_alike = is_alike and all(_is_the_same(vars(own), vars(copied)) for own, copied in pairs)
    duplicate.close()
    return None if is_alike else _REBUILT


def _new_seed() -> int:
    return int(np.random.randint(2**31 - 1))


def _cores(env: Any) -> list[Any]:
    core = core_of(env)
    return [inner.unwrapped for inner in core.envs] if isinstance(core, SyncVectorEnv) else [core]


def _parts_to_copy(env: Any) -> Iterator[Any]:
    """The objects that `deepcopy` would duplicate, found without duplicating any."""
    seen, pending = {}, [env]
    while pending:
        part = pending.pop()
        if isinstance(part, _NEVER_COPIED) or id(part) in seen:
            continue
        seen[id(part)] = part  # kept alive, so that no other object takes its id
        if type(part) is dict:
            pending += [*part, *part.values()]
        elif type(part) in (list, tuple):
            pending += part
        elif not hasattr(type(part), "__deepcopy__"):
            yield part
            with suppress(Exception):  # the trial copy will name it
                recipe = part.__reduce_ex__(4)[1:]
                pending += [list(each) if isinstance(each, Iterator) else each for each in recipe]


def _method_that_releases(part: Any) -> str | None:
    """A copy of a handle, such as PyBullet's client id, is the same handle."""
    kind = type(part)
    if _has_own_copying(part) or kind.__module__.startswith("gymnasium."):
        return None
    if isinstance(getattr(kind, "__del__", None), FunctionType):
        return "__del__"
    close = getattr(kind, "close", None)
    if not isinstance(close, FunctionType):
        return None
    # As in `pybullet.disconnect(self.client)`: an integer attribute goes to something global.
    names, attributes = close.__code__.co_names, getattr(part, "__dict__", {})
    reads_handle = any(type(attributes.get(name)) is int for name in names)
    reaches_out = close.__globals__.keys() & set(names) - attributes.keys() - {kind.__name__}
    return "close" if reads_handle and reaches_out else None


def _has_own_copying(layer: Any) -> bool:
    hooks = ("__deepcopy__", "__getstate__", "__setstate__", "__reduce__", "__reduce_ex__")
    return any(
        getattr(type(layer), name, None) is not getattr(object, name, None) for name in hooks
    )


def _is_the_same(original: dict[str, Any], duplicate: dict[str, Any]) -> bool:
    """Compares numbers, strings and arrays only."""
    return original.keys() <= duplicate.keys() and all(
        np.array_equal(value, duplicate[name])
        for name, value in original.items()
        if isinstance(value, int | float | str | np.ndarray)
    )


def _function_slots(copies: dict[int, Any]) -> Iterator[tuple[Any, Any]]:
    """The container and the key of each function in a copy: `deepcopy` shares functions."""
    for value in list(copies.values()):
        container = value if isinstance(value, dict | list) else getattr(value, "__dict__", None)
        if isinstance(container, dict | list):
            entries = container.items() if isinstance(container, dict) else enumerate(container)
            yield from [(container, key) for key, x in entries if isinstance(x, FunctionType)]


def _rebound(function: FunctionType, copies: dict[int, Any]) -> FunctionType:
    """The same function, but closed over the copies of what it was closed over."""

    def cell_for(cell: CellType) -> CellType:
        with suppress(KeyError, ValueError):  # of something that was not copied, or empty
            return CellType(copies[id(cell.cell_contents)])
        return cell

    defaults = tuple(copies.get(id(value), value) for value in function.__defaults__ or ())
    cells = tuple(map(cell_for, function.__closure__ or ()))
    rebound = FunctionType(function.__code__, function.__globals__, None, defaults, cells)
    rebound.__kwdefaults__ = function.__kwdefaults__
    return rebound
