"""Building a variant without running it."""

from typing import Any

import torch

from lit_drl.errors import ConfigError
from lit_drl.runs.command_line import Invocation
from lit_drl.runs.lightning_cli import CLI, lightning_quietened
from lit_drl.studies.definition import Variant
from lit_drl.tracking import MLflowLogger


def built(variant: Variant) -> Any:
    """The variant's module, once it and its Trainer have passed their checks."""
    try:
        with lightning_quietened(), torch.random.fork_rng(devices=[]):
            cli = CLI("fit", Invocation(variant.config), quiet=True)
            if cli.trainer.world_size > 1 or not isinstance(cli.trainer.logger, MLflowLogger):
                raise ConfigError("a study's runs need one device each, and its own MLflow logger.")
            model: Any = cli.model
            model.check_before_fit(cli.trainer)
    except ConfigError as error:
        raise ConfigError(f"Variant {variant.name!r}: {error}") from error.__cause__
    return model
