"""Running statistics, kept as buffers so that a checkpoint alone reproduces its actions.

Nothing here has a constant in the env's units, so any scale of an input gives the same result.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

CLIP = 10.0  # standard deviations
ROUNDING = torch.finfo(torch.float32).eps
MeanOverRanks = Callable[[Tensor], Tensor]


class RunningMoments(nn.Module):
    """The mean and variance of every sample seen."""

    mean: Tensor
    variance: Tensor
    count: Tensor

    def __init__(self, shape: tuple[int, ...] = ()) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(shape))
        self.register_buffer("variance", torch.ones(shape))
        self.register_buffer("count", torch.zeros((), dtype=torch.int64))

    @torch.no_grad()
    def update(self, batch: Tensor, mean_over_ranks: MeanOverRanks) -> None:
        """Update with one batch from each rank. The batches may differ in size."""
        size = mean_over_ranks(batch.new_full((), len(batch)))
        mean = self._mean_of(batch, size, mean_over_ranks)
        variance = mean_over_ranks((batch - mean).square().sum(0)) / size
        self.count += size.round().long()
        share, shift = size.round() / self.count, mean - self.mean
        self.variance.lerp_(variance, share).add_(share * (1 - share) * shift.square())
        self.mean.add_(share * shift)

    def update_if_any(self, batch: Tensor, mean_over_ranks: MeanOverRanks) -> None:
        """For batches that may be empty. Only the ranks that have samples count."""
        if share := mean_over_ranks(batch.new_full((), len(batch) > 0)):
            self.update(batch, lambda value: mean_over_ranks(value) / share)

    def _mean_of(self, batch: Tensor, size: Tensor, mean_over_ranks: MeanOverRanks) -> Tensor:
        # Summed as differences, so that a feature that is constant has a variance of exactly 0.
        origin = mean_over_ranks(batch[:1].sum(0))
        return origin + mean_over_ranks((batch - origin).sum(0)) / size


class Standardizer(RunningMoments):
    """Calling it standardises a batch. A feature that has never varied becomes 0."""

    gain: Tensor

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(shape)
        self.register_buffer("gain", torch.ones(shape))

    def forward(self, batch: Tensor) -> Tensor:
        return ((batch - self.mean) * self.gain).clamp(-CLIP, CLIP)

    def update(self, batch: Tensor, mean_over_ranks: MeanOverRanks) -> None:
        super().update(batch, mean_over_ranks)
        deviation = self.variance.sqrt()
        self.gain.copy_(torch.where(deviation > ROUNDING * self.mean.abs(), 1 / deviation, 0))


class RewardScale(RunningMoments):
    """What rewards are divided by: the samples' standard deviation, or their root mean square.

    It is at least a tenth of the largest sample, so a rare large reward needs no clipping.
    """

    peak: Tensor
    deviation: Tensor

    def __init__(self, is_centred: bool) -> None:
        super().__init__()
        self.is_centred = is_centred
        self.register_buffer("peak", torch.zeros(()))
        self.register_buffer("deviation", torch.ones(()))  # until the first nonzero reward

    def scale(self, rewards: Tensor) -> Tensor:
        return rewards / self.deviation

    def update(self, batch: Tensor, mean_over_ranks: MeanOverRanks) -> None:
        super().update(batch, mean_over_ranks)
        self.peak.copy_(self.peak.maximum(mean_over_ranks(batch.abs().max())))
        square = self.variance if self.is_centred else self.variance + self.mean.square()
        self.deviation.copy_(square.sqrt().maximum(self.peak / CLIP).where(self.peak > 0, 1))


class ClippedMoments(RunningMoments):
    """The normaliser of observations and rewards in checkpoints of the first two editions."""

    def forward(self, batch: Tensor) -> Tensor:
        return self.scale(batch - self.mean)

    @property
    def deviation(self) -> Tensor:
        return (self.variance + 1e-8).sqrt()

    def scale(self, batch: Tensor) -> Tensor:
        return (batch / self.deviation).clamp(-CLIP, CLIP)

    def _mean_of(self, batch: Tensor, size: Tensor, mean_over_ranks: MeanOverRanks) -> Tensor:
        return mean_over_ranks(batch.sum(0)) / size


def in_env_units(value: Tensor, scale: RewardScale | ClippedMoments | None) -> Tensor:
    """Convert a value that was learnt from scaled rewards back to the env's units."""
    return value if scale is None else value * scale.deviation
