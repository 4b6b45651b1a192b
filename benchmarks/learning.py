"""The score and the minutes of recipes: python -m benchmarks.learning [RECIPE ...]

With no recipe, it prints the table of the manual from recipes/scores.csv.
"""

import argparse
import time
from typing import Any

import lightning as L

import lit_drl
from benchmarks.sheet import Row, add_options, fill

GOALS = {  # Gymnasium's reward thresholds. Pendulum has none of its own.
    "cartpole": 475,
    "acrobot": -100,
    "mountaincar": -110,
    "lunarlander": 200,
    "pendulum": -200,
}
SEEDS = range(3)
FINAL_EPISODES, FINAL_SEED = 100, 12345
CONFIRMING_EPISODES, CONFIRMING_SEED = 20, 54321


class TimeToGoal(L.Callback):
    """The first validation that meets the goal, and that fresh episodes confirm."""

    def __init__(self, goal: float) -> None:
        self.goal = goal
        self.timesteps: int | None = None
        self.seconds_confirming = 0.0

    def on_validation_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        if trainer.sanity_checking or self.timesteps is not None:
            return
        if trainer.callback_metrics.get("val/return", -float("inf")) >= self.goal:
            start, seed = time.perf_counter(), CONFIRMING_SEED + pl_module.timesteps
            if lit_drl.evaluate(pl_module, CONFIRMING_EPISODES, seed).mean >= self.goal:
                self.timesteps = pl_module.timesteps
            self.seconds_confirming += time.perf_counter() - start


def quiet_trainer(**settings: Any) -> L.Trainer:
    off = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    return L.Trainer(**dict.fromkeys(off, False) | {"accelerator": "cpu"} | settings)


def run(recipe: str, seed: int, precision: str = "32-true") -> Row:
    start = time.perf_counter()
    model = lit_drl.from_recipe(recipe, seed=seed)
    to_goal = TimeToGoal(GOALS.get(recipe.partition("/")[0], float("inf")))
    lit_drl.tune_process(model, threads=1)
    quiet_trainer(callbacks=[to_goal], precision=precision).fit(model)
    seconds = time.perf_counter() - start - to_goal.seconds_confirming
    # Each seed meets other starts, which on Pendulum decide much of the score.
    final = lit_drl.evaluate(model, FINAL_EPISODES, FINAL_SEED + FINAL_EPISODES * seed)
    return {
        "timesteps": model.timesteps,
        "score": round(final.mean, 2),
        "goal_at": to_goal.timesteps,
        "minutes": round(seconds / 60, 2),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipes", nargs="*")
    add_options(parser, "runs/scores.csv", SEEDS)
    options = parser.parse_args()
    wanted = [{"recipe": name, "seed": seed} for name in options.recipes for seed in options.seeds]
    fill(options.out, run, wanted, options.jobs)


if __name__ == "__main__":
    main()
