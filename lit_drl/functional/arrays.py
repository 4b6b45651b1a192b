"""Arrays that stay where they are: NumPy's on the CPU, and torch's on any other device.

A NumPy call costs a fraction of a torch call, and shares a CPU tensor's memory. Code that takes an
`Array` uses only what the two libraries spell alike, so it is written once for both.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = Any  # np.ndarray or Tensor


def library_of(array: Array) -> Any:
    return torch if isinstance(array, Tensor) else np


def to_array(tensor: Tensor) -> Array:
    """Without a gradient, and without a copy."""
    return to_numpy(tensor) if tensor.is_cpu else tensor.detach()


def to_numpy(array: Array) -> np.ndarray:
    return array.numpy(force=True) if isinstance(array, Tensor) else array


def to_tensor(array: Array, like: Tensor) -> Tensor:
    """On the device that `like` is on."""
    return torch.as_tensor(array).to(like.device)


def beside(other: Array, array: Array) -> Array:
    """`array` in the library, and on the device, of `other`."""
    return to_tensor(array, like=other) if isinstance(other, Tensor) else to_numpy(array)


def copy_of(array: Array) -> Array:
    return array.clone() if isinstance(array, Tensor) else array.copy()
