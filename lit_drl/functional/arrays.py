"""Between torch and NumPy. On a CPU the two share memory, and nothing is copied."""

import numpy as np
import torch
from torch import Tensor


def to_numpy(tensor: Tensor) -> np.ndarray:
    # `force` costs several times as much, even where there is nothing to do.
    return tensor.numpy(force=not tensor.is_cpu or tensor.requires_grad)


def to_tensor(array: np.ndarray, like: Tensor) -> Tensor:
    """On the device that `like` is on."""
    tensor = torch.from_numpy(array)
    return tensor if like.is_cpu else tensor.to(like.device)
