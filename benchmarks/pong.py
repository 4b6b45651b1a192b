"""pong/fast to +18, beside the peer's first 100,000 timesteps: python -m benchmarks.pong"""

import argparse
import os
import time
from dataclasses import dataclass, replace
from statistics import median

from benchmarks.cases import CASES
from benchmarks.isolation import Side
from benchmarks.learning import quiet_trainer
from lit_drl.config.recipes import load_recipe, with_override
from lit_drl.runs.command_line import Invocation
from lit_drl.runs.lightning_cli import CLI, quieten_lightning

GOAL, PEER_TIMESTEPS = 18, 100_000
HEADER = """\
| Seed | Timesteps | Seconds | Of them training | Its 10 games, played whole | 10 other games |
|---|---|---|---|---|---|"""


@dataclass(frozen=True)
class Attempt:
    timesteps: int
    seconds: float  # with set-up, validation and checkpoints
    training_seconds: float
    whole_games: float
    other_games: float


def solve(seed: int) -> Attempt:
    """Run the recipe as the command line does, until it stops itself."""
    quieten_lightning()
    start = time.perf_counter()
    config = with_override(load_recipe("pong/fast"), "model.seed", seed)
    cli = CLI(
        "fit", Invocation(with_override(config, "run.name", f"pong/fast, seed {seed}")), quiet=True
    )
    cli.run()
    seconds, model = time.perf_counter() - start, cli.model
    # The recipe cuts long games short. Its last validation is played again without that.
    model.eval_max_steps = None
    judge = quiet_trainer(precision=cli.trainer.precision)
    whole = judge.validate(model, verbose=False)[0]["val/return"]
    other = judge.test(model, verbose=False)[0]["test/return"]
    return Attempt(model.timesteps, seconds, model.metrics.seconds, whole, other)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[3, 4, 5])
    seeds = parser.parse_args().seeds
    ours, times = Side("benchmarks.pong"), []
    print(HEADER, flush=True)
    for seed in seeds:
        run = ours.call("solve", seed)
        times.append(run.seconds if run.whole_games >= GOAL else float("inf"))
        print(
            f"| {seed} | {run.timesteps:,} | {run.seconds:.0f} | {run.training_seconds:.0f} "
            f"| {run.whole_games:+.1f} | {run.other_games:+.1f} |",
            flush=True,
        )
    case = replace(CASES["pong-ppo"], warm_up=0, timesteps=PEER_TIMESTEPS)
    peer = Side("benchmarks.peer").call("measure", case, os.cpu_count())
    peer_seconds = PEER_TIMESTEPS / peer.rate
    print(f"\nStable-Baselines3 PPO: {PEER_TIMESTEPS:,} timesteps in {peer_seconds:.0f} s")
    print(f"Our median over the peer's: {median(times) / peer_seconds:.2f}")


if __name__ == "__main__":
    main()
