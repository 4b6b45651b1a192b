"""Defaults against the example tasks' rules: python -m benchmarks.examples [ALGORITHM ...]"""

import argparse
from importlib import import_module

import gymnasium as gym

import lit_drl
from benchmarks.learning import FINAL_SEED, quiet_trainer
from benchmarks.sheet import Row, add_options, fill, markdown

TASKS = ("Battery", "Thermostat", "Queue")
BUDGETS = {"PPO": 100_000, "DQN": 100_000, "SAC": 20_000, "XQC": 20_000}
EPISODES = 100
MATCH = 1.02  # a cost of at most this times the rule's counts as matching it


def run(algorithm: str, task: str, seed: int) -> Row:
    is_box = algorithm in ("SAC", "XQC")
    env, kwargs = f"lit_drl.examples:{task}-v0", {"continuous": is_box}
    model = getattr(lit_drl, algorithm)(
        env, env_kwargs=kwargs, total_timesteps=BUDGETS[algorithm], seed=seed, eval_episodes=0
    )
    model.compile = True  # which, like validation, does not change what is learnt
    lit_drl.tune_process(model, threads=1)
    quiet_trainer().fit(model)
    module = import_module(f"lit_drl.examples.{task.lower()}")
    rule = module.continuous_rule if is_box else module.rule
    own = lit_drl.evaluate(model, EPISODES, FINAL_SEED)
    rules = lit_drl.evaluate(rule, EPISODES, FINAL_SEED, env=lambda: gym.make(env, **kwargs))
    return {"cost": f"{-own.mean:.5g}", "rule": f"{-rules.mean:.5g}"}


def table(rows: list[Row]) -> str:
    lines = []
    for task in TASKS:
        for algorithm, budget in BUDGETS.items():
            own = [row for row in rows if (row["algorithm"], row["task"]) == (algorithm, task)]
            own.sort(key=lambda row: int(row["seed"]))
            ratios = [float(row["cost"]) / float(row["rule"]) for row in own]
            met = f"{sum(ratio <= MATCH for ratio in ratios)} of {len(ratios)}"
            by_seed = ", ".join(f"{ratio:.2f}" for ratio in ratios)
            lines.append([task, algorithm, f"{budget // 1000}k", by_seed, met])
    return markdown(["Task", "Algorithm", "Timesteps", "Cost over the rule's", "Matched"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algorithms", nargs="*", default=list(BUDGETS))
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    add_options(parser, "runs/examples.csv", seeds=range(5))
    options = parser.parse_args()
    wanted = [
        {"algorithm": algorithm, "task": task, "seed": seed}
        for algorithm in options.algorithms
        for task in options.tasks
        for seed in options.seeds
    ]
    print(table(fill(options.out, run, wanted, options.jobs)))


if __name__ == "__main__":
    main()
