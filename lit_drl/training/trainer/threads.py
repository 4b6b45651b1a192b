"""torch's thread count. On busy cores, several threads make a small MLP over ten times slower.

The count decides the rounding of a run, so it follows from the arguments and never from a clock.
"""

import os
from typing import Any

import psutil
import torch

SMALL_NETWORK = 500_000  # trained parameters
# Of an update's forward pass. A second thread gained 1.6× at 56 million, and nothing at 4 million.
MULTIPLY_ADDS_PER_THREAD = 25_000_000
_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")
AT_IMPORT = torch.get_num_threads()
_IS_FROM_A_VARIABLE = any(name in os.environ for name in _VARIABLES)  # before DDP sets one itself
_pinned: int | None = None
_suggested: int | None = None


def trained_parameters(module: torch.nn.Module) -> int:
    return sum(weight.numel() for weight in module.parameters() if weight.requires_grad)


def is_small_mlp(model: Any) -> bool:
    return trained_parameters(model) < SMALL_NETWORK and not model.spaces.observation.has_images


def count_alone(model: Any) -> int:
    """For a run that has the machine to itself. One that has begun keeps its count."""
    if not is_small_mlp(model):
        return AT_IMPORT
    # Without minibatches, updates are too rare to matter beside the steps of the envs.
    multiply_adds = trained_parameters(model) * getattr(model._settings, "batch_size", 0)
    wanted = model._optimization.threads or multiply_adds // MULTIPLY_ADDS_PER_THREAD
    return max(1, min(wanted, AT_IMPORT))


def count_among(model: Any, processes: int) -> int:
    """For a study's run or a DDP rank, where more processes use the cores better than threads."""
    if _IS_FROM_A_VARIABLE:
        return AT_IMPORT
    return 1 if is_small_mlp(model) else max(1, AT_IMPORT // processes)


def pin(threads: int) -> None:
    """Set a count that a fit leaves alone, even if it is torch's default."""
    global _pinned
    _pinned = threads
    torch.set_num_threads(threads)


def suggest(threads: int) -> None:
    """Set a count that a fit may still change, as a resume does. The user's own stays."""
    global _suggested
    if not user_chose_a_count():
        _suggested = threads
        torch.set_num_threads(threads)


def user_chose_a_count() -> bool:
    """Whether the user set the thread count. torch does not say, so any unusual count is theirs."""
    count, process = torch.get_num_threads(), psutil.Process()
    allowed = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else None
    usual = {psutil.cpu_count(), psutil.cpu_count(logical=False), allowed} & {AT_IMPORT}
    is_unusual = count not in usual and count != _suggested
    return count == _pinned or is_unusual or any(name in os.environ for name in _VARIABLES)
