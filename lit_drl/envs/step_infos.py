"""A step's `info` as plain data, which a replay buffer can keep and a checkpoint can hold."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor

Info = dict[str, Any]
MAX_ENTRIES = 1024  # of an array or a list: a frame in every info would fill the memory
_SCALARS = frozenset((type(None), bool, int, float, str))
_NUMPY, _TUPLE = "__numpy__", "__tuple__"


def plain_info(info: Mapping[Any, Any]) -> Info:
    """A deep copy, without the values that are large or are other objects."""
    copy = {}
    for key, value in info.items():
        if type(key) is str:
            with suppress(TypeError, RecursionError):
                copy[key] = _plain(value)
    return copy


def to_bytes(infos: Sequence[Info]) -> np.ndarray:
    """JSON, since a checkpoint holds no pickles. NumPy's types and bits are kept."""
    return np.frombuffer(bytearray(json.dumps([*map(_encoded, infos)]).encode()), np.uint8)


def from_bytes(array: np.ndarray) -> list[Info]:
    return list(json.loads(array.tobytes(), object_hook=_decoded))


def _plain(value: Any) -> Any:
    if type(value) in _SCALARS:
        return value
    if isinstance(value, Mapping):
        return plain_info(value)
    if isinstance(value, list | tuple) and len(value) <= MAX_ENTRIES:
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if isinstance(value, Tensor) and value.numel() <= MAX_ENTRIES:
        value = value.numpy(force=True)
    is_numeric = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf"
    if is_numeric and value.size <= MAX_ENTRIES:
        return value if isinstance(value, np.generic) else np.array(value)
    if isinstance(value, np.str_):
        return str(value)
    raise TypeError(f"{type(value)} is not plain data")


def _encoded(value: Any) -> Any:
    if type(value) in _SCALARS:
        return value
    if isinstance(value, dict):
        return {key: _encoded(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [*map(_encoded, value)]
    if isinstance(value, tuple):
        return {_TUPLE: [*map(_encoded, value)]}
    shape = value.shape if isinstance(value, np.ndarray) else None
    return {_NUMPY: [value.dtype.str, shape, value.tobytes().hex()]}


def _decoded(entry: dict[str, Any]) -> Any:
    if _NUMPY in entry:
        dtype, shape, digits = entry[_NUMPY]
        array = np.frombuffer(bytes.fromhex(digits), dtype)
        return array[0] if shape is None else array.reshape(shape).copy()
    return tuple(entry[_TUPLE]) if _TUPLE in entry else entry


class InfoQueue:
    """Holds the infos of training steps, which cannot travel in tensors, until they are stored."""

    def __init__(self) -> None:
        self._steps: dict[int, list[Info]] = {}
        self._count = 0

    def put(self, infos: list[Info]) -> int:
        """One step of every env. Gives the number to take them by."""
        self._count += 1
        self._steps[self._count] = infos
        return self._count

    def take(self, numbers: np.ndarray) -> list[Info]:
        """For numbers of the shape [steps, envs], a flat list. Envs may be at different steps."""
        infos = [self._steps[n][env] for row in numbers.tolist() for env, n in enumerate(row)]
        taken_by_all = numbers[-1].min()
        self._steps = {n: each for n, each in self._steps.items() if n > taken_by_all}
        return infos
