"""Action distributions, each given by one tensor of shape [batch, parameters].

torch.distributions checks its arguments and draws from the global generator. These do neither,
and one tensor is all that a rollout must keep to know the policy that acted.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lit_drl.functional.arrays import beside, to_tensor
from lit_drl.functional.draws import draws_of
from lit_drl.functional.td import of_action
from lit_drl.spaces.actions import ActionLayout

# Finite, so that a forbidden action's zero probability times its logarithm is zero.
FORBIDDEN_LOGIT = -1e9


class Distribution(ABC):
    """Log-probabilities, entropies and KLs have shape [batch]."""

    mean: Tensor  # of the Box dimensions, if there are any

    def __init__(self, parameters: Tensor) -> None:
        self.parameters = parameters

    @abstractmethod
    def mode(self) -> Tensor: ...

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> Tensor: ...

    @abstractmethod
    def log_prob(self, action: Tensor) -> Tensor: ...

    @abstractmethod
    def entropy(self) -> Tensor: ...

    @abstractmethod
    def kl_from(self, old_parameters: Tensor) -> Tensor:
        """KL(old ‖ self)."""

    @abstractmethod
    def fisher_roots(self) -> Iterator[Tensor]:
        """Vectors v, shaped like `parameters`, whose Σ vvᵀ is each sample's Fisher matrix."""


class Categorical(Distribution):
    """Its parameters are logits."""

    @property
    def log_probs(self) -> Tensor:
        return self.parameters.log_softmax(-1)

    def mode(self) -> Tensor:
        return self.parameters.argmax(-1)

    def sample(self, rng: np.random.Generator) -> Tensor:
        noise = draws_of(rng).gumbel(size=self.parameters.shape)
        return torch.as_tensor((beside(noise, self.parameters) + noise).argmax(-1))

    def log_prob(self, action: Tensor) -> Tensor:
        return of_action(self.log_probs, action)

    def entropy(self) -> Tensor:
        log_probs = self.log_probs
        return -(log_probs.exp() * log_probs).sum(-1)

    def kl_from(self, old_parameters: Tensor) -> Tensor:
        old = old_parameters.log_softmax(-1)
        return (old.exp() * (old - self.log_probs)).sum(-1)

    def fisher_roots(self) -> Iterator[Tensor]:
        probs = self.log_probs.detach().exp()
        for action, one_hot in enumerate(torch.eye(probs.shape[1], device=probs.device)):
            yield probs[:, action, None].sqrt() * (one_hot - probs)


class MultiCategorical(Distribution):
    """Independent choices, their logits end to end."""

    def __init__(self, parameters: Tensor, sizes: tuple[int, ...]) -> None:
        super().__init__(parameters)
        self.sizes = list(sizes)
        self.choices = [Categorical(logits) for logits in parameters.split(self.sizes, -1)]

    def mode(self) -> Tensor:
        return torch.stack([choice.mode() for choice in self.choices], -1)

    def sample(self, rng: np.random.Generator) -> Tensor:
        return torch.stack([choice.sample(rng) for choice in self.choices], -1)

    def log_prob(self, action: Tensor) -> Tensor:
        pairs = zip(self.choices, action.unbind(-1), strict=True)
        return torch.stack([choice.log_prob(chosen) for choice, chosen in pairs]).sum(0)

    def entropy(self) -> Tensor:
        return torch.stack([choice.entropy() for choice in self.choices]).sum(0)

    def kl_from(self, old_parameters: Tensor) -> Tensor:
        pairs = zip(self.choices, old_parameters.split(self.sizes, -1), strict=True)
        return torch.stack([choice.kl_from(old) for choice, old in pairs]).sum(0)

    def fisher_roots(self) -> Iterator[Tensor]:
        for index, choice in enumerate(self.choices):
            margins = sum(self.sizes[:index]), sum(self.sizes[index + 1 :])
            yield from (pad(root, margins) for root in choice.fisher_roots())


