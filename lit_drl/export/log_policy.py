"""The callback behind `run.log_model`."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from pathlib import Path
from typing import Any

import lightning as L
from lightning.pytorch.utilities import rank_zero_warn

from lit_drl.acting.onnx_export import built_in_forward, export_policy
from lit_drl.checkpoints.files import BEST
from lit_drl.checkpoints.format import read_checkpoint
from lit_drl.errors import ConfigError
from lit_drl.export.mlflow_model import export_mlflow
from lit_drl.tracking import MLflowLogger, RunFolder


class LogPolicy(L.Callback):
    """Logs the final or the best policy as an MLflow model, at runs:/<run id>/policy."""

    def __init__(self, best: bool = False) -> None:
        self.best = best

    def setup(self, trainer: L.Trainer, pl_module: Any, stage: str) -> None:
        if not isinstance(trainer.logger, MLflowLogger):
            raise ConfigError("run.log_model needs the MLflow logger. Leave trainer.logger unset.")
        if self.best and not (_run_folder(trainer) and pl_module.eval_episodes):
            raise ConfigError(
                "run.log_model=best needs best.ckpt. Leave checkpointing on, and give "
                "eval_episodes above 0."
            )
        layers = [type(layer).__module__ for layer in pl_module.modules()]
        if not all(name.startswith(("lit_drl.", "torch.")) for name in layers):
            # The user's code may not be exportable. Say so now, and not after hours of training.
            export_policy(pl_module, built_in_forward(pl_module), None)

    def on_train_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        if not (trainer.is_global_zero and isinstance(trainer.logger, MLflowLogger)):
            return
        best = folder.path(BEST) if self.best and (folder := _run_folder(trainer)) else None
        if best is not None and not best.exists():
            rank_zero_warn("No validation has run, so run.log_model logs the final weights.")
            best = None
        with tempfile.TemporaryDirectory() as scratch:
            with nullcontext() if best is None else _weights_from(best, pl_module):
                export_mlflow(pl_module, Path(scratch, "policy"))
            trainer.logger.log_file(Path(scratch, "policy"))


def _run_folder(trainer: L.Trainer) -> RunFolder | None:
    return next((x for x in trainer.checkpoint_callbacks if isinstance(x, RunFolder)), None)


@contextmanager
def _weights_from(checkpoint: Path, module: L.LightningModule) -> Iterator[None]:
    """The module itself takes the weights for a while, since it may hold the user's own code."""
    final = deepcopy(module.state_dict())
    try:
        module.load_state_dict(read_checkpoint(checkpoint)["state_dict"])
        yield
    finally:
        module.load_state_dict(final)
