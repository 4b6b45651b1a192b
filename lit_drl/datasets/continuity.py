"""Where a step's next observation is not the one that the next row starts from."""

from collections.abc import Callable

import numpy as np

from lit_drl.datasets.mapping import chunks
from lit_drl.datasets.messages import KeyPath, counted, warn
from lit_drl.errors import ConfigError

Parts = dict[KeyPath, np.ndarray]


def unmarked_jumps(
    name: str,
    observations: Parts,
    following: Parts,
    ends: np.ndarray,
    place: Callable[[KeyPath, int, int], str],
) -> np.ndarray:
    """The rows where an episode must end, though nothing says that it does."""
    shapes = [{path: x.shape for path, x in each.items()} for each in (observations, following)]
    if shapes[0] != shapes[1]:
        raise ConfigError(
            f"{name}: The next observations must have the keys and shapes of the observations."
        )
    jumps, first = np.zeros(len(ends), bool), ""
    for path, array in observations.items():
        for start, chunk in chunks(following[path][:-1]):
            own = slice(start, start + len(chunk))
            rows = array[own.start + 1 : own.stop + 1].reshape(chunk.shape)
            if chunk.dtype != rows.dtype:
                chunk, rows = chunk.astype(np.float32), rows.astype(np.float32)
            differs = (chunk != rows) & ~ends[own, None]
            jumps[own] |= differs.any(1)
            if not first and differs.any():
                row, entry = map(int, np.argwhere(differs)[0])
                first = place(path, start + row, entry)
    if first:
        warn(
            f"{first} is not the next row's observation, though no episode ends there "
            f"({counted(jumps.sum(), 'such row')} in all). The episode is cut there, as by a time "
            "limit. Each transition stays right, but the returns are those of the pieces."
        )
    return jumps
