"""The parser of the subcommands that are not LightningCLI's."""

import argparse
from itertools import pairwise
from pathlib import Path
from typing import Any, NoReturn

from lit_drl.config.yaml_text import parse_count, parse_yaml
from lit_drl.errors import ConfigError, did_you_mean


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str, description: str) -> None:
        super().__init__(f"lit-drl {command}", description=description, allow_abbrev=False)

    def read(self, flags: list[str]) -> argparse.Namespace:
        """A boolean flag may be followed by true, false, 1 or 0, as in `fit`."""
        words = [
            part
            for flag in flags
            for part in (flag.split("=", 1) if flag.startswith("--") else [flag])
        ]
        kept: list[str] = []
        for before, word in pairwise(["", *words]):
            is_boolean = getattr(self._option_string_actions.get(before), "nargs", None) == 0
            if is_boolean and word.lower() in ("false", "0"):
                kept.pop()
            elif not (is_boolean and word.lower() in ("true", "1")):
                kept.append(word)
        return self.parse_args(kept)

    def error(self, message: str) -> NoReturn:
        unknown = message.removeprefix("unrecognized arguments: ").split()[0]
        hint = did_you_mean(unknown, self._option_string_actions) or f" See {self.prog} --help."
        raise ConfigError(f"{message[0].upper()}{message[1:]}.{hint}")


def count(text: str) -> int:
    """Parse a whole number, such as 50k or 1e4."""
    value = parse_count(parse_yaml(text, repr(text)))
    if type(value) is not int:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return value


def add_user_code(parser: Parser) -> None:
    """The options that `load_checkpoint` reads."""
    parser.add_argument("--config", help="the run's config, if it names your own class or encoder")
    parser.add_argument("--model", help="your own algorithm, as module.Class")
    parser.add_argument("--encoder", help="your own, as module.Class or {class_path:, init_args:}")


def load_checkpoint(path: str, options: argparse.Namespace) -> Any:
    from lit_drl.runs.user_code import load_with_user_code

    encoder = options.encoder and parse_yaml(options.encoder, "--encoder")
    return load_with_user_code(path, options.config, options.model, encoder)


def load_policy(text: str, options: argparse.Namespace) -> Any:
    """From "random", module:function or a checkpoint's path."""
    from lit_drl.envs.registry import import_user_function

    if text == "random":
        return text
    *pieces, name = text.replace(":", ".").split(".")
    is_name = pieces and all(piece.isidentifier() for piece in (*pieces, name)) and name != "ckpt"
    if is_name and not Path(text).exists():
        return import_user_function(text)
    return load_checkpoint(text, options)
