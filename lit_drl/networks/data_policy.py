"""The networks that learn from a dataset's actions, whose scale may be far from their bounds."""

import torch
from torch import Tensor, nn

from lit_drl.networks.control import Critics
from lit_drl.networks.distributions import Distribution, distribution, parameters_from
from lit_drl.networks.encoders import Architecture
from lit_drl.networks.inputs import OneHotInput
from lit_drl.networks.modes import in_float32
from lit_drl.networks.normalization import Standardizer
from lit_drl.spaces.actions import ActionLayout

# In standard deviations of the data's actions. Without a floor, the dimension that is easiest to
# predict would take over the gradient.
LOWEST_LOG_STD = -3.0
TINY = 1e-6  # on the scale of actions in [-1, 1]


def shift_and_scale(mean: Tensor, spread: Tensor, is_bounded: Tensor) -> tuple[Tensor, Tensor]:
    """Applied to a standard normal output before tanh, they give about this mean and spread."""
    inside = mean.clamp(TINY - 1, 1 - TINY)
    before_tanh = ((1 + inside) / (1 - inside)).log() / 2
    # With a rare action far from the usual bound, the slope alone would make the scale huge.
    scale = (spread / (1 - inside.square())).clamp(max=2)
    return before_tanh.where(is_bounded, mean), scale.where(is_bounded, spread)


class DataPolicy(nn.Module):
    """Categorical for choices, and for Boxes a Gaussian whose mean tanh keeps within the bounds.

    A Gaussian's head and `log_std` are in units of the data's own spread of actions.
    """

    is_bounded: Tensor

    def __init__(self, architecture: Architecture, actions: ActionLayout) -> None:
        super().__init__()
        self.actions, self.inputs = actions, architecture.inputs()
        self.body, width = architecture.body()
        self.head = nn.Linear(width, actions.width)
        for parameter in self.head.parameters():  # it starts at the mean action, or uniform
            parameter.detach().mul_(0.1)
        self.log_std = nn.Parameter(torch.zeros(actions.box_dims)) if actions.box_dims else None
        self.action_moments = Standardizer((actions.box_dims,)) if actions.box_dims else None
        self.register_buffer("is_bounded", torch.tensor(actions.is_bounded), persistent=False)

    def forward(self, observation: Tensor, action_mask: Tensor | None = None) -> Distribution:
        output = in_float32(self.head, self.body(self.inputs(observation)))
        parameters = parameters_from(self.actions, output, action_mask, self._gaussian)
        return distribution(self.actions, parameters)

    def _gaussian(self, output: Tensor) -> Tensor:
        assert self.log_std is not None
        assert self.action_moments is not None
        spread = self.action_moments.variance.sqrt()
        shift, scale = shift_and_scale(self.action_moments.mean, spread, self.is_bounded)
        raw = torch.addcmul(shift, scale, output)
        mean = torch.where(self.is_bounded, raw.tanh(), raw)
        log_std = self.log_std.clamp(min=LOWEST_LOG_STD) + spread.clamp(min=TINY).log()
        return torch.cat([mean, log_std.expand_as(mean)], -1)


class DataCritics(Critics):
    """Q-values of the given actions, of any kind: [critics, batch].

    A Box's actions are standardised, and choices are one-hot.
    """

    def __init__(self, architecture: Architecture, actions: ActionLayout, critics: int) -> None:
        super().__init__(architecture, actions.width, critics, 1, layer_norm=True, dropout=0.0)
        self.actions = actions
        self.action_moments = Standardizer((actions.box_dims,)) if actions.box_dims else None
        self.one_hot = OneHotInput(actions.sizes) if actions.sizes else None

    def values(self, observation: Tensor, action: Tensor) -> Tensor:
        return self(observation, self._features_of(action)).squeeze(-1)

    def _features_of(self, action: Tensor) -> Tensor:
        if self.one_hot is None or self.action_moments is None:
            return (self.one_hot or self.action_moments)(action)  # type: ignore[misc]
        indices, reals = self.actions.split(action)
        return torch.cat([self.one_hot(indices.long()), self.action_moments(reals)], 1)


class ValueNetwork(nn.Module):
    """State values, [batch]. They depend on which actions are allowed, so it reads the mask too."""

    def __init__(self, architecture: Architecture, mask_size: int) -> None:
        super().__init__()
        self.inputs = architecture.inputs()
        self.encoder, width = architecture.new_encoder(copy_own=True)
        layers, width = architecture.hidden_layers(width + mask_size, architecture.hidden_sizes)
        self.hidden, self.head = nn.Sequential(*layers), nn.Linear(width, 1)

    def forward(self, observation: Tensor, action_mask: Tensor | None = None) -> Tensor:
        features = self.encoder(self.inputs(observation))
        if action_mask is not None:
            features = torch.cat([features, action_mask.to(features.dtype)], 1)
        return in_float32(self.head, self.hidden(features)).squeeze(-1)
