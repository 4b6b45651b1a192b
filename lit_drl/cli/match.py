"""`lit-drl match`."""

from dataclasses import replace

from lit_drl.cli.parser import Parser, count
from lit_drl.config.yaml_text import parse_yaml


def match(flags: list[str]) -> None:
    parser = Parser("match", "Play two players against each other, and count for the first.")
    parser.add_argument("a", help="a checkpoint, a run's folder, random, or module:function")
    parser.add_argument("b", help="the same")
    parser.add_argument("--env", help="a PettingZoo env (default: a checkpoint's)")
    parser.add_argument("--env_kwargs", default="{}", help="as in '{max_cycles: 50}'")
    parser.add_argument("--games", type=count, default=100, help="in all (default: 100)")
    parser.add_argument("--agents", nargs="+", help="the first's team (default: each seat in turn)")
    parser.add_argument("--sample", action="store_true", help="checkpoints sample their actions")
    parser.add_argument(
        "--random_moves", type=count, default=0, help="each agent starts with this many"
    )
    for player in "ab":
        parser.add_argument(f"--config_{player}", help="if it names your own class or encoder")
    parser.add_argument("--seed", type=count, default=0)
    parser.add_argument("--max_steps", type=count)
    options = vars(parser.read(flags))
    options["env_kwargs"] = parse_yaml(options["env_kwargs"], "--env_kwargs")
    options["deterministic"] = False if options.pop("sample") else None
    from lit_drl.acting.players import name_of
    from lit_drl.playback.match import match as play_match
    from lit_drl.runs.user_code import load_with_user_code

    names = name_of(options["a"]), name_of(options["b"])
    for player in "ab":
        if config := options.pop(f"config_{player}"):
            options[player] = load_with_user_code(options[player], config, None, None)
    print(replace(play_match(**options), players=names))
