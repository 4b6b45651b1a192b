"""Policy-gradient objectives. Inputs have shape [batch]."""

import torch
from torch import Tensor


def clipped_surrogate(
    ratio: Tensor, advantage: Tensor, clip_range: Tensor | float | None
) -> Tensor:
    """PPO's clipped surrogate objective, to be maximised. With no `clip_range` it is TRPO's."""
    surrogate = ratio * advantage
    if clip_range is not None:
        # Where the clipped term is the smaller, it has no gradient anyway.
        clipped = ratio.detach().clamp(1 - clip_range, 1 + clip_range)  # type: ignore[arg-type]
        # Inside the range the two are equal, and there `clamp` or `minimum` may halve the gradient.
        surrogate = torch.where(surrogate > clipped * advantage, clipped * advantage, surrogate)
    return surrogate.mean()


def kl_rate_change(kl: float, desired_kl: float) -> float:
    """What to multiply the learning rate by, after a step of this size (Rudin et al., 2021)."""
    if kl > 2 * desired_kl:
        return 1 / 1.5
    return 1.5 if 0 < kl < desired_kl / 2 else 1.0  # a policy that is held back says nothing


def squared_excess(action: Tensor, limits: Tensor) -> Tensor:
    """The mean squared distance of [batch, actions] from the box between the two `limits`."""
    return (action - action.detach().clamp(limits[0], limits[1])).square().sum(-1).mean()


def sums_without_own_episode(terms: Tensor, episode: Tensor, totals: Tensor) -> Tensor:
    """For each step, the `totals` of all episodes minus the sum of its own episode's `terms`.

    `terms` and the result are [steps, terms], and `episode` numbers each step's episode from 0.
    """
    return totals - torch.zeros_like(terms).index_add_(0, episode, terms)[episode]
