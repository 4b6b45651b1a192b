"""The score and the minutes of recipes: python -m benchmarks.learning [RECIPE ...]

With no recipe, it prints the manual's tables from recipes/scores.csv.
"""

import argparse
import time
from statistics import median
from typing import Any

import lightning as L

import lit_drl
from benchmarks.sheet import Row, add_options, fill, markdown
from lit_drl.config.scores import Scores, read_scores, rounded

GOALS = {  # Gymnasium's reward thresholds. Pendulum has none of its own.
    "cartpole": 475,
    "acrobot": -100,
    "mountaincar": -110,
    "lunarlander": 200,
    "pendulum": -200,
}
ZOO = {  # RL Baselines3 Zoo's score, and its thousands of timesteps
    f"{env}/{algorithm}": cell
    for env, cells in {
        "cartpole": [(500, 50), (500, 50), (500, 500), (500, 100), (500, 100)],
        "acrobot": [(-76.6, 100), (-69.1, 100), (-83.4, 500), (-73.5, 1000), (-83.1, 100)],
        "mountaincar": [(-100.8, 120), (-106, 120), (-111.3, 1000), (-110.4, 1000), (-107.3, 100)],
        "lunarlander": [(154, 100), (70, 100), (156, 200), (242, 1000), (133, 200)],
        "pendulum": [None, None, (-163, 1000), (-172, 100), (-175, 100)],
    }.items()
    for algorithm, cell in zip(("dqn", "qrdqn", "a2c", "ppo", "trpo"), cells, strict=True)
    if cell
}
SOURCE, SEEDS = "benchmarks.learning", range(3)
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


def run(recipe: str, seed: int) -> Row:
    start = time.perf_counter()
    model = lit_drl.from_recipe(recipe, seed=seed)
    to_goal = TimeToGoal(GOALS.get(recipe.partition("/")[0], float("inf")))
    lit_drl.tune_process(model, threads=1)
    quiet_trainer(callbacks=[to_goal]).fit(model)
    seconds = time.perf_counter() - start - to_goal.seconds_confirming
    # Each seed gets different initial states, which on Pendulum decide much of the score.
    final = lit_drl.evaluate(model, FINAL_EPISODES, FINAL_SEED + FINAL_EPISODES * seed)
    return {
        "timesteps": model.timesteps,
        "score": round(final.mean, 2),
        "goal_at": to_goal.timesteps,
        "minutes": round(seconds / 60, 2),
        "source": SOURCE,
    }


def tables(scores: dict[str, Scores]) -> list[str]:
    """The recipes that the Zoo has too, and the others."""
    own = {name: each for name, each in scores.items() if each.rows[0]["source"] == SOURCE}
    header = ["Recipe", "Timesteps", "Minutes", "Goal reached", "By seed", "Mean"]
    beside = [[*_cells(name, own[name]), *_zoo(name, own[name])] for name in ZOO if name in own]
    others = [_cells(name, each) for name, each in own.items() if name not in ZOO]
    return [
        markdown([*header, "Zoo", "Matched"], beside) if beside else "",
        markdown(header, others) if others else "",
    ]


def _cells(name: str, scores: Scores) -> list[str]:
    times, reached = scores.each("goal_at"), ""
    if name.partition("/")[0] in GOALS:
        reached = f"{len(times)} of {len(scores.rows)}"
        reached += f", at {median(times) / 1000:.0f}k" if times else ""
    by_seed = ", ".join(map(rounded, scores.each("score")))
    figures = [text.replace("-", "−") for text in (by_seed, rounded(scores.mean))]
    return [f"`{name}`", f"{_thousands(scores):,}k", scores.minutes, reached, *figures]


def _zoo(name: str, scores: Scores) -> list[str]:
    score, budget = ZOO[name]
    is_matched = scores.mean >= score and _thousands(scores) <= budget
    return [f"{score} ({budget:,}k)".replace("-", "−"), "yes" if is_matched else "no"]


def _thousands(scores: Scores) -> int:
    return round(median(scores.each("timesteps")) / 1000)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipes", nargs="*")
    add_options(parser, "runs/scores.csv", SEEDS)
    options = parser.parse_args()
    wanted = [{"recipe": name, "seed": seed} for name in options.recipes for seed in options.seeds]
    if wanted:
        fill(options.out, run, wanted, options.jobs)
    print(*tables(read_scores(options.out) if wanted else read_scores()), sep="\n\n")


if __name__ == "__main__":
    main()
