"""Where a stock Trainer and reinforcement learning do not meet by themselves."""

from typing import Any

import lightning as L

from lit_drl.errors import ConfigError

PRECISIONS = ("32-true", "bf16-mixed", "16-mixed")


def refuse_unsupported(trainer: L.Trainer) -> None:
    if trainer.precision not in PRECISIONS:
        raise ConfigError(
            f"precision={trainer.precision!r} is not supported: returns and targets are float32. "
            f"Use one of {', '.join(PRECISIONS)}."
        )
    # Lightning refuses the next two as well, with advice that does not apply here.
    if trainer.gradient_clip_val:
        raise ConfigError(
            "The Trainer's gradient_clip_val does not apply. Set the model's max_grad_norm instead."
        )
    if trainer.accumulate_grad_batches != 1:
        raise ConfigError(
            "The Trainer's accumulate_grad_batches does not apply. Raise the model's batch_size "
            "or rollout_length instead."
        )


def fit_logging_to_epoch(trainer: Any, iterations_per_epoch: int) -> None:
    """Lightning warns of epochs shorter than log_every_n_steps, and ours often are."""
    trainer.log_every_n_steps = min(trainer.log_every_n_steps, iterations_per_epoch)


class CloseEnvs(L.Callback):
    """A module has no hook for a fit that ends in an exception."""

    def on_exception(self, trainer: L.Trainer, pl_module: Any, exception: BaseException) -> None:
        if hasattr(pl_module, "experience"):
            pl_module.experience.close()
