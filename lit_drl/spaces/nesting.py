"""Between a nested observation, action or space, and its leaves by their keys."""

from collections.abc import Container, Mapping
from typing import Any

from gymnasium import spaces
from gymnasium.vector.utils import batch_space

from lit_drl.spaces.paths import COUNT, ITEMS, KeyPath


def leaves(value: Any, path: KeyPath = ()) -> dict[KeyPath, Any]:
    """Only dicts and tuples nest, and their spaces. A list is an array."""
    if isinstance(value, Mapping):
        items = list(value.items())
    elif isinstance(value, tuple | spaces.Tuple):
        items = list(enumerate(value))
    else:
        return {path: value}
    return {at: leaf for key, inner in items for at, leaf in leaves(inner, (*path, key)).items()}


def nested(
    by_path: Mapping[KeyPath, Any], tuples: Container[KeyPath] | None = None, at: KeyPath = ()
) -> Any:
    """`tuples` has the paths of those. By default, keys that count from 0 make a tuple."""
    if at in by_path:
        return by_path[at]
    keys = dict.fromkeys(path[len(at)] for path in by_path if path[: len(at)] == at)
    inner = {key: nested(by_path, tuples, (*at, key)) for key in keys}
    if set(inner) == set(range(len(inner))) if tuples is None else at in tuples:
        return tuple(inner[index] for index in range(len(inner)))
    return inner


def tuples_in(space: spaces.Space, path: KeyPath = ()) -> tuple[KeyPath, ...]:
    """The path of each Tuple within a space."""
    if isinstance(space, spaces.Tuple):
        inner = (tuples_in(each, (*path, index)) for index, each in enumerate(space))
        return sum(inner, (path,))
    keys = space.spaces if isinstance(space, spaces.Dict) else {}
    return sum((tuples_in(each, (*path, key)) for key, each in keys.items()), ())


def nested_space(by_path: Mapping[KeyPath, spaces.Space]) -> spaces.Space:
    return _as_space(nested(by_path))


def sequences_in(space: Any) -> dict[KeyPath, spaces.Sequence]:
    return {path: x for path, x in leaves(space).items() if isinstance(x, spaces.Sequence)}


def padded_space(space: spaces.Space, slots: int) -> spaces.Space:
    """With each Sequence as a Dict of its padded items and their count."""
    padded = {
        path: spaces.Dict(
            [(ITEMS, batch_space(x.feature_space, slots)), (COUNT, spaces.Discrete(slots + 1))]
        )
        for path, x in sequences_in(space).items()
    }
    return nested_space(leaves(space) | padded)


def _as_space(value: Any) -> spaces.Space:
    if isinstance(value, dict):  # as pairs, or Gymnasium would sort the keys
        return spaces.Dict([(key, _as_space(inner)) for key, inner in value.items()])
    return spaces.Tuple(map(_as_space, value)) if isinstance(value, tuple) else value
