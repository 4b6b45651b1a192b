"""What every dataloader here has in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

from tensordict import TensorDict


def already_collated(batch: TensorDict) -> TensorDict:
    """A replay buffer's `collate_fn`: our storages give whole batches."""
    return batch


class Loader(ABC):
    """One batch is one iteration, and is made only when it is asked for.

    It has a length, because Lightning prefetches from a loader without one. A prefetched rollout
    would be one update stale, and a checkpoint would have the random state of a later batch.
    """

    has_even_batches = True

    def __init__(self) -> None:
        self.iterations_per_epoch = 1
        self.epoch_is_over = False

    def __len__(self) -> int:
        return self.iterations_per_epoch

    @abstractmethod
    def __iter__(self) -> Iterator[TensorDict]: ...

    def state_dict(self) -> dict[str, Any]:
        """Empty: it only tells Lightning that we can resume. Ranks save their own state."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:  # noqa: B027
        pass
