"""Minibatches as plain dicts: indexing a TensorDict costs a fifth of a small network's update."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

Minibatch = dict[str, Tensor]


def rows(batch: Minibatch, which: slice | Tensor) -> Minibatch:
    return {key: value[which] for key, value in batch.items()}


def split(batch: Minibatch, size: int) -> Iterator[Minibatch]:
    """In order. The last one may be smaller."""
    if size >= len(next(iter(batch.values()))):
        return iter([batch])
    pieces = zip(*(value.split(size) for value in batch.values()), strict=True)
    return (dict(zip(batch, piece, strict=True)) for piece in pieces)


def shuffled(batch: Minibatch, size: int, rng: np.random.Generator) -> Iterator[Minibatch]:
    """One pass in a random order. The last one may be smaller."""
    any_column = next(iter(batch.values()))
    if size >= len(any_column):
        yield batch
        return
    order = torch.from_numpy(rng.permutation(len(any_column))).to(any_column.device)
    for which in order.split(size):
        yield {key: value.index_select(0, which) for key, value in batch.items()}
