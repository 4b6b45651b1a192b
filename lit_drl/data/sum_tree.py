"""Sampling in proportion to a weight, in logarithmic time."""

import numpy as np

# Wide nodes make a shallow tree: four levels hold a million leaves, and each takes one NumPy call.
BRANCHES = 32


class SumTree:
    """Each level is [nodes, BRANCHES], root first. An entry is the sum of one node below it."""

    def __init__(self, size: int, largest_size: int = 0) -> None:
        """It is as deep as a tree of `largest_size`, and so draws the same samples."""
        self.levels: list[np.ndarray] = []
        largest_size = max(size, largest_size)
        while largest_size > 1 or not self.levels:
            size, largest_size = -(-size // BRANCHES), -(-largest_size // BRANCHES)
            self.levels.insert(0, np.zeros((size, BRANCHES)))
        self.leaves = self.levels[-1].reshape(-1)

    def set(self, index: np.ndarray, weight: np.ndarray | float) -> None:
        # Sums are recomputed, never adjusted, so rounding errors cannot build up.
        self.leaves[index] = weight
        for level, parent in zip(self.levels[::-1], self.levels[-2::-1], strict=False):
            index = index // BRANCHES
            if len(index) > len(level):
                index = np.arange(len(level))
            parent.put(index, level.take(index, 0).sum(1))

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        index = np.zeros(count, dtype=np.int64)
        # Draws lie in (0, 1], so that a branch of weight zero is never taken.
        for level, draw in zip(self.levels, 1 - rng.random((len(self.levels), count)), strict=True):
            running = level.take(index, 0).cumsum(1)
            index = index * BRANCHES + (running >= (draw * running[:, -1])[:, None]).argmax(1)
        return index
