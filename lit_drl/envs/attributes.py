"""Reading and setting an env's attributes from outside, and remembering what was set."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from lit_drl.envs.checks.faults import warn
from lit_drl.envs.layers import holder_of, layers
from lit_drl.errors import ConfigError, did_you_mean

EnvChanges = list[tuple[int, str, Any]]
"""What was set on one env: after how many steps of its episode, the name and the value."""
BEFORE_RESET = -1


def read(env: Any, name: str) -> Any:
    return getattr(_holder(env, name), name)


def write(env: Any, name: str, value: Any) -> None:
    setattr(_holder(env, name), name, value)


def apply_changes(env: Any, changes: EnvChanges, after_steps: int) -> None:
    for steps, name, value in changes:
        if steps == after_steps:
            write(env, name, value)


def one_each(value: Any, num_envs: int) -> list[Any]:
    """As in Gymnasium's vector envs, a list or a tuple holds a value for each env."""
    if not isinstance(value, list | tuple):
        return [value] * num_envs
    if len(value) != num_envs:
        raise ConfigError(
            f"set_attr got {len(value)} values for {num_envs} envs. To give every env the same "
            f"list, pass [value] * {num_envs}."
        )
    return list(value)


def no_attribute(name: str, known: Iterable[str] = ()) -> ConfigError:
    hint = did_you_mean(name, known)
    return ConfigError(f"Neither the env nor a wrapper has an attribute {name!r}.{hint}")


def _holder(env: Any, name: str) -> Any:
    holder = holder_of(env, name)
    if holder is None:
        raise no_attribute(name, (known for layer in layers(env) for known in dir(layer)))
    return holder


class AttributeChange(NamedTuple):
    name: str
    value: Any
    steps: np.ndarray  # that each env had taken in its episode, or BEFORE_RESET


class AttributeLog:
    """The `set_attr` calls that a resume must repeat, oldest first."""

    def __init__(self) -> None:
        self._changes: list[AttributeChange] = []

    def __iter__(self) -> Iterator[AttributeChange]:
        return iter(self._changes)

    def add(self, name: str, value: Any, steps: np.ndarray) -> None:
        with suppress(TypeError):
            value = _plain_copy(value)
        self._changes.append(AttributeChange(name, value, steps))
        settled = [old for old in self._changes if old.name == name and old.steps.max() < 0]
        superseded = set(map(id, settled[:-1]))
        self._changes = [old for old in self._changes if id(old) not in superseded]

    def start_episodes(self, which: np.ndarray) -> None:
        for change in self._changes:
            change.steps[which] = BEFORE_RESET

    def state_dict(self) -> list[Any]:
        state = []
        for name, value, steps in self:
            try:
                state.append((name, _plain_copy(value), steps.tolist()))
            except TypeError:
                warn(
                    f"A checkpoint cannot hold the value that set_attr gave {name!r}. Set it "
                    "again after a resume, or use numbers, strings, lists and dicts."
                )
        return state

    def load_state_dict(self, state: list[Any]) -> None:
        self._changes = [
            AttributeChange(name, value, np.array(steps)) for name, value, steps in state
        ]


def _plain_copy(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if type(value) is dict:
        return dict(_plain_copy([*value.items()]))
    if type(value) in (list, tuple):
        return type(value)(map(_plain_copy, value))
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise TypeError(f"{type(value)} is not plain data")
