"""Learning from datasets, beside d3rlpy: python -m benchmarks.offline [DATASET ...]"""

import argparse
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch

import lit_drl
from benchmarks import logs
from benchmarks.learning import FINAL_SEED, quiet_trainer
from benchmarks.sheet import Row, add_options, fill, markdown
from lit_drl.examples import battery

UPDATES, EPISODES = 5000, 30
LONGER = "IQL, twice the updates"
D3RLPY = ".venv-d3rlpy/bin/python"
ENVS = {
    "cartpole": "CartPole-v1",
    "lunarlander": "LunarLander-v3",
    "mountaincar": "MountainCar-v0",
    "pendulum": "Pendulum-v1",
    "hopper": "Hopper-v5",
    "battery": "lit_drl.examples:Battery-v0",
}
LEARNERS = {
    "cartpole-expert": ("BC",),
    "lunarlander-expert": ("BC",),
    "battery.csv": ("BC", "IQL", LONGER, "CQL"),
    **{
        f"{task}-{kind}": ("BC", "IQL", "d3rlpy")
        for task in logs.HALF_TRAINED
        for kind in ("medium", "replay")
    },
}


def env_of(name: str) -> str:
    return ENVS[name.replace(".", "-").partition("-")[0]]


def dataset_of(name: str) -> lit_drl.OfflineDataset:
    if name != "battery.csv":
        return lit_drl.OfflineDataset.from_minari(logs.path_of(name))
    return lit_drl.OfflineDataset.from_table(
        logs.path_of(name),
        observation=list(logs.BATTERY_COLUMNS),
        action="action",
        reward="reward",
        episode="day",
        terminated="ended",
        action_space=battery.Battery().action_space,
    )


def score(policy: Any, name: str) -> float:
    """Every policy plays the same episodes."""
    if name == "battery.csv" and hasattr(policy, "act"):
        act = policy.act

        def policy(observation: Any) -> Any:
            return act([observation[column][0] for column in logs.BATTERY_COLUMNS])

    return round(lit_drl.evaluate(policy, EPISODES, FINAL_SEED, env=env_of(name)).mean, 1)


def trained(name: str, learner: str, seed: int, **arguments: Any) -> Any:
    """With its defaults, and no env."""
    arguments = {"total_updates": UPDATES, "seed": seed} | arguments
    model = getattr(lit_drl, learner)(dataset_of(name), **arguments)
    lit_drl.tune_process(model, threads=1)
    quiet_trainer().fit(model)
    return model


def trained_by_d3rlpy(name: str, seed: int) -> tuple[Callable[[Any], Any], float]:
    data = dataset_of(name)
    last_steps = data.episode_starts[1:] - 1
    terminals, timeouts = np.zeros((2, len(data)))
    terminals[last_steps], timeouts[last_steps] = data.terminated, ~data.terminated
    steps, space = np.arange(len(data)), data.action_space
    arrays = {"observations": data.observations_at(steps), "rewards": data.rewards}
    arrays |= {"actions": data.spaces.action.decode(data.actions_at(steps))}
    arrays |= {"terminals": terminals, "timeouts": timeouts, "low": space.low, "high": space.high}
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/arrays.npz", f"{folder}/policy.pt"]
        np.savez(paths[0], **arrays)
        command = [D3RLPY, Path(__file__).with_name("d3rlpy_peer.py"), *paths, UPDATES, seed]
        output = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, check=True).stdout
        policy = torch.jit.load(paths[1])
    seconds = float(output.split()[-1])
    return lambda observation: policy(torch.tensor(observation).float()[None])[0], seconds


def run(data: str, learner: str, seed: int) -> Row:
    if learner == "d3rlpy":
        policy, seconds = trained_by_d3rlpy(data, seed)
    else:
        start = time.process_time()
        updates = 2 * UPDATES if learner == LONGER else UPDATES
        policy = trained(data, learner.partition(",")[0], seed, total_updates=updates)
        seconds = time.process_time() - start
    return {"score": score(policy, data), "seconds": round(seconds, 1)}


def table(rows: list[Row]) -> str:
    lines = []
    for name in dict.fromkeys(row["data"] for row in rows):
        data = dataset_of(name)
        facts = [
            name,
            f"{len(data):,}",
            f"{data.returns.mean():.0f}",
            f"{score('random', name):.0f}",
        ]
        for learner in LEARNERS[name]:
            own = [row for row in rows if (row["data"], row["learner"]) == (name, learner)]
            own.sort(key=lambda row: int(row["seed"]))
            if own:
                scores = ", ".join(f"{float(row['score']):.0f}" for row in own)
                seconds = f"{fmean(float(row['seconds']) for row in own):.0f}"
                lines.append([*facts, learner, scores, seconds])
                facts = [""] * len(facts)
    header = ["Data", "Steps", "Its return", "Random play", "Learner", "Return", "Seconds"]
    return markdown(header, lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("datasets", nargs="*", default=list(LEARNERS))
    parser.add_argument("--learners", nargs="+", default=["BC", "IQL", "CQL", "d3rlpy"])
    add_options(parser, "runs/offline.csv", seeds=range(3))
    options = parser.parse_args()
    for name in options.datasets:
        logs.path_of(name)
    wanted = [
        {"data": name, "learner": learner, "seed": seed}
        for seed in options.seeds
        for name in options.datasets
        for learner in LEARNERS[name]
        if learner.partition(",")[0] in options.learners
    ]
    print(table(fill(options.out, run, wanted, options.jobs)))
    print(f"The battery's rule: {score(battery.rule, 'battery.csv')}")


if __name__ == "__main__":
    main()
