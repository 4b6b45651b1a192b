"""LightningCLI, with recipes, MLflow and a run folder by default."""

import logging
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import lightning as L
import torch
import yaml
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from lit_drl import checks
from lit_drl.algorithms import Algorithm
from lit_drl.config.recipes import Config
from lit_drl.export.log_policy import LogPolicy
from lit_drl.runs.command_line import Invocation
from lit_drl.runs.help import help_page
from lit_drl.runs.parsing import Parser, check_model, clearest, prepared, user_fault
from lit_drl.runs.process import TuneProcess
from lit_drl.runs.settings import Run
from lit_drl.runs.summary import Summary
from lit_drl.tracking import RunFolder, TimestepProgressBar
from lit_drl.tracking.run_folder import spawns_workers
from lit_drl.tracking.signals import StopRequest
from lit_drl.training.checkpointing import restoring

_LIGHTNING_LOGGERS = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
# One device unless asked: more ranks change the number of updates in a recipe's budget.
_TRAINER_DEFAULTS = {"devices": 1, "enable_model_summary": False, "num_sanity_val_steps": 0}


class CLI(LightningCLI):
    """Parses and builds on construction. `run` then does the work."""

    def __init__(self, subcommand: str, invocation: Invocation, quiet: bool = False) -> None:
        self.command, self.invocation, self.quiet = subcommand, invocation, quiet
        config = prepared(invocation.config)
        wants_help = any(flag.split("=")[0].endswith(("-h", "help")) for flag in invocation.flags)
        if page := help_page(subcommand, invocation.flags, config):
            print(page)
            raise SystemExit(0)
        if not wants_help:
            check_model(config.get("model", {}))
        arguments = ["--config", yaml.safe_dump(config)] if config and not wants_help else []
        try:
            with warnings.catch_warnings(), restoring("ckpt_path" in config):
                warnings.filterwarnings("ignore", "LightningCLI's args parameter")
                super().__init__(
                    Algorithm,
                    subclass_mode_model=True,
                    args=[subcommand, *arguments, *invocation.flags],
                    parser_class=Parser,
                    parser_kwargs={"prog": "lit-drl"},
                    trainer_defaults=_TRAINER_DEFAULTS,
                    save_config_callback=None,
                    seed_everything_default=False,
                    auto_configure_optimizers=False,
                    load_from_checkpoint_support=False,
                )
        except (TypeError, ValueError) as error:
            with restoring("ckpt_path" in config):
                raise clearest(error, config) from user_fault(error)

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        # Each subcommand's parser takes a while to build.
        return {self.command: LightningCLI.subcommands()[self.command]}

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(L.Trainer, "trainer")
        parser.set_defaults({f"trainer.{k}": value for k, value in _TRAINER_DEFAULTS.items()})
        parser.add_lightning_class_args(Algorithm, "model", subclass_mode=True)
        parser.add_class_arguments(Run, "run", instantiate=False)

    def _parse_ckpt_path(self) -> None:
        """Does nothing: `Invocation` has merged the checkpoint's arguments, and flags win."""

    def before_instantiate_classes(self) -> None:
        # A user's encoder draws its weights from torch's own generator.
        if (seed := self._get(self.config, "model.init_args.seed")) is not None:
            torch.manual_seed(checks.count("seed", seed, 0))

    def instantiate_trainer(self, **kwargs: Any) -> L.Trainer:
        run = Run(**self._get(self.config, "run").as_dict())
        settings = self._get(self.config_init, "trainer").as_dict()
        given = settings["callbacks"] or []
        callbacks = [TuneProcess(run.threads), *(given if isinstance(given, list) else [given])]
        name = run.name or f"{self.model.source.name} {type(self.model).__name__}"
        if settings["logger"] in (None, True):
            logger = self.invocation.logger(run.experiment, name, run.tracking_uri, run.tags)
            logger.only_appends = self.command != "fit"
            settings["logger"] = logger
        if self.quiet:
            settings["enable_progress_bar"] = False
        has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
        if settings["enable_progress_bar"] is not False and not has_bar:
            callbacks.append(TimestepProgressBar())
        saves = settings["enable_checkpointing"] is not False and not settings["fast_dev_run"]
        if self.command == "fit" and saves:
            callbacks.append(
                RunFolder(run.folder, root=run.root, name=name, config=self._full_config())
            )
        if self.command == "fit" and run.log_model:
            callbacks.append(LogPolicy(best=run.log_model == "best"))
        if not self.quiet:
            callbacks.append(Summary())
        return L.Trainer(**settings | {"callbacks": callbacks} | kwargs)

    def _run_subcommand(self, subcommand: str) -> None:
        """Does nothing until `run`, so that a config can be checked without being run."""

    def run(self) -> None:
        if not spawns_workers(self.trainer):
            super()._run_subcommand(self.command)
            return
        # Ctrl-C reaches the whole process group, but SIGTERM may reach this process alone.
        launcher: Any = self.trainer.strategy.launcher
        stop = StopRequest(lambda _: launcher.kill(signal.SIGTERM))
        stop.listen()
        try:
            super()._run_subcommand(self.command)
        finally:
            stop.stop_listening()
        if stop.signal:
            raise SystemExit(128 + stop.signal)

    def _full_config(self) -> Config:
        """Every argument, with defaults, except those that belong to this launch alone."""
        text = self._parser(self.command).dump(self.config[self.command], skip_none=False)
        config = yaml.safe_load(text)
        for key in ("ckpt_path", "weights_only"):
            config.pop(key, None)
        config["run"] |= {"folder": None, "tracking_uri": None}  # a URI may hold a password
        return config


def quieten_lightning() -> None:
    """Hide Lightning's notes and tips, which would bury a one-line error."""
    for logger in _LIGHTNING_LOGGERS:
        logger.setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*LeafSpec.*")


@contextmanager
def lightning_quietened() -> Iterator[None]:
    """`quieten_lightning`, but undone afterwards, for use in the user's own process."""
    levels = [logger.level for logger in _LIGHTNING_LOGGERS]
    try:
        with warnings.catch_warnings():
            quieten_lightning()
            yield
    finally:
        for logger, level in zip(_LIGHTNING_LOGGERS, levels, strict=True):
            logger.setLevel(level)
