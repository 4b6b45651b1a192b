"""The subcommands that are not LightningCLI's. Each parses first, so that --help is quick."""

import os
import shlex
import sys
from pathlib import Path

from lit_drl import checks
from lit_drl.cli.parser import Parser, add_user_code, count, load_checkpoint
from lit_drl.config.recipes import ROOT, read_versioned, recipe_names, study_names
from lit_drl.config.scores import read_scores, rounded
from lit_drl.config.yaml_text import parse_yaml
from lit_drl.errors import ConfigError


def recipes(flags: list[str]) -> None:
    Parser("recipes", "List the bundled recipes, with their scores, and studies.").parse_args(flags)
    width, scores = max(map(len, recipe_names())) + 2, read_scores()
    print("Recipes, for lit-drl fit --config NAME. -: never run to the end. ?: not timed.")
    print(f"{'':<{width}}{'Score':>6}  Minutes")
    for name in recipe_names():
        own = scores.get(name)
        score, minutes = (rounded(own.mean), own.minutes) if own else ("-", "-")
        print(f"{name:<{width}}{score:>6}  {minutes:>7}  {_description(ROOT, name)}")
    print("\nStudies, for lit-drl compare NAME:")
    for name in study_names():
        print(f"{name:<{width}}{_description(ROOT / 'studies', name)}")


def _description(folder: Path, name: str) -> str:
    return read_versioned(folder / f"{name}.yaml")["description"]


def compare(flags: list[str]) -> None:
    parser = Parser("compare", "Run a study's variants on each seed, and write a report.")
    parser.add_argument("study", help="a bundled study's name, or a file")
    parser.add_argument("--only", nargs="+", metavar="VARIANT", help="run just these for now")
    parser.add_argument(
        "--report_only", action="store_true", help="write the report, and run nothing"
    )
    _add_run_locations(parser)
    options = parser.read(flags)
    from lit_drl.studies.runner import compare as run_study

    comparison = run_study(**vars(options))
    print(f"Report:     {comparison.report}")
    print(f"MLflow UI:  {comparison.link}")
    if comparison.failures:
        sys.exit(f"error: {len(comparison.failures)} of the runs did not finish; see the report.")


def tune(flags: list[str]) -> None:
    parser = Parser("tune", "Search for better settings, and test the best on fresh seeds.")
    parser.add_argument("search", nargs="?", help="a search file")
    parser.add_argument("-c", "--config", help="a recipe, whose usual hyperparameters are searched")
    parser.add_argument("--trials", type=count, help="in total (default: the file's, or 30)")
    parser.add_argument("--time", help="start no trial after this long, such as 90s, 30m or 2h")
    parser.add_argument("--storage", help="Optuna's (default: search.db beside the report)")
    _add_run_locations(parser)
    options = parser.read(flags)
    from lit_drl.tuning.runner import tune as run_search

    tuning = run_search(**vars(options))
    print(f"Result:     {tuning.verdict}")
    print(f"Run it:     lit-drl fit --config {shlex.quote(str(tuning.best))}")
    print(f"Report:     {tuning.report}")
    print(f"MLflow UI:  {tuning.link}")


def _add_run_locations(parser: Parser) -> None:
    parser.add_argument("--out", help="for the runs and the report (default: runs/NAME)")
    parser.add_argument("--tracking_uri", help="default: MLFLOW_TRACKING_URI, or mlflow.db here")
    parser.add_argument(
        "--jobs", type=count, help="runs at once (default: 1, or as many as the cluster holds)"
    )
    parser.add_argument("--cluster", metavar="ADDRESS", help="send the runs to this Ray cluster")
    parser.add_argument("--cpus_per_run", type=float, help="on a cluster (default: 1)")
    parser.add_argument(
        "--gpus_per_run", type=float, help="on a cluster, such as 0.25 (default: 0)"
    )


def sync(flags: list[str]) -> None:
    parser = Parser("sync", "Send to MLflow the records that earlier runs left unsent.")
    parser.add_argument("folder", type=Path, nargs="?", default=Path(), help="default: this one")
    parser.add_argument("--tracking_uri", help="default: where each run was tracked")
    options = parser.read(flags)
    from lit_drl.tracking.sync import sync as send_all

    line = None
    for line in send_all(options.folder, options.tracking_uri):
        print(line)
    if line is None:
        print(f"Nothing under {options.folder.resolve()} is waiting to be sent.")


