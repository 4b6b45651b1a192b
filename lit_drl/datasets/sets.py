"""Sequence observations in a dataset, which holds each as a Dict of `items` and `count`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lit_drl.errors import ConfigError
from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.observations import ObservationLayout
from lit_drl.spaces.paths import KeyPath
from lit_drl.spaces.sets import SetPart, is_real_item

Arrays = dict[KeyPath, np.ndarray]


def set_parts(space: Any) -> tuple[SetPart, ...]:
    """For their paths. They have one slot."""
    return () if space is None else ObservationLayout.of(space, max_set_size=1).set_parts


def with_padded_sets(
    given: Mapping[str, dict[KeyPath, Any]], space: Any, name: str
) -> dict[str, dict[KeyPath, Any]]:
    """Each argument's arrays, where a list of each step's set is padded to the longest of all."""
    result = {what: dict(arrays) for what, arrays in given.items()}
    lists = [
        (what, part, arrays[part.set_path])
        for what, arrays in given.items()
        for part in set_parts(space)
        if isinstance(arrays.get(part.set_path), Sequence | np.ndarray)
    ]
    try:
        sizes = (
            part.size_of(items, f" in {what}, row {row}")
            for what, part, sets in lists
            for row, items in enumerate(sets)
        )
        slots = max(1, max(sizes, default=0))
        for what, part, sets in lists:
            result[what].pop(part.set_path, None)
            result[what][part.path] = _padded(part.resized(slots), sets, what)
    except ConfigError as error:
        raise ConfigError(f"{name}: {error}") from None
    return result


def _padded(part: SetPart, sets: Any, what: str) -> np.ndarray:
    array = np.zeros((len(sets), *part.shape), part.dtype)
    for row, items in enumerate(sets):
        array[row] = part.encode(items, False, f" in {what}, row {row}")[0]
    return array + np.reshape(part.starts, part.shape) if part.starts else array


def with_valid_padding(observations: Arrays, space: Any) -> Arrays:
    """Whatever the padding held becomes the value of its space that is nearest to 0."""
    result = dict(observations)
    for part in set_parts(space):
        items, count = observations.get(part.path), observations.get(part.count_path)
        if part.kind == "count" or items is None or count is None or items.ndim < 2:
            continue
        if items.shape[2:] == part.item.shape and count.size == len(
            items
        ):  # or it is refused later
            bounds = ActionLayout.of(part.space_in(space))
            filler = np.clip(0, bounds.low, bounds.high).reshape(part.item.shape)
            is_real = is_real_item(count.reshape(-1), items)
            result[part.path] = np.where(is_real, items, filler.astype(part.dtype))
    return result


def with_slots(array: np.ndarray, part: SetPart) -> np.ndarray:
    """A batch of items, with as much padding as `part` has. No real item may lie beyond that."""
    if array.shape[1] >= part.max_size:
        return array[:, : part.max_size]
    resized = np.zeros((len(array), part.max_size, *array.shape[2:]), array.dtype)
    resized[:, : array.shape[1]] = array
    return resized
