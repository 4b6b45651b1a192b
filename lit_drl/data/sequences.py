"""Minibatches for a network with memory: flat rows, with the order in which they follow each other.

Every row stores its recurrent state from the rollout, so a sequence may start at any of them.
"""

from collections.abc import Iterable, Iterator
from itertools import repeat

import numpy as np
import torch

from lit_drl.data.minibatches import Minibatch, rows_of
from lit_drl.functional.arrays import to_numpy
from lit_drl.networks.memory import PLACES, ROWS


def number_sequences(restarted: np.ndarray, length: int) -> np.ndarray:
    """Each step's sequence, for a rollout of [envs, steps] that is flattened.

    One ends with its episode, with the rollout, or after `length` steps.
    """
    is_first = np.roll(restarted, 1, 1)
    is_first[:, 0] = True
    steps = np.arange(restarted.shape[1])
    since_first = steps - np.maximum.accumulate(steps * is_first, 1)
    return np.cumsum(since_first % length == 0) - 1


def lay_out(sequence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `rows` and `places` of `networks.memory.Sequences`, from runs of equal numbers."""
    starts = np.flatnonzero(np.r_[True, sequence[1:] != sequence[:-1]])
    lengths = np.diff(starts, append=len(sequence))
    rows = starts + np.minimum(np.arange(lengths.max())[:, None], lengths - 1)
    column = np.repeat(np.arange(len(starts)), lengths)
    return rows, (np.arange(len(sequence)) - starts[column]) * len(starts) + column


def order_of(rollout: Minibatch, length: int) -> Minibatch:
    """The indices with which to read a flattened rollout as sequences of up to `length` steps."""
    restarted = rollout.get("restarted", rollout["done"])  # a lost life does not clear the memory
    layout = lay_out(number_sequences(to_numpy(restarted), length))
    rows, places = (torch.from_numpy(indices).to(restarted.device) for indices in layout)
    return {ROWS: rows, PLACES: places}


def passes(
    batch: Minibatch, size: int, count: int, rng: np.random.Generator
) -> Iterator[Iterable[Minibatch]]:
    """As `minibatches.passes`, but it shuffles sequences. A minibatch boundary may split one."""
    if size >= len(batch[PLACES]):
        return repeat([batch], count)
    sequences = batch[ROWS].shape[1]
    sequence = to_numpy(batch[PLACES]) % sequences
    bounds = range(size, len(sequence), size)
    plans = []
    for _ in range(count):
        order = np.argsort(rng.permutation(sequences)[sequence], kind="stable")
        plans += [(which, *lay_out(sequence[which])) for which in np.split(order, bounds)]
    # Joined, so that a GPU gets them in one transfer.
    arrays = [array for plan in plans for array in plan]
    joined = torch.from_numpy(np.concatenate([array.ravel() for array in arrays]))
    pieces = joined.to(batch[PLACES].device).split([array.size for array in arrays])
    indices = (piece.view(array.shape) for piece, array in zip(pieces, arrays, strict=True))
    columns = {key: value for key, value in batch.items() if key not in (ROWS, PLACES)}
    triples = list(zip(indices, indices, indices, strict=True))
    return (
        (
            rows_of(columns, which) | {ROWS: rows, PLACES: places}
            for which, rows, places in triples[first : first + len(bounds) + 1]
        )
        for first in range(0, len(triples), len(bounds) + 1)
    )
