"""Uniform and prioritized TorchRL samplers, over transitions whose n steps are all stored."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchrl.data.replay_buffers import Sampler

from lit_drl.data.storage import TransitionStorage
from lit_drl.data.sum_tree import SumTree
from lit_drl.functional.arrays import Array, to_numpy
from lit_drl.functional.draws import draws_of

SMALLEST_PRIORITY = 1e-6  # so that every transition can still be sampled


class UniformSampler(Sampler):
    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__()
        self.rng = rng

    def sample(self, storage: TransitionStorage, batch_size: int) -> tuple[Array, dict]:
        first = storage.ready_rows().start * storage.num_envs
        index = draws_of(self.rng).integers(first, first + len(storage), batch_size)
        return index % storage.max_size, {}

    def mean_priority(self) -> float:
        return 1.0

    def follow_storage(self) -> None:
        """Called after the storage has been enlarged."""

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        pass

    def dumps(self, path: Path) -> None:
        torch.save(self.state_dict(), path)

    def loads(self, path: Path) -> None:
        self.load_state_dict(torch.load(path, weights_only=True))

    def _empty(self) -> None:
        pass


class PrioritizedSampler(UniformSampler):
    """Prioritized experience replay (Schaul et al., 2016): in proportion to priority**alpha.

    Unlike TorchRL's sampler, it needs no C++ extension.
    """

    def __init__(
        self, rng: np.random.Generator, storage: TransitionStorage, alpha: float, clip: bool
    ) -> None:
        super().__init__(rng)
        self.storage, self.alpha, self.clip = storage, alpha, clip
        self.tree, self.top_priority, self.ready = SumTree(1), 1.0, range(0)
        self.follow_storage()

    def follow_storage(self) -> None:
        leaves, storage = self.tree.leaves, self.storage
        self.tree = SumTree(storage.max_size, storage.most_rows * storage.num_envs)
        self.tree.set(used := leaves.nonzero()[0], leaves[used])

    def sample(self, storage: TransitionStorage, batch_size: int) -> tuple[np.ndarray, dict]:
        index = self.tree.sample(batch_size, self.rng)
        return index, {"priority": torch.from_numpy(self.tree.leaves[index].astype(np.float32))}

    def mean_priority(self) -> float:
        return float(self.tree.levels[0].sum()) / len(self.storage)

    def extend(self, index: Tensor) -> None:
        """Give overwritten rows priority 0, and rows that became ready the highest priority."""
        before, now, storage = self.ready, self.storage.ready_rows(), self.storage
        retired = to_numpy(storage.indices(before.start, now.start))
        admitted = to_numpy(storage.indices(max(before.stop, now.start), now.stop))
        if len(retired):
            self.tree.set(retired, 0.0)
        self.tree.set(admitted, self.top_priority**self.alpha)
        self.ready = now

    def update_priority(self, index: Tensor, priority: Tensor, *, storage: Any = None) -> None:
        values = priority.numpy(force=True).astype(np.float64)
        values = values.clip(SMALLEST_PRIORITY, 1.0 if self.clip else None)
        self.top_priority = max(self.top_priority, float(values.max()))
        self.tree.set(index.numpy(force=True), values**self.alpha)

    def state_dict(self) -> dict[str, Any]:
        used = min(self.storage.rows_written, self.storage.rows) * self.storage.num_envs
        return {"leaves": torch.tensor(self.tree.leaves[:used]), "top_priority": self.top_priority}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        leaves = state_dict["leaves"].numpy()
        self.tree.set(np.arange(len(leaves)), leaves)
        self.top_priority, self.ready = state_dict["top_priority"], self.storage.ready_rows()

    def _empty(self) -> None:
        self.tree, self.top_priority, self.ready = SumTree(1), 1.0, range(0)
        self.follow_storage()
