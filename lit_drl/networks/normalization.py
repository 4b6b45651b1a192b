"""Running statistics, kept as buffers so that a checkpoint alone reproduces its actions."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

CLIP = 10.0
MeanOverRanks = Callable[[Tensor], Tensor]


class RunningMoments(nn.Module):
    """The mean and variance of every sample seen. Calling it standardises a batch."""

    mean: Tensor
    variance: Tensor
    count: Tensor

    def __init__(self, shape: tuple[int, ...] = ()) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(shape))
        self.register_buffer("variance", torch.ones(shape))
        self.register_buffer("count", torch.zeros((), dtype=torch.int64))

    def forward(self, batch: Tensor) -> Tensor:
        return self.scale(batch - self.mean)

    @property
    def deviation(self) -> Tensor:
        return (self.variance + 1e-8).sqrt()

    def scale(self, batch: Tensor) -> Tensor:
        return (batch / self.deviation).clamp(-CLIP, CLIP)

    @torch.no_grad()
    def update(self, batch: Tensor, mean_over_ranks: MeanOverRanks) -> None:
        """Take in a batch from every rank. The batches may differ in size."""
        size = mean_over_ranks(batch.new_full((), len(batch)))
        mean = mean_over_ranks(batch.sum(0)) / size
        variance = mean_over_ranks((batch - mean).square().sum(0)) / size
        self.count += size.round().long()
        share, shift = size.round() / self.count, mean - self.mean
        self.variance.lerp_(variance, share).add_(share * (1 - share) * shift.square())
        self.mean.add_(share * shift)
