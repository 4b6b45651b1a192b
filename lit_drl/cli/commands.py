"""The subcommands that are not LightningCLI's. Each parses first, so that --help is quick."""

import argparse
import os
import sys
from pathlib import Path
from typing import Any, NoReturn

from lit_drl import checks
from lit_drl.config.recipes import ROOT, read_versioned, recipe_names, study_names
from lit_drl.config.yaml_text import parse_yaml
from lit_drl.errors import ConfigError, did_you_mean


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str, description: str) -> None:
        super().__init__(f"lit-drl {command}", description=description, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        unknown = message.removeprefix("unrecognized arguments: ").split()[0]
        hint = did_you_mean(unknown, self._option_string_actions) or f" See {self.prog} --help."
        raise ConfigError(f"{message[0].upper()}{message[1:]}.{hint}")


def recipes(flags: list[str]) -> None:
    Parser("recipes", "List the bundled recipes and studies.").parse_args(flags)
    width = max(map(len, recipe_names())) + 2
    for title, folder, names in (
        ("Recipes, for lit-drl fit --config NAME:", ROOT, recipe_names()),
        ("\nStudies, for lit-drl compare NAME:", ROOT / "studies", study_names()),
    ):
        print(title)
        for name in names:
            print(f"{name:<{width}}{read_versioned(folder / f'{name}.yaml')['description']}")


def compare(flags: list[str]) -> None:
    parser = Parser("compare", "Run a study's variants on each seed, and write a report.")
    parser.add_argument("study", help="a bundled study's name, or a file")
    parser.add_argument("--jobs", type=int, default=1, help="worker processes (default: 1)")
    parser.add_argument("--only", nargs="+", metavar="VARIANT", help="run just these for now")
    parser.add_argument("--out", help="for the runs and the report (default: runs/STUDY)")
    parser.add_argument("--tracking_uri", help="default: MLFLOW_TRACKING_URI, or mlflow.db here")
    parser.add_argument("--report_only", action="store_true", help="from the tracking store alone")
    options = parser.parse_args(flags)
    from lit_drl.studies.runner import compare as run_study
    from lit_drl.tracking import store

    comparison = run_study(**vars(options))
    print(f"Report:     {comparison.report}")
    print(f"MLflow UI:  {store.ui_hint(store.resolve_uri(options.tracking_uri))}")
    if comparison.failures:
        sys.exit(f"error: {len(comparison.failures)} of the runs did not finish; see the report.")


def play(flags: list[str]) -> None:
    parser = Parser("play", "Play one greedy episode, in a window or into a file.")
    parser.add_argument("checkpoint", help="a path or a URL")
    parser.add_argument("--video", type=Path, help="an .mp4 or a .gif; needs no display")
    parser.add_argument("--thoughts", action="store_true", help="draw what the agent thinks")
    parser.add_argument("--value_plot", type=Path, help="plot predicted value and real return")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--max_steps", type=int)
    options = vars(parser.parse_args(flags))
    if options["video"]:
        os.environ.setdefault("SDL_VIDEODRIVER", "dummy")  # or envs that draw look for a display
    from lit_drl.playback.play import play as play_episode

    score, steps = play_episode(_load(options.pop("checkpoint")), **options)
    print(f"Score: {score:g} in {steps:,} steps")


def check(flags: list[str]) -> None:
    parser = Parser("check", "Play an env at random, and say what it is like and what is wrong.")
    parser.add_argument("env", help="an id, or module:Id")
    parser.add_argument("--env_kwargs", default="{}", help="as in '{length: 4}'")
    parser.add_argument("--wrappers", default="[]", help="as in '[FlattenObservation]'")
    parser.add_argument("--info_keys", default="[]", help="as in '[cost]'")
    parser.add_argument("--steps", type=int, default=1000, help="at most (default: 1000)")
    options = parser.parse_args(flags)
    steps = checks.count("--steps", options.steps)
    kwargs, wrappers, info_keys = (
        parse_yaml(getattr(options, name), f"--{name}")
        for name in ("env_kwargs", "wrappers", "info_keys")
    )
    from lit_drl.cli.check import summary
    from lit_drl.envs.source import EnvSource
    from lit_drl.envs.trial import try_out

    source = EnvSource(options.env, kwargs, wrappers, info_keys=info_keys)
    trial = try_out(source, steps)
    print(summary(source, trial))
    if trial.faults:
        sys.exit(1)


def export(flags: list[str]) -> None:
    parser = Parser("export", "Write the greedy policy, with its normalisation, to ONNX.")
    parser.add_argument("checkpoint", help="a path or a URL")
    parser.add_argument("output", type=Path, help="such as policy.onnx")
    options = parser.parse_args(flags)
    if options.output.suffix != ".onnx":
        raise ConfigError(f"The output must end in .onnx, unlike {options.output}.")
    from lit_drl.export.onnx_file import export_onnx

    inputs = export_onnx(_load(options.checkpoint), options.output)
    print(f"Wrote {options.output}. Inputs: {', '.join(inputs)}. Output: action.")


def _load(checkpoint: str) -> Any:
    from lit_drl.algorithms.loading import load

    return load(checkpoint)
