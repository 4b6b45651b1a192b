"""NoisyNet (Fortunato et al., 2017): linear layers with learned parameter noise."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.functional import linear


class NoisyLinear(nn.Linear):
    """Weights μ + σ·ε, where `weight` and `bias` are the means. `perturbed` gives it its ε."""

    def __init__(self, inputs: int, outputs: int, sigma: float, factorised: bool) -> None:
        super().__init__(inputs, outputs)
        self.factorised = factorised
        self.weight_sigma = nn.Parameter(torch.full((outputs, inputs), sigma / inputs**0.5))
        self.bias_sigma = nn.Parameter(torch.full((outputs,), sigma / inputs**0.5))
        self.noise_size = outputs + inputs if factorised else outputs * (inputs + 1)
        self.normal: Tensor | None = None

    def forward(self, features: Tensor) -> Tensor:
        if self.normal is None:
            return linear(features, self.weight, self.bias)
        weight_noise, bias_noise = self.epsilon(self.normal)
        weight = torch.addcmul(self.weight, self.weight_sigma, weight_noise)
        return linear(features, weight, torch.addcmul(self.bias, self.bias_sigma, bias_noise))

    def epsilon(self, normal: Tensor) -> tuple[Tensor, Tensor]:
        """The noise of the weight and of the bias, from `noise_size` standard normal draws."""
        if not self.factorised:
            rows = normal.view(self.out_features, -1)
            return rows[:, :-1], rows[:, -1]
        scaled = normal.abs().sqrt().copysign(normal)
        output_side, input_side = scaled[: self.out_features], scaled[self.out_features :]
        return output_side.outer(input_side), output_side

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, factorised={self.factorised}"


def noisy_layers(network: nn.Module) -> list[NoisyLinear]:
    return [layer for layer in network.modules() if isinstance(layer, NoisyLinear)]


def noise_size(network: nn.Module) -> int:
    return sum(layer.noise_size for layer in noisy_layers(network))


@torch.no_grad()
def noise_magnitude(network: nn.Module) -> Tensor:
    """The mean |σ| over all noisy weights."""
    sigmas = [layer.weight_sigma for layer in noisy_layers(network)]
    total = torch.stack([sigma.abs().sum() for sigma in sigmas]).sum()
    return total / sum(sigma.numel() for sigma in sigmas)


@contextmanager
def perturbed(network: nn.Module, normal: Tensor) -> Iterator[None]:
    """Give the noisy layers these standard normal draws, for the forward passes in this context."""
    layers, start = noisy_layers(network), 0
    for layer in layers:
        layer.normal = normal[start : start + layer.noise_size]
        start += layer.noise_size
    try:
        yield
    finally:
        for layer in layers:
            layer.normal = None
