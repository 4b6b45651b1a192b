"""Minibatches as plain dicts: indexing a TensorDict costs a fifth of a small network's update."""

from collections.abc import Iterable, Iterator
from itertools import repeat

import numpy as np
import torch
from torch import Tensor

from lit_drl.functional.draws import draws_of

Minibatch = dict[str, Tensor]


def split(batch: Minibatch, size: int) -> list[Minibatch]:
    """Consecutive minibatches. The last one may be smaller."""
    if size >= len(next(iter(batch.values()))):
        return [batch]
    pieces = zip(*(value.split(size) for value in batch.values()), strict=True)
    return [dict(zip(batch, piece, strict=True)) for piece in pieces]


def passes(
    batch: Minibatch, size: int, count: int, rng: np.random.Generator
) -> Iterator[Iterable[Minibatch]]:
    """`count` epochs over the batch, each in a random order. A last minibatch may be smaller."""
    column = next(iter(batch.values()))
    if size >= len(column):
        return repeat([batch], count)
    # Drawn together, so that a GPU gets them in one transfer.
    orders = [torch.as_tensor(draws_of(rng).permutation(len(column))) for _ in range(count)]
    return (
        (rows_of(batch, which) for which in order.split(size))
        for order in torch.stack(orders).to(column.device)
    )


def rows_of(batch: Minibatch, which: Tensor) -> Minibatch:
    return {key: value.index_select(0, which) for key, value in batch.items()}
