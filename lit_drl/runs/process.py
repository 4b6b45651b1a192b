"""Process-wide settings that make training faster. Importing lit_drl changes none of them."""

import ctypes
import platform
from pathlib import Path
from typing import Any

import lightning as L
import torch

from lit_drl import checks
from lit_drl.training.trainer.threads import count_alone, count_among, pin, suggest

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LARGEST_HEAP_BLOCK = 256 * 2**20  # replay buffers are larger, and are still allocated lazily


def tune_process(model: Any, threads: int | None = None) -> None:
    """Set torch's thread count and glibc's allocator to suit a model, as the command line does.

    Args:
        model: Any algorithm.
        threads: Default: a count that you have set, else what the size of an update repays.
    """
    if threads is None:
        suggest(count_alone(model))
    else:
        pin(checks.count("threads", threads))
    if platform.libc_ver()[0] == "glibc":
        # Otherwise each large activation gets a new mmap, and a page fault for each page.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_HEAP_BLOCK)
        mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_HEAP_BLOCK)


def fastest_precision(accelerator: Any = "auto") -> str:
    """bf16-mixed where the hardware supports bfloat16. Emulating it is many times slower."""
    if accelerator != "cpu" and torch.cuda.is_available():
        is_native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        is_native = _cpu_has_bf16()
    return "bf16-mixed" if is_native else "32-true"


def _cpu_has_bf16() -> bool:
    if hasattr(torch.cpu, "get_capabilities"):  # which older releases lack
        return torch.cpu.get_capabilities().get("avx512_bf16", False)
    flags = Path("/proc/cpuinfo")
    return flags.exists() and "avx512_bf16" in flags.read_text()


class TuneProcess(L.Callback):
    """Calls `tune_process` on each rank, after Lightning's launcher has set its thread count."""

    def __init__(self, threads: int | None) -> None:
        self.threads = None if threads is None else checks.count("run.threads", threads)

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        share = count_among(pl_module, trainer.num_devices) if trainer.num_devices > 1 else None
        tune_process(pl_module, self.threads or share)
