"""A progress bar that counts timesteps."""

import sys
from statistics import fmean
from typing import Any

import lightning as L
from lightning.pytorch.callbacks import ProgressBar
from tqdm.auto import tqdm

_FORMAT = (
    "{percentage:3.0f}%|{bar}| {n:,}/{total:,} timesteps{postfix}, "
    "{rate_noinv_fmt}, {remaining} left"
)


class TimestepProgressBar(ProgressBar):
    """One bar for the whole budget, with the recent return, the speed and the time left."""

    def __init__(self) -> None:
        super().__init__()
        self._bar: tqdm | None = None
        self._is_enabled = True

    def disable(self) -> None:
        self._is_enabled = False

    def enable(self) -> None:
        self._is_enabled = True

    def print(self, *args: Any, sep: str = " ", **kwargs: Any) -> None:
        tqdm.write(sep.join(map(str, args)))

    def on_train_start(self, trainer: L.Trainer, pl_module: Any) -> None:
        self._bar = tqdm(
            total=pl_module.total_timesteps,
            initial=min(pl_module.timesteps, pl_module.total_timesteps),
            unit="",
            unit_scale=False,
            bar_format=_FORMAT,
            dynamic_ncols=True,
            smoothing=0.05,
            mininterval=0.2 if sys.stderr.isatty() else 5,  # spare a log file
            disable=not self._is_enabled,
        )

    def on_train_batch_end(self, trainer: L.Trainer, pl_module: Any, *args: Any) -> None:
        assert self._bar is not None
        if pl_module.wants_diagnostics:
            self._show_returns(trainer, pl_module)
        self._bar.update(min(pl_module.timesteps, pl_module.total_timesteps) - self._bar.n)

    def on_train_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        self._show_returns(trainer, pl_module)
        self._close()

    def on_exception(self, trainer: L.Trainer, pl_module: Any, exception: BaseException) -> None:
        self._close()

    def _show_returns(self, trainer: L.Trainer, pl_module: Any) -> None:
        assert self._bar is not None
        scores, parts = pl_module.metrics.recent_scores, []
        if scores:
            parts.append(f"return {fmean(scores):.1f}")
        if (validated := trainer.callback_metrics.get("val/return")) is not None:
            parts.append(f"val {validated:.1f}")
        self._bar.set_postfix_str(", ".join(parts), refresh=False)

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
