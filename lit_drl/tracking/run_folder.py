"""A run's folder: its checkpoints and its config."""

import math
import re
import tempfile
import time
from itertools import count
from pathlib import Path
from typing import Any

import lightning as L
import yaml
from lightning.pytorch.callbacks import Checkpoint

from lit_drl.checkpoints.files import BEST, LAST, as_path, is_remote
from lit_drl.checkpoints.format import KEY
from lit_drl.config.recipes import CONFIG, CONFIG_VERSION
from lit_drl.errors import ConfigError
from lit_drl.tracking import store
from lit_drl.tracking.logger import MLflowLogger
from lit_drl.tracking.signals import StopRequest
from lit_drl.training.trainer.threads import trained_parameters


class RunFolder(Checkpoint):
    """Writes last.ckpt after each epoch, and best.ckpt, weights only, at each best val/return.

    On SIGTERM or Ctrl-C it lets the iteration finish, saves, and exits with 143 or 130. A fit
    that resumes from a last.ckpt goes on in that folder, and in the same MLflow run.

    Args:
        folder: Default: a new one under `root`.
        root: Where new folders are made.
        name: The start of a new folder's name. Default: the env and the algorithm.
        config: Written to config.yaml and kept in the checkpoints.
    """

    def __init__(
        self,
        folder: str | Path | None = None,
        *,
        root: str | Path = "runs",
        name: str | None = None,
        config: dict[str, Any] | None = None,
    ) -> None:
        self.folder = None if folder is None else as_path(folder)
        self.root, self.name, self.config = as_path(root), name, config
        self.best_return = -math.inf
        self.stop = StopRequest()
        self.was_stopped = False  # by a signal, short of the budget
        self._saved_at = -1

    def setup(self, trainer: L.Trainer, pl_module: Any, stage: str) -> None:
        if stage == "fit":
            self.stop.listen()

    def on_fit_start(self, trainer: L.Trainer, pl_module: Any) -> None:
        pl_module.run_record = {"config": self._config_with_seed(pl_module)}
        outcome: Any = None
        if trainer.is_global_zero:
            try:
                outcome = self._prepare(trainer, pl_module)
            except ConfigError as error:
                outcome = error  # every rank must hear of it, or the others would wait here
        outcome = trainer.strategy.broadcast(outcome)
        if isinstance(outcome, ConfigError):
            raise outcome
        self.folder = outcome

    def on_load_checkpoint(self, trainer: L.Trainer, pl_module: Any, checkpoint: Any) -> None:
        for logger in _mlflow_loggers(trainer):
            logger.go_on_with(checkpoint[KEY].get("run", {}).get("run_id"))

    def on_train_start(self, trainer: L.Trainer, pl_module: Any) -> None:
        # Again, in place of Lightning's SIGTERM handler, which would stop without saving.
        self.stop.listen()

    def on_train_batch_end(self, trainer: L.Trainer, pl_module: Any, *args: Any) -> None:
        agreed = pl_module.ranks.agreed_signal(self.stop.signal, pl_module.device)
        if agreed and pl_module.timesteps < pl_module.total_timesteps:
            self.stop.signal = agreed
            self._save_last(trainer, pl_module)
            self.was_stopped = trainer.should_stop = True
            trainer.limit_val_batches = 0
            trainer.fit_loop.min_epochs = 0
            for logger in _mlflow_loggers(trainer):
                logger.was_killed = True

    def on_validation_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        score = trainer.callback_metrics.get("val/return")
        if trainer.state.fn == "fit" and score is not None and score >= self.best_return:
            self.best_return = float(score)
            trainer.save_checkpoint(self.path(BEST), weights_only=True)

    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        self._save_last(trainer, pl_module)

    def on_exception(self, trainer: L.Trainer, pl_module: Any, exception: BaseException) -> None:
        for logger in _mlflow_loggers(trainer):
            logger.was_killed |= isinstance(exception, KeyboardInterrupt | SystemExit)

    def teardown(self, trainer: L.Trainer, pl_module: Any, stage: str) -> None:
        self.stop.stop_listening()
        # Lightning's launchers take a worker's exit code for a crash, and kill the other ranks.
        if self.was_stopped and trainer.local_rank == 0 and not spawns_workers(trainer):
            raise SystemExit(128 + self.stop.signal)

    def state_dict(self) -> dict[str, Any]:
        return {"best_return": self.best_return}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best_return = state_dict["best_return"]

    def path(self, name: str) -> Path:
        assert self.folder is not None, "The folder is made when the fit starts."
        return self.folder / name

    def _save_last(self, trainer: L.Trainer, pl_module: Any) -> None:
        if self._saved_at != pl_module.timesteps:
            trainer.save_checkpoint(self.path(LAST), weights_only=False)
            self._saved_at = pl_module.timesteps

    def _config_with_seed(self, pl_module: Any) -> dict[str, Any] | None:
        if self.config is not None:
            self.config["model"]["init_args"]["seed"] = pl_module.seed
        return self.config

    def _prepare(self, trainer: L.Trainer, pl_module: Any) -> Path:
        loggers = _mlflow_loggers(trainer)
        for logger in loggers:
            logger.start()
            uri = store.without_password(logger.tracking_uri)
            pl_module.run_record |= {"run_id": logger.run_id, "tracking_uri": uri}
        try:
            self.folder = self._choose_folder(trainer.ckpt_path, pl_module)
            if self.config is not None:
                text = yaml.safe_dump({"version": CONFIG_VERSION} | self.config, sort_keys=False)
                self.path(CONFIG).write_text(text, encoding="utf-8")
        except OSError as error:
            raise ConfigError(f"Cannot write the run's folder: {error}. Set run.root.") from None
        if not self.path(BEST).exists():
            self.best_return = -math.inf
        for logger in loggers:
            logger.folder = Path() if is_remote(self.folder) else self.folder
            logger.log_hyperparams(
                {
                    "algorithm": type(pl_module).__name__,
                    "parameters": trained_parameters(pl_module),
                    "precision": trainer.precision,
                    "ranks": trainer.world_size,
                }
            )
            if self.config is not None:
                with tempfile.TemporaryDirectory() as scratch:  # the folder may be remote
                    (copy := Path(scratch, CONFIG)).write_bytes(self.path(CONFIG).read_bytes())
                    logger.log_file(copy)
        return self.folder

    def _choose_folder(self, checkpoint: str | Path | None, pl_module: Any) -> Path:
        path = as_path(checkpoint) if checkpoint else None
        resumed = path if path and path.name == LAST else None
        if self.folder is not None:
            last = self.folder / LAST
            is_requeued = path is not None and path.name.startswith("hpc_ckpt_")
            goes_on = self._saved_at >= 0 or is_requeued
            if last.exists() and not (goes_on or (resumed and resumed.resolve() == last.resolve())):
                raise ConfigError(
                    f"{self.folder} already holds a run. Resume it with --ckpt_path {last}, or "
                    "choose another folder."
                )
            self.folder.mkdir(parents=True, exist_ok=True)
            return self.folder
        if resumed:
            return resumed.parent
        name = self.name or f"{pl_module.source.name}-{type(pl_module).__name__}"
        stem = f"{file_name(name)}-{time.strftime('%Y%m%d-%H%M%S')}"
        for attempt in count(1):
            folder = self.root / (stem if attempt == 1 else f"{stem}-{attempt}")
            if folder.is_dir():  # making it would not say so in a bucket
                continue
            try:
                folder.mkdir(parents=True)
            except FileExistsError:
                if not folder.is_dir():
                    raise
            else:
                break
        return folder


def file_name(name: str) -> str:
    """Whatever the name, one harmless path component."""
    return re.sub(r"[\W_]+", "-", name).strip("-")[:48] or "run"


def spawns_workers(trainer: L.Trainer) -> bool:
    return getattr(trainer.strategy, "_start_method", "popen") != "popen"


def _mlflow_loggers(trainer: L.Trainer) -> list[MLflowLogger]:
    return [logger for logger in trainer.loggers if isinstance(logger, MLflowLogger)]
