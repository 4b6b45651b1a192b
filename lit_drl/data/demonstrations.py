"""A dataset beside a replay buffer, which fills a share of each minibatch."""

import numpy as np
import torch
from tensordict import TensorDict

from lit_drl.data.dataset_storage import DatasetTransitions

NOT_IN_THE_BUFFER = -1  # a demonstration's "index"


class Demonstrations:
    def __init__(self, storage: DatasetTransitions, rng: np.random.Generator) -> None:
        self.storage, self.buffer = storage, storage.buffer(rng)
        self.share = 0.0

    def mix_into(self, batch: TensorDict, mean_priority: float) -> None:
        """Replace evenly spaced rows, so that every minibatch of the batch gets its share.

        Demonstrations are sampled uniformly. Their importance weight is therefore that of a
        transition with the mean priority, which a prioritized sampler draws just as often.
        """
        rows = torch.from_numpy(np.diff(np.floor(np.arange(len(batch) + 1) * self.share)) > 0)
        if not (count := int(rows.sum())):
            return
        drawn = dict(self.buffer.sample(count).items())
        drawn |= {"index": NOT_IN_THE_BUFFER, "priority": mean_priority}
        for key, column in batch.items():
            column[rows] = torch.as_tensor(drawn[key]).to(column)
