"""The spaces of data that came without any. Where they could be others, a warning says so."""

import numpy as np
from gymnasium import spaces

from lit_drl.datasets.mapping import chunks
from lit_drl.datasets.messages import KeyPath, subscripts, warn

MOST_CHOICES = 100  # more whole numbers than this are taken for amounts


def infer_action_space(
    name: str, actions: np.ndarray, choices: int | None, is_typed: bool
) -> spaces.Space:
    """`choices` is the width of any masks. If `is_typed`, the user chose the actions' dtype."""
    if choices is not None and actions[0].size == 1:
        return spaces.Discrete(choices)
    low, high = value_range(actions)
    shape = actions.shape[1:] or (1,)
    lowest, highest = (bound.astype(np.float32).reshape(shape) for bound in (low, high))
    space: spaces.Space = spaces.Box(lowest, highest)
    if not all((chunk == chunk.round()).all() for _, chunk in chunks(actions) if _is_real(chunk)):
        return space
    counts = _distinct_values(actions, low, high)
    are_choices = not _is_real(actions) and bool((2 * counts > high - low).all())
    if are_choices:
        space = _choices(low, high, shape)
    if not (is_typed and are_choices and not low.any() and (counts == high + 1).all()):
        other = "amounts, give a Box" if are_choices else "choices, give a Discrete"
        warn(
            f"{name}: The actions are whole numbers, and are taken for {space}. If they are "
            f"{other} as action_space, or else give that space to confirm it."
        )
    return space


def infer_observation_space(name: str, path: KeyPath, values: np.ndarray) -> spaces.Space:
    shape = values.shape[1:] or (1,)
    if values.ndim == 1 and not _is_real(values):
        low, high = value_range(values)
        are_choices = 2 * _distinct_values(values, low, high)[0] > high[0] - low[0]
        space = _choices(low, high, shape) if are_choices else spaces.Box(-np.inf, np.inf, shape)
        warn(
            f"{name}: observations{subscripts(path)} holds one whole number a step, and is taken "
            f"for {space}. Give observation_space to confirm or change that."
        )
        return space
    if values.dtype == np.uint8:
        return spaces.Box(0, 255, shape, np.uint8)
    return spaces.MultiBinary(shape) if values.dtype == bool else spaces.Box(-np.inf, np.inf, shape)


def value_range(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest value of each flat entry."""
    ranges = np.array([(chunk.min(0), chunk.max(0)) for _, chunk in chunks(array)], np.float64)
    return ranges[:, 0].min(0), ranges[:, 1].max(0)


def _is_real(array: np.ndarray) -> bool:
    return array.dtype.kind == "f"


def _distinct_values(array: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """How many values each entry takes, or 0 if they lie too far apart to be choices."""
    if (high - low >= MOST_CHOICES).any():
        return np.zeros(len(low), np.int64)
    is_seen = np.zeros((len(low), MOST_CHOICES), bool)
    for _, chunk in chunks(array):
        is_seen[np.arange(len(low)), (chunk - low).astype(np.int64)] = True
    return is_seen.sum(1)


def _choices(low: np.ndarray, high: np.ndarray, shape: tuple[int, ...]) -> spaces.Space:
    starts, sizes = low.astype(np.int64), (high - low + 1).astype(np.int64)
    if len(sizes) == 1:
        return spaces.Discrete(int(sizes[0]), start=int(starts[0]))
    return spaces.MultiDiscrete(sizes.reshape(shape), start=starts.reshape(shape))
