"""The features of Lightning that cannot work here, each refused by name before training."""

from typing import Any

import lightning as L
from lightning.pytorch import callbacks, strategies
from lightning.pytorch.callbacks.spike import SpikeDetection

from lit_drl.errors import ConfigError

PRECISIONS = ("32-true", "bf16-mixed", "16-mixed")
_LARGER_BATCH = "Raise the model's batch_size or rollout_length instead."
_CALLBACKS: dict[type, str] = {
    callbacks.BatchSizeFinder: "The batch size decides what is learnt, so set it yourself.",
    callbacks.GradientAccumulationScheduler: _LARGER_BATCH,
    callbacks.LearningRateFinder: (
        "Here a lower loss does not mean a better policy. Compare learning rates in a study."
    ),
    callbacks.StochasticWeightAveraging: (
        "It relies on max_epochs and on automatic optimisation. Use WeightAveraging instead."
    ),
    SpikeDetection: "Here the loss jumps whenever the policy finds something new.",
}
_SHARDED = (strategies.FSDPStrategy, strategies.DeepSpeedStrategy, strategies.ModelParallelStrategy)


def refuse_unsupported(trainer: Any) -> None:
    if trainer.precision not in PRECISIONS:
        raise ConfigError(
            f"precision={trainer.precision!r} is not supported: returns and targets are float32. "
            f"Use one of {', '.join(PRECISIONS)}."
        )
    if isinstance(trainer.strategy, _SHARDED):
        raise ConfigError(
            f"{type(trainer.strategy).__name__} is not supported: each rank needs the whole "
            "network to act. Use strategy='ddp'."
        )
    if trainer.overfit_batches:
        raise ConfigError("The Trainer's overfit_batches does not apply: no batch comes twice.")
    # Lightning refuses the next two as well, with advice that does not apply here.
    if trainer.gradient_clip_val:
        raise ConfigError(
            "The Trainer's gradient_clip_val does not apply. Set the model's max_grad_norm instead."
        )
    if trainer.accumulate_grad_batches != 1:
        raise ConfigError(f"The Trainer's accumulate_grad_batches does not apply. {_LARGER_BATCH}")
    refuse_callbacks(trainer.callbacks)


def refuse_callbacks(installed: list[L.Callback]) -> None:
    for kind, advice in _CALLBACKS.items():
        if any(isinstance(callback, kind) for callback in installed):
            raise ConfigError(f"{kind.__name__} is not supported. {advice}")
