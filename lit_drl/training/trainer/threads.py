"""torch's thread count. On busy cores, several threads make a small MLP over ten times slower."""

import os
from typing import Any

import psutil
import torch

SMALL_NETWORK = 500_000  # trained parameters
_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")
AT_IMPORT = torch.get_num_threads()
_pinned: int | None = None


def trained_parameters(module: torch.nn.Module) -> int:
    return sum(weight.numel() for weight in module.parameters() if weight.requires_grad)


def is_small_mlp(model: Any) -> bool:
    return trained_parameters(model) < SMALL_NETWORK and not model.spaces.observation.has_images


def pin(threads: int) -> None:
    """Set a count that a fit leaves alone, even if it is torch's default."""
    global _pinned
    _pinned = threads
    torch.set_num_threads(threads)


def user_chose_a_count() -> bool:
    """Whether the user set the thread count. torch does not say, so any unusual count is theirs."""
    count, process = torch.get_num_threads(), psutil.Process()
    allowed = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else None
    usual = {psutil.cpu_count(), psutil.cpu_count(logical=False), allowed} & {AT_IMPORT}
    return count == _pinned or count not in usual or any(name in os.environ for name in _VARIABLES)
