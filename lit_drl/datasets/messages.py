"""How a dataset's errors and warnings say where a value is."""

import warnings
from collections.abc import Callable, Iterable

import numpy as np

from lit_drl.spaces.paths import KeyPath

Locate = Callable[[str, KeyPath, int, int | None], str]
"""From a field of `Steps`, its keys, a row and a flat entry, to that place in the user's data."""


class DatasetWarning(UserWarning):
    """Something in a dataset that was assumed, or that does not stop learning."""


def warn(message: str) -> None:
    warnings.warn(message, DatasetWarning, stacklevel=2)


def subscripts(path: KeyPath) -> str:
    return "".join(f"[{key!r}]" for key in path)


def listed(paths: Iterable[KeyPath]) -> str:
    return ", ".join(subscripts(path) or "one array" for path in paths)


def counted(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
