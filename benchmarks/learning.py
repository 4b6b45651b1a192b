"""Recipes over several seeds, against their goals: python -m benchmarks.learning [RECIPE ...]

Each finished run is added to a CSV file, and is skipped from then on.
"""

import argparse
import csv
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from statistics import median
from typing import Any

import lightning as L

import lit_drl
from lit_drl.runs.lightning_cli import quieten_lightning

GOALS = {  # the validation return to reach, and the timesteps to reach it in
    **{
        f"cartpole/{name}": (475, 50_000)
        for name in ("dqn", "twindqn", "c51", "qrdqn", "rainbow", "quantile-rainbow")
    },
    **{f"cartpole/{name}": (475, 100_000) for name in ("ppo", "trpo")},
    **{f"cartpole/{name}": (475, 300_000) for name in ("a2c", "npg", "reinforce")},
    **{f"pendulum/{name}": (-200, 150_000) for name in ("ppo", "trpo")},
}
FINAL_EPISODES, FINAL_SEED = 20, 12345


def report_seeds(recipe: str) -> range:
    """Five that played no part in choosing the recipe's settings."""
    return range(20, 25) if recipe.endswith(("rainbow", "cartpole/a2c")) else range(10, 15)


class Validations(L.Callback):
    def __init__(self) -> None:
        self.returns: dict[int, float] = {}

    def on_validation_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        if not trainer.sanity_checking:
            self.returns[pl_module.timesteps] = float(trainer.callback_metrics["val/return"])

    def first_to_reach(self, goal: float) -> int | None:
        return next((timestep for timestep, score in self.returns.items() if score >= goal), None)


def quiet_trainer(**settings: Any) -> L.Trainer:
    off = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    return L.Trainer(**dict.fromkeys(off, False) | {"accelerator": "cpu"} | settings)


def run(recipe: str, seed: int, precision: str = "32-true") -> dict[str, Any]:
    model, validations = lit_drl.from_recipe(recipe, seed=seed), Validations()
    lit_drl.tune_process(model, threads=1)
    quiet_trainer(callbacks=[validations], precision=precision).fit(model)
    return {
        "recipe": recipe,
        "seed": seed,
        "timesteps": model.timesteps,
        "reached_goal_at": validations.first_to_reach(GOALS[recipe][0])
        if recipe in GOALS
        else None,
        "final_return": round(lit_drl.evaluate(model, FINAL_EPISODES, FINAL_SEED).mean, 2),
    }


def read_rows(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


def table(rows: list[dict[str, str]], recipes: list[str]) -> str:
    lines = [
        "| Recipe | Goal | Seeds that reach it | Median timesteps | Final return, by seed |",
        "|---|---|---|---|---|",
    ]
    for recipe in recipes:
        own = sorted((row for row in rows if row["recipe"] == recipe), key=lambda r: int(r["seed"]))
        cells = ["", "", ""]
        if recipe in GOALS:
            goal, budget = GOALS[recipe]
            times = [float(row["reached_goal_at"] or "inf") for row in own]
            in_time = sum(time <= budget for time in times)
            cells = [
                f"{goal} within {budget:,}",
                f"{in_time} of {len(own)}",
                f"{median(times):,.0f}",
            ]
        finals = ", ".join(f"{float(row['final_return']):.4g}" for row in own)
        lines.append(f"| `{recipe}` | {' | '.join(cells)} | {finals} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipes", nargs="*", default=list(GOALS))
    parser.add_argument("--seeds", type=int, nargs="+", help="default: five for each recipe")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("runs/learning.csv"))
    options = parser.parse_args()
    quieten_lightning()
    options.out.parent.mkdir(parents=True, exist_ok=True)
    done = {(row["recipe"], int(row["seed"])) for row in read_rows(options.out)}
    wanted = [
        (recipe, seed)
        for recipe in options.recipes
        for seed in options.seeds or report_seeds(recipe)
    ]
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("fork")) as pool:
        for future in as_completed([pool.submit(run, *job) for job in wanted if job not in done]):
            row = future.result()
            with options.out.open("a", newline="") as file:
                writer = csv.DictWriter(file, row.keys(), lineterminator="\n")
                if not file.tell():
                    writer.writeheader()
                writer.writerow(row)
    print(table(read_rows(options.out), options.recipes))


if __name__ == "__main__":
    main()
