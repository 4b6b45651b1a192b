"""Learning in others' batched simulators: python -m benchmarks.simulators TASK [TASK ...]

Nothing is set but the number of envs and the budget. `mjlab` needs the environment of its own that
`make bench` makes. With no task, it prints the manual's table from docs/batched-simulators.csv.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import lit_drl
from benchmarks.learning import quiet_trainer
from benchmarks.sheet import Row, add_options, fill, markdown, read_rows

RESULTS = Path(__file__).parent.parent / "docs/batched-simulators.csv"
FINAL_SEED = 12345


def pendulum(num_envs: int) -> Any:
    from torchrl.envs import PendulumEnv, StepCounter, TransformedEnv

    return TransformedEnv(PendulumEnv(), StepCounter(200))


def cartpole(num_envs: int) -> Any:
    import mjlab.tasks  # noqa: F401
    from mjlab.envs import ManagerBasedRlEnv
    from mjlab.tasks.registry import load_env_cfg

    cfg = load_env_cfg("Mjlab-Cartpole-Balance")
    cfg.scene.num_envs = num_envs
    return ManagerBasedRlEnv(cfg, device="cpu")


# The module, what makes the env, the number of envs, and the budget.
TASKS = {
    "pendulum": ("PPO", pendulum, 1024, 500_000),
    "pendulum-sac": ("SAC", pendulum, 8, 15_000),
    "mjlab": ("PPO", cartpole, 512, 1_500_000),
}


def run(task: str, seed: int) -> Row:
    name, make, num_envs, budget = TASKS[task]
    settings = {"num_envs": num_envs, "total_timesteps": budget, "eval_episodes": 0}
    model = getattr(lit_drl, name)(make(num_envs), seed=seed, **settings)
    lit_drl.tune_process(model, threads=1)
    before, start = lit_drl.evaluate(model, 64, FINAL_SEED).mean, time.process_time()
    quiet_trainer().fit(model)
    minutes, after = (time.process_time() - start) / 60, lit_drl.evaluate(model, 64, FINAL_SEED)
    return {"before": round(before), "after": round(after.mean), "minutes": round(minutes, 1)}


def table(rows: list[Row]) -> str:
    lines = []
    for task, (name, _, num_envs, budget) in TASKS.items():
        own = sorted((row for row in rows if row["task"] == task), key=lambda x: int(x["seed"]))
        figures = (", ".join(row[key] for row in own) for key in ("before", "after", "minutes"))
        setup = f"`{task}`", name, f"{num_envs:,}", f"{budget:,}"
        lines += [[*setup, *(each.replace("-", "−") for each in figures)]] * bool(own)
    header = ["Task", "Module", "Envs", "Timesteps", "Untrained", "Trained", "CPU minutes"]
    return markdown(header, lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*")
    add_options(parser, "runs/batched-simulators.csv", range(1, 4))
    options = parser.parse_args()
    wanted = [{"task": task, "seed": seed} for task in options.tasks for seed in options.seeds]
    print(table(fill(options.out, run, wanted, options.jobs) if wanted else read_rows(RESULTS)))


if __name__ == "__main__":
    main()
