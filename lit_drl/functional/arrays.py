"""Between torch and NumPy. On a CPU the two share memory, and nothing is copied."""

import numpy as np
import torch
from torch import Tensor


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


def to_tensor(array: np.ndarray, like: Tensor) -> Tensor:
    """On the device that `like` is on."""
    return torch.from_numpy(array).to(like.device)
