"""What a user needs to know when a fit ends."""

import shlex
from typing import Any

import lightning as L

from lit_drl.checkpoints.files import BEST, LAST
from lit_drl.tracking import MLflowLogger, RunFolder


class Summary(L.Callback):
    def on_fit_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        if not trainer.is_global_zero:
            return
        run = next((c for c in trainer.checkpoint_callbacks if isinstance(c, RunFolder)), None)
        lines = {"Timesteps": f"{pl_module.timesteps:,} of {pl_module.total_timesteps:,}"}
        if (score := trainer.callback_metrics.get("val/return")) is not None:
            lines["Score"] = f"{score:.1f} (mean of {pl_module.eval_episodes} greedy episodes)"
        if run is not None and run.path(LAST).exists():
            lines["Checkpoint"] = str(run.path(LAST))
            if run.path(BEST).exists():
                lines["Best"] = f"{run.path(BEST)} (score {run.best_return:.1f})"
            if run.was_stopped:
                lines["Resume"] = f"lit-drl fit --ckpt_path {shlex.quote(str(run.path(LAST)))}"
        if isinstance(trainer.logger, MLflowLogger):
            lines["MLflow UI"] = trainer.logger.link
        print("\n".join(f"{name + ':':<12}{value}" for name, value in lines.items()), flush=True)
