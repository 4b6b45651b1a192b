"""Keeps the module's torch settings and random numbers apart from an env's."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


@contextmanager
def plain_torch(device: torch.device) -> Iterator[None]:
    """Without mixed precision, which would blur the physics, and without inference mode.

    Validation runs in that mode, and a buffer that an env makes there can never be rewritten.
    """
    with torch.inference_mode(False), torch.no_grad(), torch.autocast(device.type, enabled=False):
        yield


class TorchStreams:
    """An env's own state of torch's global generators, which many simulators seed and draw from."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._devices = list(dict.fromkeys([torch.device("cpu"), device]))
        self.seed(0)

    def seed(self, seed: int) -> None:
        generators = (torch.Generator(device).manual_seed(seed) for device in self._devices)
        self._states = [generator.get_state() for generator in generators]

    @contextmanager
    def in_use(self) -> Iterator[None]:
        with plain_torch(self._device):
            outer = self._swap(self._states)
            try:
                yield
            finally:
                self._states = self._swap(outer)

    def _swap(self, states: list[Tensor]) -> list[Tensor]:
        before = [torch.get_rng_state()]
        torch.set_rng_state(states[0])
        if len(states) > 1:
            backend = torch.get_device_module(self._device)
            before.append(backend.get_rng_state(self._device))
            backend.set_rng_state(states[1], self._device)
        return before
