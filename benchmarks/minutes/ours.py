"""What `lit-drl fit` is given to stop at the goal."""

from typing import Any

import lightning as L

import lit_drl
from benchmarks.minutes.tasks import CONFIRMING_EPISODES, CONFIRMING_SEED, REACHED_AT, TASKS


class StopAtGoal(L.Callback):
    def on_validation_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        goal, seed = TASKS[pl_module.env].goal, CONFIRMING_SEED + pl_module.timesteps
        if trainer.callback_metrics["val/return"] < goal:
            return
        if lit_drl.evaluate(pl_module, CONFIRMING_EPISODES, seed).mean >= goal:
            REACHED_AT.write_text(str(pl_module.timesteps))
            trainer.should_stop = True
