"""Gathers a checkpoint's config, the config files and the flags into one config."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from lit_drl.checkpoints.arguments import is_stored
from lit_drl.checkpoints.format import KEY, read_checkpoint
from lit_drl.config.recipes import Config, load_recipe, merged, recipe_names, with_override
from lit_drl.config.yaml_text import parse_yaml
from lit_drl.errors import ConfigError
from lit_drl.tracking import store

_NO_VALUE = ("-h", "--help", "--print_config")
# Counts, which may be written 1e4, and the precision, which may be auto.
_OUR_TRAINER_KEYS = ("trainer.max_steps", "trainer.max_epochs", "trainer.precision")


@dataclass
class Invocation:
    """`flags` are those left for LightningCLI. `run_id` is the MLflow run of the checkpoint."""

    config: Config
    flags: list[str] = field(default_factory=list)
    run_id: str | None = None
    stored_uri: str | None = None

    @classmethod
    def of(cls, subcommand: str, config: Config, flags: list[str]) -> "Invocation":
        """The checkpoint's own config first, then `config`, then the flags in their order."""
        pairs = list(_pairs(flags))
        path = _apply(config, pairs)[0].get("ckpt_path")
        if path is None:
            return cls(*_apply(config, pairs))
        checkpoint = read_checkpoint(path)
        record = checkpoint[KEY].get("run") or {}
        stored = record.get("config") or {"model": _model_of(checkpoint)}
        if subcommand != "fit":  # the devices that trained it may not be at hand
            stored = {section: stored[section] for section in ("model", "run") if section in stored}
        config, left = _apply(merged(stored, config), pairs)
        arguments = config["model"]["init_args"]
        if lost := [name for name, value in arguments.items() if not is_stored(value)]:
            raise ConfigError(f"{path} holds no code, so give --model.{lost[0]} again.")
        return cls(config, left, record.get("run_id"), record.get("tracking_uri"))

    def tracking_uri(self, given: str | None) -> str:
        """A run goes on in the store where it began, unless told otherwise or that is gone."""
        if given or os.environ.get("MLFLOW_TRACKING_URI") or not self.stored_uri:
            return store.resolve_uri(given)
        path = store.sqlite_path(self.stored_uri)
        return store.resolve_uri() if path and not path.exists() else self.stored_uri


def _model_of(checkpoint: dict[str, Any]) -> Config:
    arguments = dict(checkpoint.get("hyper_parameters", {}))
    return {"class_path": checkpoint[KEY]["algorithm"], "init_args": arguments}


def _pairs(flags: list[str]) -> Iterator[tuple[str, str | None]]:
    remaining = list(flags)
    while remaining:
        flag = remaining.pop(0)
        if flag.startswith(_NO_VALUE) or not flag.startswith("-"):
            yield flag, None
        elif "=" in flag:
            name, _, value = flag.partition("=")
            yield name, value
        elif remaining and not remaining[0].startswith("--"):
            yield flag, remaining.pop(0)
        elif flag.endswith(".help"):
            yield flag, None
        else:
            raise ConfigError(f"{flag} needs a value, such as true or a number.")


def _apply(config: Config, pairs: list[tuple[str, str | None]]) -> tuple[Config, list[str]]:
    left: list[str] = []
    for flag, text in pairs:
        key = flag.removeprefix("--")
        is_model = key.split(".")[0] == "model"
        if text is None:
            left.append(flag)
        elif flag in ("-c", "--config"):
            config = merged(config, load_recipe(text))
            if text in recipe_names():
                config = with_override(config, "run.name", text)
        elif key == "ckpt_path":
            config = config | {key: text}
        elif key in _OUR_TRAINER_KEYS or (is_model and not key.endswith(("+", ".help"))):
            config = with_override(config, key, parse_yaml(text, flag))
        else:
            left.append(f"{flag}={text}")
    return config, left
