"""Weight initialisation that depends only on a seed."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_RANDOM = {
    *(Tensor.uniform_, Tensor.normal_, Tensor.random_, Tensor.bernoulli_),
    *(torch.rand, torch.randn, torch.randint, torch.randperm, torch.normal, torch.bernoulli),
}


class SeededWeights(TorchFunctionMode):
    """Layers made in this context draw from a generator of their own.

    torch's global one is left alone, and other threads, which share it, cannot disturb the draws.
    """

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._generator = torch.Generator().manual_seed(seed)

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        draws = function in _RANDOM or "generator" in kwargs  # as nn.init's functions do
        if draws and kwargs.get("generator") is None:
            devices = (x.device for x in (*args, *kwargs.values()) if isinstance(x, Tensor))
            if torch.device(next(devices, kwargs.get("device") or "cpu")).type == "cpu":
                kwargs = kwargs | {"generator": self._generator}
        return function(*args, **kwargs)
