"""The maths of SAC, TD3, TQC and XQC. Actions lie in [-1, 1]."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

LOG_STD_RANGE = (-20.0, 2.0)


def unsquashed(mean: Tensor, log_std: Tensor, noise: Tensor) -> Tensor:
    return mean + log_std.clamp(*LOG_STD_RANGE).exp() * noise


def squashed_gaussian(mean: Tensor, log_std: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """tanh(mean + std · noise), [batch, actions], and its log-probability, [batch]."""
    raw = unsquashed(mean, log_std, noise)
    gaussian = -noise.square() / 2 - log_std.clamp(*LOG_STD_RANGE) - math.log(2 * math.pi) / 2
    # log(1 - tanh²), in a form that stays finite where tanh rounds to ±1
    log_slope = 2 * (math.log(2) - raw - softplus(-2 * raw))
    return raw.tanh(), (gaussian - log_slope).sum(-1)


def without_highest(quantiles: Tensor, dropped_each: int) -> Tensor:
    """TQC's truncation: pool all critics' quantiles, and drop the top `dropped_each` per critic.

    [critics, batch, quantiles] to [batch, critics × (quantiles - dropped_each)].
    """
    critics, _, count = quantiles.shape
    pooled = quantiles.transpose(0, 1).flatten(1)
    return torch.sort(pooled).values[:, : critics * (count - dropped_each)]


def pink_noise(steps: int, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """[steps, *shape]. Each entry is standard normal, and power falls as 1 / frequency in time."""
    frequency = np.arange(steps // 2 + 1).clip(min=1)  # frequency 0 gets the power of 1
    amplitude = frequency**-0.5
    response = np.fft.irfft(amplitude, steps)
    spectrum = np.fft.rfft(rng.standard_normal((*shape, steps))) * amplitude
    noise = np.fft.irfft(spectrum, steps) / np.linalg.norm(response)
    return np.ascontiguousarray(np.moveaxis(noise, -1, 0), dtype=np.float32)
