"""TensorDicts without their checks of shape and device, which cost more than a small env's step.

These use TensorDict's private methods, which is why its minor version is pinned.
"""

import torch
from tensordict import TensorDict
from torch import Tensor


def new(tensors: dict[str, Tensor], batch_size: torch.Size) -> TensorDict:
    return TensorDict._new_unsafe(tensors, batch_size, nested=False)


def entries(tensordict: TensorDict) -> dict[str, Tensor]:
    """The TensorDict's own dict, to read and to write."""
    return tensordict._tensordict