def play(flags: list[str]) -> None:
    parser = Parser("play", "Play one greedy episode, in a window or into a file.")
    _add_checkpoint(parser)
    parser.add_argument("--video", type=Path, help="an .mp4 or a .gif; needs no display")
    parser.add_argument("--thoughts", action="store_true", help="draw Q-values or the policy too")
    parser.add_argument("--value_plot", type=Path, help="plot predicted value and actual return")
    parser.add_argument("--human", action="store_true", help="play against it, in the terminal")
    parser.add_argument("--opponent", help="a checkpoint, random, or module:function")
    parser.add_argument("--agents", nargs="+", help="those that the checkpoint plays")
    parser.add_argument("--seed", type=count, default=0)
    parser.add_argument("--max_steps", type=count)
    options = parser.read(flags)
    if options.video:
        os.environ.setdefault("SDL_VIDEODRIVER", "dummy")  # or rendering would need a display
    from lit_drl.cli.play import show_episode

    show_episode(load_checkpoint(options.checkpoint, options), options)


def check(flags: list[str]) -> None:
    parser = Parser("check", "Say what an env or a dataset is like, and what is wrong with it.")
    parser.add_argument("env", help="an id, or module:Id; or a dataset's folder, id or YAML file")
    parser.add_argument("--env_kwargs", default="{}", help="as in '{length: 4}'")
    parser.add_argument("--wrappers", default="[]", help="as in '[FlattenObservation]'")
    parser.add_argument("--info_keys", default="[]", help="as in '[cost]'")
    parser.add_argument("--agents", nargs="+", help="of a PettingZoo env, those that would learn")
    parser.add_argument("--max_set_size", type=count, help="the most items in a Sequence")
    parser.add_argument("--steps", type=count, default=1000, help="at most (default: 1000)")
    options = parser.read(flags)
    steps = checks.count("--steps", options.steps)
    kwargs, wrappers, info_keys = (
        parse_yaml(getattr(options, name), f"--{name}")
        for name in ("env_kwargs", "wrappers", "info_keys")
    )
    from lit_drl.datasets.opening import looks_like_dataset, open_dataset

    if looks_like_dataset(options.env):
        from lit_drl.cli.datasets import check_dataset

        if kwargs or wrappers or info_keys:
            raise ConfigError("--env_kwargs, --wrappers and --info_keys are for an env.")
        check_dataset(open_dataset(options.env))
        return
    from lit_drl.cli.check import summary
    from lit_drl.envs.roles import Roles
    from lit_drl.envs.source import EnvSource
    from lit_drl.envs.trial import try_out
    from lit_drl.spaces.sets import AMPLE_SET_SIZE

    roles = Roles(options.agents)
    size = checks.count("--max_set_size", checks.default(options.max_set_size, AMPLE_SET_SIZE))
    source = EnvSource(
        options.env, kwargs, wrappers, info_keys=info_keys, roles=roles, max_set_size=size
    )
    trial = try_out(source, steps)
    print(summary(source, trial))
    if trial.faults:
        sys.exit(1)


def export(flags: list[str]) -> None:
    parser = Parser("export", "Write the greedy policy as an ONNX file or as an MLflow model.")
    _add_checkpoint(parser)
    parser.add_argument("output", type=Path, help="policy.onnx, or a folder for an MLflow model")
    parser.add_argument("--format", choices=("onnx", "mlflow"), help="default: by the output")
    options = parser.read(flags)
    output = options.output
    if (options.format or ("onnx" if output.suffix else "mlflow")) == "mlflow":
        from lit_drl.export import export_mlflow

        export_mlflow(load_checkpoint(options.checkpoint, options), output)
        print(f"Wrote {output}. Serve it with: mlflow models serve -m {shlex.quote(str(output))}")
        return
    if output.suffix != ".onnx":
        raise ConfigError(
            f"The output must end in .onnx, unlike {output}. For an MLflow model, give a folder "
            "without an extension, or --format mlflow."
        )
    from lit_drl.acting.tensors import Signature
    from lit_drl.export import export_onnx

    model = load_checkpoint(options.checkpoint, options)
    inputs, outputs = export_onnx(model, output), Signature.of(model).outputs
    label = "Outputs" if len(outputs) > 1 else "Output"
    print(f"Wrote {output}. Inputs: {', '.join(inputs)}. {label}: {', '.join(outputs)}.")


def _add_checkpoint(parser: Parser) -> None:
    parser.add_argument("checkpoint", help="a path or a URL, or a run's folder")
    add_user_code(parser)
