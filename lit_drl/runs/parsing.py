"""Short, exact errors for a config that LightningCLI cannot use."""

import copy
import os
import re
import sys
from typing import Any, NoReturn

from lightning.pytorch.cli import LightningArgumentParser

from lit_drl import checks
from lit_drl.algorithms import BUILT_IN, Algorithm
from lit_drl.config.recipes import Config
from lit_drl.envs.registry import import_user_module
from lit_drl.errors import ConfigError, LitDRLError, did_you_mean
from lit_drl.peer_names import our_name_for
from lit_drl.runs.process import fastest_precision
from lit_drl.runs.typed_values import arguments_as_meant, as_meant, setting_types
from lit_drl.settings.signature import accepted_arguments, first_argument
from lit_drl.training import fine_tuning

_SECTIONS = ("model", "trainer", "run", "seed_everything", "ckpt_path", "verbose", "weights_only")
_EXAMPLES = {
    "env": "an env, as in --model.env CartPole-v1",
    "dataset": "a dataset, as in --model.dataset FOLDER",
}
_FAULTS = {
    r"There is no (argument '.*?'\.(?: Did you mean '.*?'\?)?)": "{key} has no {0}",
    r"(?:Key|[Oo]ption) '([\w.]+)' is required|required: (\S+)": "{key} also needs {0}.",
    r"'([\w.]+)' is not accepted": "{key} has no argument {0!r}.",
    r"(No module named '[\w.]+'|module '[\w.]+' has no attribute '\w+')": "For {key}: {0}.",
    r"import path string: (\w+)": "There is no class {0!r}. For one of yours, write module.{0}.",
    r"nrecognized arguments: ([^-\s]\S*)": "{0!r} follows no flag. Did you mean --config {0}?",
}


class _ParserError(ConfigError):
    """In the parser's own words, which `clearest` replaces."""


class Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """One line, in place of a screen of usage."""
        if isinstance(ex, LitDRLError):
            raise ex
        unknown = re.search(
            r"(?:nrecognized arguments?: --|[Oo]ption '|nested key ')([\w.-]+)", message
        )
        if unknown:
            known = [flag.lstrip("-") for flag in _flags(self)]
            name = unknown[1].removeprefix("fit.")
            hint = _as_a_model_argument(name) or did_you_mean(name, known) or " See --help."
            raise ConfigError(f"There is no argument {name!r}.{hint}")
        raise _ParserError(message)


def _as_a_model_argument(name: str) -> str:
    """Other libraries have their settings at the top, as in --learning-rate."""
    name = name.replace("-", "_")
    known = {argument for cls in BUILT_IN.values() for argument in accepted_arguments(cls)}
    if name in known:
        return f" Write --model.{name}."
    return our_name_for(name, known, prefix="--model.")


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
    for section in ("trainer", "run"):
        for key, value in config.get(section, {}).items():
            config[section][key] = as_meant(value, setting_types().get(f"{section}.{key}", ""))
    if "class_path" in (model := config.get("model", {})):
        cls = model_class(str(model["class_path"]))
        if cls in BUILT_IN.values():
            model["class_path"] = f"lit_drl.{cls.__name__}"
        model["init_args"] = arguments_as_meant(cls, model.get("init_args", {}))
        if "ckpt_path" not in config:
            # Now, since the parser passes each default on as if the user had given it.
            model["init_args"] = fine_tuning.with_network_arguments(cls, model["init_args"])
    return config


def check_model(model: Config) -> None:
    if "class_path" not in model:
        raise ConfigError(
            "Nothing to run. Give --config (see `lit-drl recipes`), --ckpt_path, or --model and "
            "--model.env."
        )
    cls = model_class(str(model["class_path"]))
    arguments, accepted = model.get("init_args", {}), accepted_arguments(cls)
    checks.known_keys(cls.__name__, arguments, accepted)
    first = first_argument(cls)
    if first in accepted and first not in arguments and cls.__name__ in BUILT_IN:
        raise ConfigError(f"{cls.__name__} needs {_EXAMPLES[first]}.")


def model_class(path: str) -> type:
    module, _, name = path.rpartition(".")
    if module in ("", "lit_drl"):
        by_letters = {known.lower(): cls for known, cls in BUILT_IN.items()}
        cls: Any = by_letters.get(re.sub(r"[-_ ]", "", name).lower())
    else:
        cls = getattr(import_user_module(module), name, None)
    if not isinstance(cls, type) or not issubclass(cls, Algorithm):
        hint = did_you_mean(name, BUILT_IN) or f" Choose from {', '.join(BUILT_IN)}."
        raise ConfigError(f"There is no algorithm {path!r}.{hint}")
    return cls


def clearest(error: Exception, config: Config) -> Exception:
    """jsonargparse wraps our errors, and words its own at length. Find the one to show."""
    for cause in _causes(error):
        if isinstance(cause, LitDRLError) and not _is_the_parsers(cause):
            return cause
    model = config.get("model", {})
    arguments = model.get("init_args", {})
    encoder = arguments.get("encoder")
    if re.search(r'"model"|lit_drl\.training', str(error)) and not (
        isinstance(encoder, dict) or "." in str(encoder)
    ):
        try:
            model_class(model["class_path"])(**arguments)
        except LitDRLError as ours:
            return ours
    return ConfigError(_reworded(" ".join(str(error).split())))


def _is_the_parsers(error: BaseException) -> bool:
    """It may raise an error of our class again, with its own words around ours."""
    return isinstance(error, _ParserError) or bool(
        re.search("Parser key|Union subtypes", str(error))
    )


def _reworded(text: str) -> str:
    """Without the parser's account of each type that it tried."""
    keys = re.findall(r'(?:Parser key|[Kk]ey|argument) "?(?:--)?([\w.]+)"?:', text)
    keys = [key for key in keys if key != "config"]
    key = ".".join(keys[:2] if keys[:1] == ["model"] else keys[:1]) or "A class"
    is_a_wrong_value = any(f"NestedArg(key='{name}'" in text for name in keys)
    for pattern, sentence in _FAULTS.items():
        if not is_a_wrong_value and (found := re.search(pattern, text)):
            return sentence.format(*filter(None, found.groups()), key=key)
    if not keys:
        return re.sub(r"^Validation failed: ", "", text)[:300]
    given = re.findall(r"(?:Given|Got) value: (.*?)(?= - | Given value| Subtypes|$)", text)
    given = given[:-1] if key.startswith("model.") else given  # the last is the whole model
    value = given[-1] if given else "that"
    if inner := re.match(r"NestedArg\(key='(.*?)', val='(.*)'", value):
        key, value = f"{key}.{inner[1]}", inner[2]
    elif named := re.search(r"class_path'?[=:] ?'(.*?)'", value):
        value = named[1]
    section = key.split(".")[0]
    flag = f"--{section}.help" if section in ("model", "trainer", "run") else "--help"
    return f"{key} cannot be {value[:100]}. See {flag} for what it takes."


def user_fault(error: Exception) -> BaseException | None:
    ours = next((cause for cause in _causes(error) if isinstance(cause, LitDRLError)), None)
    return error if ours is None else ours.__cause__


def _causes(error: BaseException | None) -> list[BaseException]:
    return [] if error is None else [error, *_causes(error.__cause__)]
