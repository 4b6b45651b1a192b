"""The dataloader for learning from a dataset."""

from collections.abc import Callable, Iterator

import numpy as np
from tensordict import TensorDict

from lit_drl.data.dataset_storage import StepStorage
from lit_drl.data.loader import Loader


class DatasetLoader(Loader):
    """Yields all of an iteration's minibatches as one flat TensorDict.

    `plan` is called before each iteration, and gives its number of updates and their batch size.
    """

    def __init__(
        self, storage: StepStorage, rng: np.random.Generator, plan: Callable[[], tuple[int, int]]
    ) -> None:
        super().__init__()
        self.storage, self.buffer, self.plan = storage, storage.buffer(rng), plan
        self.updates = self.batch_size = 0  # of the latest batch

    def __iter__(self) -> Iterator[TensorDict]:
        while True:  # Lightning counts the batches
            self.updates, self.batch_size = self.plan()
            yield self.buffer.sample(self.updates * self.batch_size)
