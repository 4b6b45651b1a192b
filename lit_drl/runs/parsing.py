"""Short, exact errors for a config that LightningCLI cannot use."""

import copy
import os
import re
import sys
from typing import Any, NoReturn

from lightning.pytorch.cli import LightningArgumentParser

from lit_drl import checks
from lit_drl.algorithms import BUILT_IN, Algorithm
from lit_drl.checkpoints.arguments import accepted_arguments
from lit_drl.config.recipes import Config
from lit_drl.envs.registry import import_user_module
from lit_drl.errors import ConfigError, LitDRLError, did_you_mean
from lit_drl.runs.process import fastest_precision

_SECTIONS = ("model", "trainer", "run", "seed_everything", "ckpt_path", "verbose", "weights_only")


class Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """One line, in place of a screen of usage."""
        if isinstance(ex, LitDRLError):
            raise ex
        unknown = re.search(
            r"(?:nrecognized arguments?: --|[Oo]ption '|nested key ')([\w.]+)", message
        )
        if unknown:
            known = [flag.lstrip("-") for flag in _flags(self)]
            name = unknown[1].removeprefix("fit.")
            raise ConfigError(f"There is no argument {name!r}.{did_you_mean(name, known)}")
        raise ConfigError(message)  # `clearest` shortens it


def _flags(parser: Any) -> list[str]:
    flags = list(parser._option_string_actions)
    for action in parser._actions:
        if isinstance(action.choices, dict):
            flags += [flag for inner in action.choices.values() for flag in _flags(inner)]
    return flags


def prepared(config: Config) -> Config:
    checks.known_keys("A config", config, _SECTIONS)
    for section in ("trainer", "run"):
        if not isinstance(config.get(section) or {}, dict):
            raise ConfigError(f"{section} must hold keys and values, not {config[section]!r}.")
    if os.getcwd() not in sys.path:  # for the classes that a config names
        sys.path.append(os.getcwd())
    config = {key: copy.deepcopy(value) for key, value in config.items() if value is not None}
    trainer = config.get("trainer")
    if isinstance(trainer, dict) and trainer.get("precision") == "auto":
        trainer["precision"] = fastest_precision(trainer.get("accelerator"))
    if model := config.get("model"):
        name = str(model.get("class_path"))
        if name in BUILT_IN:
            model["class_path"] = f"lit_drl.{name}"
    return config


def check_model(model: Config) -> None:
    if "class_path" not in model:
        raise ConfigError(
            "Nothing to run. Give --config (see `lit-drl recipes`), --ckpt_path, or --model and "
            "--model.env."
        )
    cls = _model_class(str(model["class_path"]))
    arguments, accepted = model.get("init_args", {}), accepted_arguments(cls)
    checks.known_keys(cls.__name__, arguments, accepted)
    if "env" in accepted and "env" not in arguments and cls.__name__ in BUILT_IN:
        raise ConfigError(f"{cls.__name__} needs an env, as in --model.env CartPole-v1.")


def _model_class(path: str) -> type:
    module, _, name = path.rpartition(".")
    cls = getattr(import_user_module(module), name, None) if module else None
    if not isinstance(cls, type) or not issubclass(cls, Algorithm):
        hint = did_you_mean(name, BUILT_IN) or f" Choose from {', '.join(BUILT_IN)}."
        raise ConfigError(f"There is no algorithm {path!r}.{hint}")
    return cls


def clearest(error: Exception, config: Config) -> Exception:
    """jsonargparse wraps our errors, and words its own at length. Find the one to show."""
    for cause in _causes(error):
        if isinstance(cause, LitDRLError) and "Parser key" not in str(cause):
            return cause
    model = config.get("model", {})
    arguments = model.get("init_args", {})
    if '"model"' in str(error) and not isinstance(arguments.get("encoder"), dict):
        try:
            _model_class(model["class_path"])(**arguments)
        except LitDRLError as ours:
            return ours
    text = " ".join(str(error).split())
    keys, given = re.findall(r'Parser key "(.*?)"', text), text.rpartition("Given value: ")
    if keys and given[1] and "class_path" not in given[2]:
        return ConfigError(f"{keys[-1]} cannot be {given[2]}. See --help for what it takes.")
    return ConfigError(text[:400])


def user_fault(error: Exception) -> BaseException | None:
    ours = next((cause for cause in _causes(error) if isinstance(cause, LitDRLError)), None)
    return error if ours is None else ours.__cause__


def _causes(error: BaseException | None) -> list[BaseException]:
    return [] if error is None else [error, *_causes(error.__cause__)]
