"""Gathers a checkpoint's config, the config files and the flags into one config."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lit_drl.checkpoints.files import checkpoint_in, is_remote
from lit_drl.checkpoints.format import KEY, read_checkpoint
from lit_drl.config.recipes import Config, load_recipe, merged, recipe_names, with_override
from lit_drl.config.yaml_text import parse_yaml
from lit_drl.errors import ConfigError
from lit_drl.runs.typed_values import as_meant, setting_types
from lit_drl.settings.plain import is_stored
from lit_drl.tracking import MLflowLogger, store

_NO_VALUE = ("-h", "--help", "--print_config")


@dataclass
class Invocation:
    """`flags` are those left for LightningCLI. `run_id` is the MLflow run of the checkpoint."""

    config: Config
    flags: list[str] = field(default_factory=list)
    run_id: str | None = None
    stored_uri: str | None = None
    folder: Path = Path()  # the checkpoint's, if that is on this machine

    @classmethod
    def of(cls, subcommand: str, config: Config, flags: list[str]) -> "Invocation":
        """The checkpoint's own config first, then `config`, then the flags in their order."""
        pairs = list(_pairs(flags))
        path = _apply(config, pairs)[0].get("ckpt_path")
        if path is None:
            return cls(*_apply(config, pairs))
        path = checkpoint_in(path)
        checkpoint = read_checkpoint(path)
        record = checkpoint[KEY].get("run") or {}
        stored = record.get("config") or {"model": _model_of(checkpoint)}
        if subcommand != "fit":  # the devices that trained it may not be available
            stored = {section: stored[section] for section in ("model", "run") if section in stored}
        config, left = _apply(merged(stored, config), pairs)
        arguments = config["model"]["init_args"]
        if missing := [name for name, value in arguments.items() if not is_stored(value)]:
            raise ConfigError(f"{path} holds no code, so give --model.{missing[0]} again.")
        config["ckpt_path"], folder = str(path), Path() if is_remote(path) else path.parent
        return cls(config, left, record.get("run_id"), record.get("tracking_uri"), folder)

    def logger(
        self, experiment: str | None, name: str, given_uri: str | None, tags: dict[str, str]
    ) -> MLflowLogger:
        uri, origin = store.for_a_run(given_uri, self.stored_uri, "the checkpoint")
        logger = MLflowLogger(experiment, name, uri, tags, self.run_id)
        logger.origin, logger.folder = "run.tracking_uri" if given_uri else origin, self.folder
        # Another store that does not answer is more likely a typo than an outage.
        logger.may_start_offline = self.stored_uri in (None, store.without_password(uri))
        return logger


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
        if key.startswith("model.") and key.count(".") == 1:
            key = key.replace("-", "_")
        is_model = key.split(".")[0] == "model"
        if text is None:
            left.append(flag)
        elif flag in ("-c", "--config"):
            config = merged(config, load_recipe(text))
            if text in recipe_names():
                config = with_override(config, "run.name", text)
        elif key == "ckpt_path":
            config = config | {key: text}
        elif key in ("seed", "seed_everything") and text.lower() not in ("true", "false"):
            config = with_override(config, key, as_meant(parse_yaml(text, flag), "int"))
        elif key == "trainer.precision" or (is_model and not key.endswith(("+", ".help"))):
            config = with_override(config, key, parse_yaml(text, flag))
        else:
            left.append(f"{flag}={_in_lightning_syntax(key, text)}")
    return config, left


def _in_lightning_syntax(key: str, text: str) -> str:
    if key not in setting_types() or not re.fullmatch(r"[\w.,+]+", text):
        return text
    typed = parse_yaml(text, f"--{key}")
    meant = as_meant(typed, setting_types()[key])
    is_count = type(meant) is int and "int" in setting_types()[key]
    return json.dumps(meant) if is_count or meant is not typed else text
