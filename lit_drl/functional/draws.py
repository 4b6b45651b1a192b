"""Random draws that are made where a module's envs are: by NumPy, or by torch on their device."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

Shape = int | tuple[int, ...]


class DeviceDraws:
    """The methods of NumPy's `Generator` that acting and sampling use, for tensors.

    Each draw takes its seed from `seeds`, so a checkpoint needs no state but that generator's.
    """

    def __init__(self, seeds: np.random.Generator, device: torch.device) -> None:
        self._seeds, self._device = seeds, device
        self._generator = torch.Generator(device)

    def random(self, size: Shape) -> Tensor:
        return self._empty(size).uniform_(generator=self._seeded())

    def standard_normal(self, size: Shape, dtype: Any = np.float32) -> Tensor:
        return self._empty(size).normal_(generator=self._seeded())

    def gumbel(self, size: Shape) -> Tensor:
        return -(-self.random(size).clamp(min=torch.finfo().tiny).log()).log()

    def integers(self, low: int, high: int, size: Shape) -> Tensor:
        return self._empty(size, torch.int64).random_(low, high, generator=self._seeded())

    def permutation(self, size: int) -> Tensor:
        return torch.randperm(size, generator=self._seeded(), device=self._device)

    def _empty(self, size: Shape, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.empty(size, dtype=dtype, device=self._device)

    def _seeded(self) -> torch.Generator:
        return self._generator.manual_seed(int(self._seeds.integers(2**63)))


class DeviceGenerator(np.random.Generator):
    """A NumPy generator in every way, for which `draws_of` gives tensors on a device."""

    def __init__(self, seed: list[int], device: torch.device) -> None:
        super().__init__(np.random.PCG64(seed))
        self.draws = DeviceDraws(np.random.Generator(self.bit_generator), device)


def draws_of(rng: np.random.Generator) -> Any:
    """What to draw from. Its results are `Array`s."""
    return rng.draws if isinstance(rng, DeviceGenerator) else rng
