"""Arguments as plain values, which a checkpoint can hold and `weights_only=True` can load."""

from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from lit_drl.datasets.dataset import OfflineDataset

NOT_STORED = "not_stored"
DATASETS = ("dataset", "demonstrations")
_ARRAY = "numpy_array"


def to_plain(value: Any) -> Any:
    """Code, such as a callable or an encoder, leaves only its name. A dataset leaves its path."""
    if isinstance(value, OfflineDataset) and value.origin is not None:
        return to_plain(value.origin)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {_ARRAY: value.tolist(), "dtype": str(value.dtype)}
    if isinstance(value, PurePath):
        return str(value)
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, dict) and all(type(key) in (str, int) for key in value):
        return {key: to_plain(inner) for key, inner in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(to_plain, value))
    return {NOT_STORED: getattr(value, "__name__", type(value).__name__)}


def from_plain(value: Any) -> Any:
    if isinstance(value, dict):
        if _ARRAY in value:
            return np.array(value[_ARRAY], dtype=value["dtype"])
        return {key: from_plain(inner) for key, inner in value.items()}
    return type(value)(map(from_plain, value)) if isinstance(value, list | tuple) else value


def is_stored(plain: Any) -> bool:
    if isinstance(plain, dict):
        return NOT_STORED not in plain and all(map(is_stored, plain.values()))
    return all(map(is_stored, plain)) if isinstance(plain, list | tuple) else True


def usable(plain: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that were stored whole, as a constructor takes them."""
    return {name: from_plain(value) for name, value in plain.items() if is_stored(value)}


def is_same(first: Any, second: Any) -> bool:
    """Code is the same only if it is one object. A tuple equals a list, as it does in YAML."""
    if first is second:
        return True
    plain = [to_plain(list(x) if isinstance(x, tuple) else x) for x in (first, second)]
    return is_stored(plain) and plain[0] == plain[1]
