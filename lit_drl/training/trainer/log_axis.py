"""Puts all that Lightning logs on the timestep axis.

Lightning has one private counter for both the logged step and `log_every_n_steps`, and its own
callbacks read it. Here it gives the timesteps, and `log_every_n_steps` counts iterations.
"""

from typing import Any

import lightning as L
from lightning.pytorch.loops import _TrainingEpochLoop
from lightning.pytorch.trainer.connectors.logger_connector import _LoggerConnector

from lit_drl.training.experience import Experience


def is_ours(module: Any) -> bool:
    return isinstance(getattr(module, "experience", None), Experience)


def timestep_classes(trainer: L.Trainer) -> list[tuple[Any, type]]:
    """The parts of a Trainer that count steps, and the class that each needs during a run."""
    return [(trainer.fit_loop.epoch_loop, _EpochLoop), (trainer._logger_connector, _Connector)]


def _timesteps(trainer: L.Trainer) -> int | None:
    """None once the Trainer has gone on to a module that is not ours."""
    module: Any = trainer.lightning_module
    return module.timesteps if is_ours(module) else None


class _EpochLoop(_TrainingEpochLoop):
    @property
    def _batches_that_stepped(self) -> int:
        timesteps = _timesteps(self.trainer)
        return vars(self)["_batches_that_stepped"] if timesteps is None else timesteps

    @_batches_that_stepped.setter
    def _batches_that_stepped(self, count: int) -> None:
        if _timesteps(self.trainer) is None:
            vars(self)["_batches_that_stepped"] = count


class _Connector(_LoggerConnector):
    @property
    def should_update_logs(self) -> bool:
        trainer: Any = self.trainer
        if _timesteps(trainer) is None or not trainer.training or not trainer.log_every_n_steps:
            return super().should_update_logs
        iterations = trainer.fit_loop.total_batch_idx + 1
        return iterations % trainer.log_every_n_steps == 0 or trainer.should_stop

    def log_metrics(self, metrics: Any, step: int | None = None) -> None:
        timesteps = _timesteps(self.trainer)
        super().log_metrics(metrics, step if step is None or timesteps is None else timesteps)
