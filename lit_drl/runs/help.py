"""Help that fits on a screen or two. The parser's own lists every argument of every class."""

import inspect
import json
import textwrap
from typing import Any

import lightning as L
from docstring_parser import DocstringStyle, parse

from lit_drl.algorithms import BUILT_IN
from lit_drl.config.recipes import Config
from lit_drl.runs.parsing import model_class
from lit_drl.runs.settings import Run
from lit_drl.settings.signature import accepted_arguments

WIDTH, INDENT = 100, 38
_FIT = """\
usage: lit-drl fit [--config RECIPE] [--model NAME] [--ckpt_path PATH] [--SECTION.KEY VALUE ...]

  lit-drl fit --config cartpole/ppo --seed 1
  lit-drl fit --model DQN --model.env Acrobot-v1 --model.total_timesteps 50k
  lit-drl fit --ckpt_path runs/NAME

  -c, --config RECIPE     A bundled recipe (see `lit-drl recipes`) or a file. It may be repeated
  --model NAME            An algorithm, or module.Class
  --model.KEY VALUE       Its arguments, such as env, total_timesteps and lr
  --ckpt_path PATH        Resume from a checkpoint, or from a run's folder"""
_EVALUATE = """\
usage: lit-drl {0} --ckpt_path PATH [--SECTION.KEY VALUE ...]

  lit-drl {0} --ckpt_path runs/NAME/best.ckpt --model.eval_episodes 100

  --ckpt_path PATH        A checkpoint, or a run's folder
  --model.KEY VALUE       Replaces a stored argument, such as eval_episodes or eval_env"""
_SHARED = """
  --seed N                Short for --model.seed
  --trainer.KEY VALUE     Lightning's Trainer, such as accelerator, devices and precision
  --run.KEY VALUE         Such as --run.name, --run.experiment and --run.tracking_uri
  --print_config          Show the whole config, and run nothing

Files and flags apply in their order. More: --model.help PPO, --run.help, --trainer.help"""


def help_page(subcommand: str, flags: list[str], config: Config) -> str | None:
    """None if the flags ask for no help, or for that of a class that the parser must look up."""
    for flag in flags:
        name, _, value = flag.partition("=")
        if name in ("-h", "--help"):
            return (_FIT if subcommand == "fit" else _EVALUATE.format(subcommand)) + _SHARED
        if name == "--model.help":
            path = value or config.get("model", {}).get("class_path")
            return _arguments_of(model_class(path), "model") if path else _algorithms()
        if name in ("--run.help", "--trainer.help"):
            return _arguments_of(
                *((Run, "run") if name == "--run.help" else (L.Trainer, "trainer"))
            )
    return None


def descriptions(cls: type) -> dict[str, str]:
    """Of a class's arguments, from its own docstrings first and then from its bases'."""
    found: dict[str, str] = {}
    for owner in cls.__mro__:
        for text in (
            vars(owner).get("__doc__"),
            getattr(vars(owner).get("__init__"), "__doc__", ""),
        ):
            for each in parse(text or "", DocstringStyle.GOOGLE).params:
                first_paragraph = (each.description or "").split("\n\n")[0]
                found.setdefault(each.arg_name, " ".join(first_paragraph.split()))
    return found


def _algorithms() -> str:
    lines = [f"  {name:<11}{_summary(cls)}" for name, cls in BUILT_IN.items()]
    return "\n".join(["Give one of these, as in --model.help PPO:", "", *lines])


def _arguments_of(cls: type, section: str) -> str:
    defaults, described = accepted_arguments(cls), descriptions(cls)
    first = ("dataset", "env", "total_timesteps", "total_updates", "lr", "seed")
    usual = [name for name in first if name in defaults]
    names = dict.fromkeys([*usual, *(name for name in described if name in defaults), *defaults])
    lines = [_summary(cls), "", "Each argument is shown with its default.", ""]
    for name in names:
        start = f"  --{section}.{name} {_shown(defaults[name])}".rstrip()
        text = textwrap.wrap(described.get(name, ""), WIDTH - INDENT)
        if len(start) < INDENT - 1 and text:
            start = start.ljust(INDENT) + text.pop(0)
        lines += [start, *(" " * INDENT + line for line in text)]
    return "\n".join(lines)


def _summary(cls: type) -> str:
    return (inspect.getdoc(cls) or cls.__name__).splitlines()[0]


def _shown(default: Any) -> str:
    try:
        return default if isinstance(default, str) else json.dumps(default)
    except TypeError:  # it has none, or it is code
        return ""
