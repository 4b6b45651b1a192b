"""Communication between the DDP processes (ranks) that train one module."""

from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    """Every rank must make the same calls in the same order, or the others wait for ever."""

    index: int = 0
    size: int = 1

    def mean(self, tensor: Tensor) -> Tensor:
        if self.size == 1:
            return tensor
        total = tensor.detach().clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total)
        return total / self.size

    def max(self, tensor: Tensor) -> Tensor:
        if self.size == 1:
            return tensor
        largest = tensor.detach().clone(memory_format=torch.contiguous_format)
        dist.all_reduce(largest, dist.ReduceOp.MAX)
        return largest

    def gather(self, value: T) -> list[T]:
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        # Gloo cannot write into tensors made in inference mode, which validation runs in.
        with torch.inference_mode(False):
            dist.all_gather_object(values, value)
        return values

    def gather_on_first(self, value: T) -> list[T]:
        """For large values: through host memory, and to no rank but the first."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        group = dist.new_group(backend="gloo")
        with torch.inference_mode(False):
            dist.gather_object(value, values if self.index == 0 else None, dst=0, group=group)
        dist.destroy_process_group(group)
        return values if self.index == 0 else []

    def agreed_signal(self, own: int, device: torch.device) -> int:
        """A signal that any rank has received, or 0."""
        if self.size > 1 and self.mean(torch.full((), float(own), device=device)):
            return max(self.gather(own))
        return own

    def standardize(self, values: Tensor) -> Tensor:
        """To mean 0 and standard deviation 1 over all ranks. A single value is left as it is."""
        if self.size == 1:
            return (values - values.mean()) / (values.std() + 1e-8) if len(values) > 1 else values
        total, count = self.mean(torch.stack([values.sum(), values.new_full((), len(values))]))
        centred = values - total / count
        variance = self.mean(centred.square().sum()) / (count - 1 / self.size)
        return centred / (variance.sqrt() + 1e-8)
