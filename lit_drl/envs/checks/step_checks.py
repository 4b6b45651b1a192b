"""What `reset` and `step` return, as plain Python values. `where` names the env in a message."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from lit_drl.envs.checks.faults import OLD_RESET, OLD_STEP
from lit_drl.errors import TrainingError
from lit_drl.spaces.parts import brief

SUCCESS = "is_success"
Report = dict[str, float]
"""The values of an `info` that are logged."""


def of_reset(result: Any, where: str) -> tuple[Any, Mapping[str, Any]]:
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    if is_pair and isinstance(result[1], list) and set(map(type, result[1])) == {dict}:
        raise TrainingError(
            "The info is a list of dicts. Make it one dict of arrays, as Gymnasium's vector envs "
            "do, and leave out DictInfoToList."
        )
    if not (is_pair and isinstance(result[1], Mapping | None)):
        raise TrainingError(
            f"reset() returned {brief(result)}{where}, not (observation, info). {OLD_RESET}"
        )
    return result[0], result[1] or {}


def of_step(result: Any, where: str) -> Sequence[Any]:
    if not isinstance(result, tuple | list):
        raise TrainingError(f"step() returned {brief(result)}{where}, not five values. {OLD_STEP}")
    if len(result) != 5:
        raise TrainingError(f"step() returned {len(result)} values{where}, not five. {OLD_STEP}")
    return result


def info(value: Any, where: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping | None):
        raise TrainingError(
            f"The info is {brief(value)}{where}. Return a dict, which may be empty."
        )
    return value or {}


def number(name: str, value: Any, where: str) -> float:
    if isinstance(value, float | int | np.bool_ | Real):
        return float(value)
    return float(numbers(name, value, 1, where)[0])


def flag(name: str, value: Any, where: str) -> bool:
    if isinstance(value, int | np.bool_):
        return bool(value)
    return bool(flags(name, value, 1, where)[0])


def numbers(name: str, value: Any, count: int, where: str = "") -> np.ndarray:
    """A new array of `count` floats, from any container that holds just so many."""
    try:
        array = np.asarray(value.numpy(force=True) if isinstance(value, Tensor) else value)
        if array.dtype.kind in "biuf" and array.size == count:
            return array.astype(np.float64).ravel()
    except (TypeError, ValueError, RuntimeError):
        pass
    wanted = "one number" if count == 1 else f"one number for each of the {count} envs"
    raise TrainingError(f"{name} is {brief(value)}{where}. Make it {wanted}.")


def flags(name: str, value: Any, count: int, where: str = "") -> np.ndarray:
    array = numbers(name, value, count, where)
    if np.count_nonzero(array != array.round()):
        raise TrainingError(f"{name} is {brief(value)}{where}. Make it True or False. {OLD_STEP}")
    return array != 0


def report(given: Mapping[str, Any], keys: Sequence[str], where: str) -> Report:
    return {
        key: number(f"info[{key!r}]", given[key], where)
        for key in keys
        if given.get(key) is not None
    }
