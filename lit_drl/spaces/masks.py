"""Action masks in the forms that envs give them: flat, for each dimension, or nested."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from lit_drl.errors import ConfigError
from lit_drl.spaces.parts import brief
from lit_drl.spaces.paths import KeyPath, dotted

Array = TypeVar("Array", np.ndarray, Tensor)


def mask_leaves(mask: Any, path: KeyPath = ()) -> dict[KeyPath, Any]:
    """The arrays of a mask, by their keys. An entry that is None is left out."""
    if isinstance(mask, Mapping):
        entries = list(mask.items())
    elif isinstance(mask, tuple | list) and not all(map(np.isscalar, mask)):
        entries = list(enumerate(mask))
    else:
        return {} if mask is None else {path: mask}
    return {at: x for key, inner in entries for at, x in mask_leaves(inner, (*path, key)).items()}


def flags_of(mask: Any) -> np.ndarray:
    """One array of a mask, flat."""
    given = mask.numpy(force=True) if isinstance(mask, Tensor) else np.asarray(mask)
    if given.dtype.kind not in "biuf" or (given.dtype.kind == "f" and not (given >= 0).all()):
        raise ConfigError(
            f"The action_mask is {brief(mask)}. Give 1 or True for each action that is "
            "allowed, and 0 or False for each that is not."
        )
    return given.astype(bool).ravel()


def ordered_by_part(
    given: Mapping[KeyPath, Array], sizes: Mapping[KeyPath, int], allow_all: Callable[[int], Array]
) -> list[Array]:
    """A mask's arrays, in the order of the discrete parts, which have `sizes` choices.

    A part that has no entry allows every choice.
    """
    owners = {at: next((x for x in sizes if at[: len(x)] == x), None) for at in given}
    if strays := [at for at, owner in owners.items() if owner is None]:
        if _is_flat(given, sum(sizes.values())):
            return list(given.values())
        raise ConfigError(
            f"The action_mask has an entry for {dotted(strays[0])!r}, but the action's discrete "
            f"parts are {[*map(dotted, sizes)]}. A Box takes None, or no entry."
        )
    pieces = []
    for path, size in sizes.items():
        own = [given[at] for at in given if owners[at] == path] or [allow_all(size)]
        if (found := sum(piece.shape[-1] for piece in own)) != size:
            raise ConfigError(
                f"The action_mask of {dotted(path)!r} has {found} entries, but there are {size} "
                "choices. Give one flag for each."
            )
        pieces += own
    return pieces


def _is_flat(given: Mapping[KeyPath, Array], choices: int) -> bool:
    """One array, or a tuple of arrays that add up to a flat mask."""
    is_tuple = all(isinstance(key, int) for path in given for key in path)
    return () in given or (is_tuple and sum(x.shape[-1] for x in given.values()) == choices)


def mask_of_env(masks: Any, env: int) -> Any:
    """One env's row of a nest of batches. In a vector env's info, `_key` marks who gave `key`."""
    if isinstance(masks, tuple):
        return tuple(mask_of_env(inner, env) for inner in masks)
    if not isinstance(masks, Mapping):
        return None if masks is None else masks[env]
    markers = {f"_{key}" for key in masks}
    return {
        key: mask_of_env(inner, env)
        for key, inner in masks.items()
        if key not in markers and (f"_{key}" not in masks or masks[f"_{key}"][env])
    }


def masks_by_env(masks: Mapping[Any, Any] | tuple[Any, ...], count: int) -> list[Any]:
    """A nest of batches as a batch of nests."""
    for size in _batch_sizes(masks) - {count}:
        raise ConfigError(f"There are {count} observations, but {size} action masks.")
    return [mask_of_env(masks, env) for env in range(count)]


def _batch_sizes(masks: Any) -> set[int]:
    if isinstance(masks, Mapping | tuple):
        entries = masks.values() if isinstance(masks, Mapping) else masks
        return {size for inner in entries for size in _batch_sizes(inner)}
    return set() if masks is None else {len(masks)}
