"""Building a variant without running it, to check its settings and its size."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import get_ident
from typing import Any

import psutil
import torch
from torch import nn
from torch.nn.modules.module import register_module_parameter_registration_hook

from lit_drl.errors import ConfigError
from lit_drl.runs.command_line import Invocation
from lit_drl.runs.lightning_cli import CLI, lightning_quietened
from lit_drl.studies.definition import Variant
from lit_drl.tracking import MLflowLogger

COPIES_IN_TRAINING = 4  # of a weight: itself, its gradient and Adam's two moments
BYTES_OF_AN_ENV = 1000  # less than any Python env takes
MOST_REPEATS = 10**6
_REPEATS = ("update_epochs", "updates_per_rollout", "updates_per_iteration", "eval_episodes")
_TOO_LARGE = ("can't allocate memory", "overflow", "array is too big")


def built(variant: Variant) -> Any:
    """The variant's module, once it and its Trainer have passed their checks."""
    try:
        with lightning_quietened(), torch.random.fork_rng(devices=[]), _refusing_huge_networks():
            cli = CLI("fit", Invocation(variant.config), quiet=True)
            if cli.trainer.world_size > 1 or not isinstance(cli.trainer.logger, MLflowLogger):
                raise ConfigError("a study's runs need one device each, and its own MLflow logger.")
            model: Any = cli.model
            if model.env is None:
                raise ConfigError(
                    "runs are compared by their returns in an env, so give model.env. Without a "
                    "simulator, fit each and rank them with lit-drl estimate."
                )
            _refuse_huge_iterations(model)
            model.check_before_fit(cli.trainer)
    except ConfigError as error:
        raise ConfigError(f"Variant {variant.name!r}: {error}") from error.__cause__
    return model


@contextmanager
def _refusing_huge_networks() -> Iterator[None]:
    """A parameter is registered before it is initialised, so before it takes any memory."""
    total, thread = 0, get_ident()

    def count(module: nn.Module, name: str, parameter: nn.Parameter) -> None:
        nonlocal total
        if get_ident() == thread and not nn.parameter.is_lazy(parameter):
            total += COPIES_IN_TRAINING * parameter.nbytes
            _require_memory("Training this network", total, "Lower hidden_sizes, or another size.")

    hook = register_module_parameter_registration_hook(count)
    try:
        yield
    except ConfigError:
        raise
    except (MemoryError, OverflowError, RuntimeError, TypeError, ValueError) as error:
        is_size = isinstance(error, MemoryError | OverflowError)
        if is_size or any(phrase in str(error).lower() for phrase in _TOO_LARGE):
            raise ConfigError(
                "The module is too large to build. Lower hidden_sizes, num_envs or another size."
            ) from None
        raise
    finally:
        hook.remove()


def _refuse_huge_iterations(model: Any) -> None:
    for name in _REPEATS:
        if (value := getattr(model, name, None) or 0) > MOST_REPEATS:
            raise ConfigError(f"{name} is {value:,}, so a run would never end. Lower it.")
    steps = getattr(model, "rollout_length", None) or 1  # REINFORCE plays whole episodes
    rollout = steps * model.spaces.observation.nbytes
    env = 0 if model.source.vector_size else BYTES_OF_AN_ENV
    what = f"A rollout of {model.num_envs:,} envs × {steps:,} steps"
    _require_memory(what, model.num_envs * (rollout + env), "Lower num_envs or rollout_length.")


def _require_memory(what: str, needed: int, advice: str) -> None:
    if needed > (total := psutil.virtual_memory().total):
        raise ConfigError(
            f"{what} needs over {needed / 1e9:,.0f} GB, and this machine has "
            f"{total / 1e9:,.0f} GB. {advice}"
        )