class Gaussian(Distribution):
    """Its parameters are the means, then the logarithms of the standard deviations."""

    def __init__(self, parameters: Tensor) -> None:
        super().__init__(parameters)
        self.mean, self.log_std = parameters.chunk(2, -1)

    def mode(self) -> Tensor:
        return self.mean

    def sample(self, rng: np.random.Generator) -> Tensor:
        noise = draws_of(rng).standard_normal(self.mean.shape, dtype=np.float32)
        return torch.addcmul(self.mean, self.log_std.exp(), to_tensor(noise, like=self.mean))

    def log_prob(self, action: Tensor) -> Tensor:
        deviation = (action - self.mean) / self.log_std.exp()
        return -(deviation.square() / 2 + self.log_std + math.log(2 * math.pi) / 2).sum(-1)

    def entropy(self) -> Tensor:
        return (self.log_std + math.log(2 * math.pi * math.e) / 2).sum(-1)

    def kl_from(self, old_parameters: Tensor) -> Tensor:
        old = Gaussian(old_parameters)
        log_ratio = old.log_std - self.log_std
        shift = (old.mean - self.mean) / self.log_std.exp()
        return (((2 * log_ratio).expm1() + shift.square()) / 2 - log_ratio).sum(-1)

    def fisher_roots(self) -> Iterator[Tensor]:
        log_std = self.log_std.detach()
        diagonal = torch.cat([(-log_std).exp(), torch.full_like(log_std, math.sqrt(2))], -1)
        for one_hot in torch.eye(diagonal.shape[1], device=diagonal.device):
            yield diagonal * one_hot


class Mixed(Distribution):
    """Independent choices and a Gaussian. The choices come first, in parameters as in actions."""

    def __init__(self, parameters: Tensor, sizes: tuple[int, ...]) -> None:
        super().__init__(parameters)
        self.widths = [sum(sizes), parameters.shape[-1] - sum(sizes)]
        logits, of_boxes = parameters.split(self.widths, -1)
        self.discrete, self.box = MultiCategorical(logits, sizes), Gaussian(of_boxes)
        self.mean = self.box.mean

    def mode(self) -> Tensor:
        return torch.cat([self.discrete.mode().to(self.mean.dtype), self.mean], -1)

    def sample(self, rng: np.random.Generator) -> Tensor:
        return torch.cat([self.discrete.sample(rng).to(self.mean), self.box.sample(rng)], -1)

    def log_prob(self, action: Tensor) -> Tensor:
        indices, reals = action.split([len(self.discrete.sizes), self.mean.shape[-1]], -1)
        return self.discrete.log_prob(indices.long()) + self.box.log_prob(reals)

    def entropy(self) -> Tensor:
        return self.discrete.entropy() + self.box.entropy()

    def kl_from(self, old_parameters: Tensor) -> Tensor:
        logits, of_boxes = old_parameters.split(self.widths, -1)
        return self.discrete.kl_from(logits) + self.box.kl_from(of_boxes)

    def fisher_roots(self) -> Iterator[Tensor]:
        yield from (pad(root, (0, self.widths[1])) for root in self.discrete.fisher_roots())
        yield from (pad(root, (self.widths[0], 0)) for root in self.box.fisher_roots())


def parameters_from(
    layout: ActionLayout,
    output: Tensor,
    action_mask: Tensor | None,
    gaussian: Callable[[Tensor], Tensor],
) -> Tensor:
    """From a head's output. `gaussian` gives the parameters of its Box dimensions."""
    if layout.kind == "continuous":
        return gaussian(output)
    if layout.kind != "mixed":
        return _masked(output, action_mask)
    logits, of_boxes = output.split([sum(layout.sizes), layout.box_dims], -1)
    return torch.cat([_masked(logits, action_mask), gaussian(of_boxes)], -1)


def _masked(logits: Tensor, action_mask: Tensor | None) -> Tensor:
    return logits if action_mask is None else logits.masked_fill(~action_mask, FORBIDDEN_LOGIT)


def distribution(layout: ActionLayout, parameters: Tensor) -> Distribution:
    if layout.kind == "discrete":
        return Categorical(parameters)
    if layout.kind == "multi-discrete":
        return MultiCategorical(parameters, layout.sizes)
    return Mixed(parameters, layout.sizes) if layout.kind == "mixed" else Gaussian(parameters)
