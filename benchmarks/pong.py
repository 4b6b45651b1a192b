"""pong/fast to +18, beside the peer's first 100,000 timesteps: python -m benchmarks.pong"""

import argparse
import os
import time
from dataclasses import replace
from statistics import median
from typing import Any

from benchmarks.cases import CASES
from benchmarks.isolation import Side
from benchmarks.learning import Validations, from_recipe, quiet_trainer
from lit_drl import tune_process
from lit_drl.launch.lightning_cli import quieten_lightning
from lit_drl.launch.process import fastest_precision
from lit_drl.tracking import MLflowLogger, RunFolder

GOAL, PEER_TIMESTEPS = 18, 100_000


class StopAtGoal(Validations):
    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        super().on_validation_end(trainer, pl_module)
        trainer.should_stop |= self.first_to_reach(GOAL) is not None


def solve(seed: int) -> tuple[int | None, float, float]:
    """The timesteps to the goal, and the wall-clock seconds: with and without validation."""
    quieten_lightning()
    start, validations = time.perf_counter(), StopAtGoal()
    model = from_recipe("pong/fast", seed=seed)
    tune_process(model)
    quiet_trainer(
        precision=fastest_precision("cpu"),
        logger=MLflowLogger(run_name=f"pong/fast, seed {seed}"),
        callbacks=[validations, RunFolder(name=f"pong-fast-{seed}")],
        enable_checkpointing=True,
    ).fit(model)
    curve = ", ".join(f"{t // 1000}k {score:.1f}" for t, score in validations.returns.items())
    print(f"seed {seed}: {curve}", flush=True)
    return validations.first_to_reach(GOAL), time.perf_counter() - start, model.metrics.seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    seeds = parser.parse_args().seeds
    ours, results = Side("benchmarks.pong"), []
    for seed in seeds:
        timesteps, seconds, training = ours.call("solve", seed)
        results.append(seconds if timesteps else float("inf"))
        reached = f"+{GOAL} at {timesteps:,} timesteps" if timesteps else f"never +{GOAL}"
        print(f"seed {seed}: {reached}, in {seconds:.0f} s ({training:.0f} s training)", flush=True)
    case = replace(CASES["pong-ppo"], warm_up=0, timesteps=PEER_TIMESTEPS)
    peer = Side("benchmarks.peer").call("measure", case, os.cpu_count())
    peer_seconds = PEER_TIMESTEPS / peer.rate
    print(f"Stable-Baselines3 PPO: {PEER_TIMESTEPS:,} timesteps in {peer_seconds:.0f} s")
    print(f"Our median over the peer's: {median(results) / peer_seconds:.2f} (target: 1 or less)")


if __name__ == "__main__":
    main()
