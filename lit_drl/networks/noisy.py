"""Linear layers with learned parameter noise."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear


class NoisyLinear(nn.Linear):
    """Weights μ + σ·ε, where `weight` and `bias` are the means. `resample` sets ε."""

    def __init__(self, inputs: int, outputs: int, sigma: float, factorised: bool) -> None:
        super().__init__(inputs, outputs)
        self.factorised = factorised
        self.weight_sigma = nn.Parameter(torch.full((outputs, inputs), sigma / inputs**0.5))
        self.bias_sigma = nn.Parameter(torch.full((outputs,), sigma / inputs**0.5))
        self.noise: tuple[Tensor, Tensor] | None = None

    def resample(self, rng: np.random.Generator | None) -> None:
        """Draw new noise, or with no generator turn it off."""
        if rng is None:
            self.noise = None
            return
        outputs, inputs = self.out_features, self.in_features
        if self.factorised:
            normal = rng.standard_normal(outputs + inputs, dtype=np.float32)
            scaled = torch.from_numpy(np.sign(normal) * np.sqrt(np.abs(normal)))
            output_side, input_side = scaled.to(self.weight.device).split([outputs, inputs])
            self.noise = output_side.outer(input_side), output_side
        else:
            normal = rng.standard_normal((outputs, inputs + 1), dtype=np.float32)
            noise = torch.from_numpy(normal).to(self.weight.device)
            self.noise = noise[:, :-1], noise[:, -1]

    def forward(self, features: Tensor) -> Tensor:
        if self.noise is None:
            return super().forward(features)
        weight_noise, bias_noise = self.noise
        weight = torch.addcmul(self.weight, self.weight_sigma, weight_noise)
        return linear(features, weight, torch.addcmul(self.bias, self.bias_sigma, bias_noise))
