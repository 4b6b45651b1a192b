"""Between a nested observation or space, and its leaves by their keys."""

from collections.abc import Mapping
from typing import Any

from gymnasium import spaces

from lit_drl.datasets.messages import KeyPath


def leaves(value: Any, path: KeyPath = ()) -> dict[KeyPath, Any]:
    """Only dicts and tuples nest, and their spaces. A list is an array."""
    if isinstance(value, Mapping):
        items = list(value.items())
    elif isinstance(value, tuple | spaces.Tuple):
        items = list(enumerate(value))
    else:
        return {path: value}
    return {at: leaf for key, inner in items for at, leaf in leaves(inner, (*path, key)).items()}


def nested(by_path: Mapping[KeyPath, Any]) -> Any:
    if () in by_path:
        return by_path[()]
    inner = {
        key: nested({path[1:]: leaf for path, leaf in by_path.items() if path[0] == key})
        for key in dict.fromkeys(path[0] for path in by_path)
    }
    if set(inner) == set(range(len(inner))):
        return tuple(inner[index] for index in range(len(inner)))
    return inner


def nested_space(by_path: Mapping[KeyPath, spaces.Space]) -> spaces.Space:
    return _as_space(nested(by_path))


def _as_space(value: Any) -> spaces.Space:
    if isinstance(value, dict):  # as pairs, or Gymnasium would sort the keys
        return spaces.Dict([(key, _as_space(inner)) for key, inner in value.items()])
    return spaces.Tuple(map(_as_space, value)) if isinstance(value, tuple) else value
