"""A progress bar that counts timesteps."""

import sys
from statistics import fmean
from typing import Any

import lightning as L
from lightning.pytorch.callbacks import ProgressBar, RichProgressBar, TQDMProgressBar
from lightning_utilities.core.imports import RequirementCache
from tqdm import tqdm

# What matters most comes first, since a narrow terminal cuts the end off.
_FORMAT = "{percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} {unit}, {remaining} left{postfix}"


def text_bar(**settings: Any) -> tqdm:
    """In a notebook too: a widget needs another package, and is not kept in the file."""
    in_notebook = "ipykernel" in sys.modules
    is_watched = in_notebook or sys.stderr.isatty()
    return tqdm(
        file=sys.stdout if in_notebook else sys.stderr,
        ncols=90 if in_notebook else None,
        dynamic_ncols=not in_notebook,
        mininterval=0.3 if is_watched else 5,  # keep a log file short
        **settings,
    )


def stock_bar(callbacks: list[L.Callback]) -> ProgressBar | None:
    """The Trainer's default bar. A user's bar with the same settings cannot be told from it."""
    kind = RichProgressBar if RequirementCache("rich>=10.2.2") else TQDMProgressBar
    found = (bar for bar in callbacks if type(bar) is kind and vars(bar) == vars(kind()))
    return next(found, None)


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
        self._bar = text_bar(
            total=pl_module.total_timesteps,
            initial=min(pl_module.timesteps, pl_module.total_timesteps),
            unit=pl_module.experience.unit,
            unit_scale=True,
            bar_format=_FORMAT,
            smoothing=0.05,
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
            parts.append(f"return {_brief(fmean(scores))}")
        if (validated := trainer.callback_metrics.get("val/return")) is not None:
            parts.append(f"val {_brief(float(validated))}")
        if (loss := trainer.callback_metrics.get("val/loss")) is not None:
            parts.append(f"val loss {_brief(float(loss))}")
        if speed := trainer.callback_metrics.get(f"time/{pl_module.experience.unit}_per_second"):
            parts.append(f"{tqdm.format_sizeof(float(speed))}/s")
        parts += [f"{name} {_brief(value)}" for name, value in trainer.progress_bar_metrics.items()]
        self._bar.set_postfix_str(", ".join(parts), refresh=False)

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def _brief(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
