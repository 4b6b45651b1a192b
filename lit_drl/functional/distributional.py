"""Targets and losses for return distributions."""

import torch
from torch import Tensor


def project(values: Tensor, probabilities: Tensor, v_min: float, v_max: float) -> Tensor:
    """C51's projection: split each value's probability between the two nearest atoms.

    The support has as many atoms as the inputs. All shapes are [batch, atoms].
    """
    last = values.shape[-1] - 1
    position = ((values - v_min) * (last / (v_max - v_min))).clamp(0, last)
    lower = position.floor().clamp(max=last - 1)
    upper_share = probabilities * (position - lower)
    index = lower.long()
    projected = torch.zeros_like(probabilities).scatter_add_(-1, index, probabilities - upper_share)
    return projected.scatter_add_(-1, index + 1, upper_share)


def of_lowest_mean(probabilities: Tensor, support: Tensor) -> Tensor:
    """The distribution with the lowest mean: [critics, batch, atoms] to [batch, atoms]."""
    lowest = (probabilities * support).sum(-1, keepdim=True).argmin(0, keepdim=True)
    return probabilities.gather(0, lowest.expand(-1, -1, len(support)))[0]


def categorical_loss(logits: Tensor, target: Tensor) -> Tensor:
    """KL(target ‖ softmax(logits)): [batch, atoms] to [batch]."""
    return (torch.xlogy(target, target) - target * logits.log_softmax(-1)).sum(-1)


def quantile_loss(quantiles: Tensor, target: Tensor, huber: bool) -> Tensor:
    """Quantile regression, summed over quantiles and averaged over target samples.

    `quantiles` is [batch, quantiles], `target` is [batch, samples], and the result is [batch].
    """
    size = quantiles.shape[-1]
    levels = (torch.arange(size, dtype=target.dtype, device=target.device)[:, None] + 0.5) / size
    # Autograd would pass over all pairs twice more, so the gradient is computed here instead.
    with torch.no_grad():
        error = target[:, None, :] - quantiles[:, :, None]
        cost_slope = error.clamp(-1, 1) if huber else error.sign()
        if huber:
            error.sub_(cost_slope, alpha=0.5)  # now cost = cost_slope * error, in either case
        # |τ - 1[y < ζ]| * cost_slope, without a mask
        slope = cost_slope.abs().mul_(levels - 0.5).add_(cost_slope, alpha=0.5)
        loss = error.mul_(slope).sum((1, 2))
    return (loss - (slope.sum(2) * (quantiles - quantiles.detach())).sum(1)) / target.shape[-1]
