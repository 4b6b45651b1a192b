"""A run's folder: its checkpoints and its config."""

import hashlib
import math
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import lightning as L
import yaml
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.utilities import rank_zero_warn

from lit_drl.checkpoints.best_scores import changed_scoring
from lit_drl.checkpoints.files import BEST, LAST, as_path, is_remote
from lit_drl.checkpoints.format import KEY
from lit_drl.checkpoints.strategy import replay_folder
from lit_drl.config.recipes import CONFIG, CONFIG_VERSION
from lit_drl.errors import ConfigError
from lit_drl.tracking import store
from lit_drl.tracking.folder_lock import FolderLock
from lit_drl.tracking.logger import MLflowLogger
from lit_drl.tracking.signals import StopRequest
from lit_drl.training.trainer.threads import trained_parameters

LOCK = ".fit.lock"


class RunFolder(Checkpoint):
    """Writes last.ckpt after each epoch, and a weights-only best.ckpt at each best val/return.

    On SIGTERM or Ctrl-C it lets the iteration finish, saves, and exits with 143 or 130. A fit
    that resumes from a last.ckpt continues in that folder, and in the same MLflow run. While a
    fit runs, another fit in its folder is refused. If a fit goes on with arguments that change
    what a score means, the earlier checkpoints are kept in a subfolder, and best.ckpt starts anew.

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
        self.was_stopped = False  # by a signal, before total_timesteps
        self._saved_at = -1
        self._earlier_arguments: dict[str, Any] = {}  # of the fit that this one goes on from
        self._lock: FolderLock | None = None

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
                outcome = error  # broadcast, or the other ranks would wait here for ever
        outcome = trainer.strategy.broadcast(outcome)
        if isinstance(outcome, ConfigError):
            raise outcome
        self.folder = outcome
        self.best_return = trainer.strategy.broadcast(self.best_return)  # all ranks save, or none
        self._earlier_arguments = dict(pl_module.hparams)

    def on_load_checkpoint(self, trainer: L.Trainer, pl_module: Any, checkpoint: Any) -> None:
        self._earlier_arguments = dict(checkpoint.get("hyper_parameters", {}))
        for logger in _mlflow_loggers(trainer):
            logger.continue_run(checkpoint[KEY].get("run", {}).get("run_id"))

    def on_train_start(self, trainer: L.Trainer, pl_module: Any) -> None:
        # Lightning has installed its own SIGTERM handler by now, which would stop without saving.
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
        self._unlock()

    def teardown(self, trainer: L.Trainer, pl_module: Any, stage: str) -> None:
        self._unlock()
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
        # First, so that a refused fit leaves the MLflow run of the other one alone.
        with _as_config_error():
            folder = self._claim_existing_folder(trainer.ckpt_path)
        loggers = _mlflow_loggers(trainer)
        for logger in loggers:
            logger.start()
            uri = store.without_password(logger.tracking_uri)
            pl_module.run_record |= {"run_id": logger.run_id, "tracking_uri": uri}
        with _as_config_error():
            self.folder = folder or self._claim_new_folder(pl_module)
            if changed_scoring(self._earlier_arguments, pl_module.hparams):
                _keep_earlier_files(self.folder, pl_module.timesteps)
            if self.config is not None:
                text = yaml.safe_dump({"version": CONFIG_VERSION} | self.config, sort_keys=False)
                self.path(CONFIG).write_text(text, encoding="utf-8")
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

    def _claim_existing_folder(self, checkpoint: str | Path | None) -> Path | None:
        """The folder that was given, or that of the last.ckpt that is resumed, if there is one."""
        path = as_path(checkpoint) if checkpoint else None
        resumed = path if path and path.name == LAST else None
        if (folder := self.folder or (resumed.parent if resumed else None)) is None:
            return None
        folder.mkdir(parents=True, exist_ok=True)
        if not self._try_lock(folder):
            raise ConfigError(
                f"Another fit is running in {folder}. Wait for it to end, or choose another folder."
            )
        last = folder / LAST
        is_requeued = path is not None and path.name.startswith("hpc_ckpt_")
        continues = self._saved_at >= 0 or is_requeued
        if last.exists() and not (continues or (resumed and resumed.resolve() == last.resolve())):
            raise ConfigError(
                f"{folder} already holds a run. Resume it with --ckpt_path {last}, or choose "
                "another folder."
            )
        return folder

    def _claim_new_folder(self, pl_module: Any) -> Path:
        name = self.name or f"{pl_module.source.name}-{type(pl_module).__name__}"
        stem = f"{file_name(name)}-{time.strftime('%Y%m%d-%H%M%S')}"
        for attempt in count(1):
            folder = self.root / (stem if attempt == 1 else f"{stem}-{attempt}")
            if folder.is_dir():  # in a bucket, mkdir does not fail on an existing folder
                continue
            try:
                folder.mkdir(parents=True)
            except FileExistsError:
                if not folder.is_dir():
                    raise
            else:
                if self._try_lock(folder):
                    break
        return folder

    def _try_lock(self, folder: Path) -> bool:
        self._unlock()
        path = folder / LOCK
        if is_remote(folder):  # a bucket has no locks, so only this machine's fits are kept out
            name = hashlib.sha256(str(folder).rstrip("/").encode()).hexdigest()[:32]
            path = Path(tempfile.gettempdir(), f"lit-drl-{name}.lock")
        self._lock = FolderLock(path)
        is_ours = self._lock.acquire()
        if not self._lock.is_supported:
            rank_zero_warn(
                f"{folder} cannot be locked, so a second fit in it would not be refused."
            )
        return is_ours

    def _unlock(self) -> None:
        if self._lock is not None:
            self._lock.release()


def _keep_earlier_files(folder: Path, timesteps: int) -> None:
    """In a subfolder that is a run's folder itself. Only best.ckpt is taken out of `folder`."""
    files = [folder / name for name in (BEST, LAST, CONFIG) if (folder / name).exists()]
    if not files:
        return
    names = (f"until-{timesteps}" + f"-{n}" * (n > 1) for n in count(1))
    kept = next(folder / name for name in names if not (folder / name).exists())
    for file in files:
        _copy(file, kept / file.name)
    replay = replay_folder(folder / LAST)
    for segment in list(replay.iterdir()) if replay.is_dir() else ():
        _copy(segment, kept / replay.name / segment.name, may_link=True)  # it never changes
    (folder / BEST).unlink(missing_ok=True)
    rank_zero_warn(f"Earlier scores do not compare with this fit's. Their files are in {kept}.")


def _copy(source: Path, target: Path, may_link: bool = False) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if may_link and not is_remote(source):
        with suppress(OSError):
            os.link(source, target)
            return
    with source.open("rb") as reader, target.open("wb") as writer:
        shutil.copyfileobj(reader, writer)


@contextmanager
def _as_config_error() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ConfigError(f"Cannot write the run's folder: {error}. Set run.root.") from None


def remove_unused_lock(folder: Path) -> None:
    """A killed fit leaves an empty file behind. It locks nothing."""
    if (folder / LOCK).exists() and (lock := FolderLock(folder / LOCK)).acquire():
        lock.release()


def file_name(name: str) -> str:
    """Any name as one safe path component."""
    return re.sub(r"[\W_]+", "-", name).strip("-")[:48] or "run"


def spawns_workers(trainer: L.Trainer) -> bool:
    return getattr(trainer.strategy, "_start_method", "popen") != "popen"


def _mlflow_loggers(trainer: L.Trainer) -> list[MLflowLogger]:
    return [logger for logger in trainer.loggers if isinstance(logger, MLflowLogger)]
