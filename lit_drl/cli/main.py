"""Picks the subcommand. Each imports only what it needs, so that simple ones start at once."""

import gc
import os
import sys
import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module

from lit_drl.cli import commands
from lit_drl.cli.match import match
from lit_drl.cli.reporting import format_warning, report
from lit_drl.errors import ConfigError, did_you_mean
from lit_drl.version import __version__


def run_trainer(subcommand: str, flags: list[str]) -> None:
    gc.disable()  # the imports make millions of objects, none of them garbage
    try:
        from lit_drl.runs.command_line import Invocation
        from lit_drl.runs.lightning_cli import CLI, quieten_lightning
    finally:
        gc.freeze()
        gc.enable()
    quieten_lightning()
    CLI(subcommand, Invocation.of(subcommand, {}, flags)).run()


def run_from(module: str, command: str, flags: list[str]) -> None:
    getattr(import_module(f"lit_drl.cli.{module}"), command)(flags)


COMMANDS: dict[str, tuple[Callable[[list[str]], None], str]] = {
    "fit": (partial(run_trainer, "fit"), "Train, or resume from --ckpt_path"),
    "validate": (partial(run_trainer, "validate"), "Play a checkpoint's validation episodes"),
    "test": (partial(run_trainer, "test"), "Play test episodes with a checkpoint"),
    "check": (commands.check, "Look at an env or a dataset, and report its faults"),
    "record": (partial(run_from, "datasets", "record"), "Play episodes into a dataset"),
    "estimate": (partial(run_from, "estimate", "estimate"), "Judge policies by a dataset alone"),
    "play": (commands.play, "Watch or record an episode, or play against the agent"),
    "match": (match, "Play two players against each other"),
    "export": (commands.export, "Write a checkpoint's policy as ONNX or as an MLflow model"),
    "compare": (commands.compare, "Run a study, and write its report"),
    "tune": (commands.tune, "Search for better settings"),
    "sync": (commands.sync, "Send what runs could not send to MLflow"),
    "recipes": (commands.recipes, "List the bundled recipes and studies"),
}


def usage() -> str:
    listed = "\n".join(f"  {name:<10}{summary}" for name, (_, summary) in COMMANDS.items())
    return (
        f"usage: lit-drl [--version] COMMAND [--help] ...\n\n{listed}\n\n"
        "For example: lit-drl fit --config cartpole/ppo --model.seed 1"
    )


def main(argv: list[str] | None = None) -> None:
    command, *flags = (sys.argv[1:] if argv is None else argv) or ["--help"]
    warnings.formatwarning = format_warning
    try:
        if command == "--version":
            print(f"lit-drl {__version__}")
        elif command in ("-h", "--help"):
            print(usage())
        elif command in COMMANDS:
            COMMANDS[command][0](flags)
        else:
            hint = did_you_mean(command, COMMANDS) or " See lit-drl --help."
            raise ConfigError(f"There is no command {command!r}.{hint}")
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:  # as in `lit-drl recipes | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except SystemExit as stop:
        # Lightning turns a second Ctrl-C into exit code 1.
        sys.exit(130 if isinstance(stop.__context__, KeyboardInterrupt) else stop.code)
    except Exception as error:
        sys.exit(report(error))
