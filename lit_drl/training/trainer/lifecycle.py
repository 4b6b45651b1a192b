"""What must happen around a fit, kept in a callback.

A LightningModule's hooks are empty, so people override them without calling `super()`. Nothing
that a fit needs may therefore live in one.
"""

import warnings
from contextlib import ExitStack, suppress
from functools import cache
from typing import Any

import lightning as L
import torch
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.utilities import rank_zero_warn

from lit_drl.checkpoints.strategy import CheckpointFiles
from lit_drl.errors import ConfigError
from lit_drl.training.trainer import threads
from lit_drl.training.trainer.log_axis import timestep_classes
from lit_drl.training.trainer.progress import TimestepProgressBar, stock_bar
from lit_drl.training.trainer.refusals import refuse_callbacks
from lit_drl.training.trainer.requeue import Requeue


def adapt(trainer: Any) -> None:
    """Make a stock Trainer ready for one of our modules, until the run ends."""
    CheckpointFiles.install(trainer.strategy)  # which stays, for checkpoints saved after the run
    installed = trainer.callbacks
    if any(isinstance(callback, Lifecycle) for callback in installed):
        return
    lifecycle = Lifecycle(stock_bar(installed))
    savers = (index for index, each in enumerate(installed) if isinstance(each, Checkpoint))
    installed.insert(next(savers, len(installed)), lifecycle)
    if trainer.max_epochs is None:
        # The budget ends the fit. Lightning would warn, and stop at 1,000 epochs, before
        # calling any hook.
        lifecycle.change(trainer.fit_loop, "max_epochs", -1)
    for part, cls in timestep_classes(trainer):
        lifecycle.change(part, "__class__", cls)
    # Lightning's dataloading triggers this. Some env packages turn every warning into an error.
    warnings.filterwarnings("ignore", ".*LeafSpec.*is deprecated", FutureWarning)
    lifecycle.undo.callback(_remove_filter, warnings.filters[0])


def log_at_least_once(trainer: Any, iterations: int) -> None:
    """Lightning warns of epochs shorter than log_every_n_steps, and ours often are."""
    for lifecycle in (each for each in trainer.callbacks if isinstance(each, Lifecycle)):
        lifecycle.change(trainer, "log_every_n_steps", min(trainer.log_every_n_steps, iterations))


def validate_after(trainer: L.Trainer, iterations: int) -> None:
    interval = trainer.val_check_interval
    if isinstance(interval, float) and interval == 1:  # else the user has an interval of their own
        trainer.val_check_batch = iterations  # which Lightning recomputes for each fit


def _remove_filter(entry: Any) -> None:
    with suppress(ValueError):
        warnings.filters.remove(entry)  # type: ignore[attr-defined]


def _swap(callbacks: list[Any], old: ProgressBar | None, new: ProgressBar | None) -> None:
    if old in callbacks:
        callbacks[callbacks.index(old)] = new


@cache
def _suggest_the_cpu() -> None:
    rank_zero_warn(
        "This network is a small MLP, which a CPU usually trains faster than a GPU: each step of "
        "the envs must wait for the device. Try accelerator='cpu' on the Trainer."
    )


class Lifecycle(L.Callback):
    def __init__(self, stock_bar: ProgressBar | None) -> None:
        self._stock_bar, self._own_bar = stock_bar, TimestepProgressBar()
        self._requeue: Requeue | None = None
        self.undo = ExitStack()

    def change(self, owner: Any, name: str, value: Any) -> None:
        """Set an attribute until the run ends."""
        self.undo.callback(setattr, owner, name, getattr(owner, name))
        setattr(owner, name, value)

    def setup(self, trainer: Any, module: Any, stage: str) -> None:
        if stage == "fit":
            refuse_callbacks(trainer.callbacks)  # the module may have added some of its own
            if sum(isinstance(each, ProgressBar) for each in trainer.callbacks) == 1:
                _swap(trainer.callbacks, self._stock_bar, self._own_bar)
            self._own_bar.setup(trainer, module, stage)
        module.join_ranks(trainer.global_rank, trainer.world_size)

    def on_fit_start(self, trainer: L.Trainer, module: Any) -> None:
        if not module._validates:
            self.change(trainer, "limit_val_batches", 0)
        is_small = threads.is_small_mlp(module)
        if is_small and module.device.type != "cpu":
            if module.experience.unit == "timesteps" and not module.spaces.is_batched:
                _suggest_the_cpu()
        elif is_small:
            if not threads.user_chose_a_count():
                self.undo.callback(torch.set_num_threads, torch.get_num_threads())
                is_alone = trainer.num_devices == 1
                torch.set_num_threads(threads.count_alone(module) if is_alone else 1)
            module._optimization.threads = torch.get_num_threads()
        module.before_fit()

    def on_train_start(self, trainer: L.Trainer, module: Any) -> None:
        if not module.experience.is_open:
            raise ConfigError(
                f"{type(module).__name__} collects its own experience. Give fit() no "
                "train_dataloaders, and no datamodule that has one. BC, IQL and CQL take data as "
                "their dataset."
            )
        module.before_training()
        module.experience.restore_torch_generators(module.device)
        self._requeue = Requeue.of(trainer)
        trainer.should_stop = module.timesteps >= module.total_timesteps
        if trainer.should_stop:
            unit = module.experience.unit
            rank_zero_warn(
                f"The budget of {module.total_timesteps:,} {unit} is already spent. Raise "
                f"total_{unit} to train further."
            )
        module.metrics.timesteps = min(module.metrics.timesteps, module.timesteps)
        module.metrics.start_clock()

    def on_train_epoch_start(self, trainer: L.Trainer, module: Any) -> None:
        module.metrics.start_clock()  # validation and saving are not training time

    def on_validation_end(self, trainer: L.Trainer, module: Any) -> None:
        module.metrics.start_clock()

    def on_train_batch_end(self, trainer: L.Trainer, module: Any, *args: Any) -> None:
        requeue = self._requeue
        if requeue and (number := module.ranks.agreed_signal(requeue.received, module.device)):
            requeue.carry_out(number)

    def on_train_epoch_end(self, trainer: L.Trainer, module: Any) -> None:
        for logger in trainer.loggers:
            logger.save()
        if not module.loader.has_even_batches:
            module.loader.epoch_is_over = False
            validate_after(trainer, len(module.loader))

    def on_exception(self, trainer: L.Trainer, module: Any, exception: BaseException) -> None:
        self._clean_up(trainer, module)

    def teardown(self, trainer: L.Trainer, module: Any, stage: str) -> None:
        self._clean_up(trainer, module)

    def _clean_up(self, trainer: Any, module: Any) -> None:
        _swap(trainer.callbacks, self._own_bar, self._stock_bar)
        # A new list, since Lightning is looping over this one.
        trainer.callbacks = [each for each in trainer.callbacks if each is not self]
        self.undo.close()
        module.after_fit()
