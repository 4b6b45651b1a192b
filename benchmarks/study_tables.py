"""The manual's tables of the bundled studies, from their runs in recipes/scores.csv.

A run that changes its recipe's settings has a `variant`, and is in docs/variants.csv.
"""

from collections.abc import Callable
from statistics import fmean

from benchmarks.sheet import Row, markdown

Show = Callable[[float], str]


def _number(form: str) -> Show:
    return lambda value: format(value, form).replace("-", "−")


WHOLE, SIGNED = _number(",.0f"), _number("+.1f")
MAZE = "PointMaze, U-shaped: successes"
CONTROL = [  # task, algorithm, recipe, variant, format, and the Zoo's score
    ("Pendulum", "SAC", "pendulum/sac", "", WHOLE, "−157 (20k)"),
    ("Pendulum", "TD3", "pendulum/td3", "", WHOLE, "−152 (20k)"),
    ("Pendulum", "TQC", "pendulum/tqc", "", WHOLE, "−151 (20k)"),
    ("MountainCarContinuous", "SAC", "mountaincar/sac", "", _number(".1f"), "94.7 (50k)"),
    (MAZE, "SAC with hindsight", "pointmaze/sac", "", _number(".0%"), ""),
    (MAZE, "SAC without it", "pointmaze/sac", "without hindsight", _number(".0%"), ""),
]
LOCOMOTION = [  # task, recipe, and the published scores of SAC and DroQ
    ("LunarLanderContinuous", "lunarlander/sac", "260 (the Zoo, 500k)", ""),
    ("BipedalWalker", "bipedalwalker/sac", "298 (the Zoo, 500k)", ""),
    ("Hopper", "hopper/sac", "1,103", "1,813"),
    ("HalfCheetah", "halfcheetah/sac", "6,156", "7,744"),
    ("Walker2d", "walker2d/sac", "690", "2,277"),
]
MEMORY = [  # recipe, task, format, and the published score
    ("cartpole/ppo-memory", "no velocities", WHOLE, "The Zoo: 500 (100k)"),
    ("pendulum/ppo-memory", "no velocity", WHOLE, "The Zoo: −218 (100k)"),
    ("popgym/ppo-memory", "RepeatPreviousEasy", _number(".2f"), "POPGym's GRU: 1.0 (15M)"),
]


def continuous_control(rows: list[Row]) -> str:
    lines = [
        [task, algorithm, _timesteps(rows, recipe), *_scores(rows, recipe, variant, show), zoo]
        for task, algorithm, recipe, variant, show, zoo in CONTROL
    ]
    return markdown(["Task", "Algorithm", "Timesteps", "By seed", "Mean", "Zoo"], lines)


def box2d_and_mujoco(rows: list[Row]) -> str:
    lines = [
        [task, _timesteps(rows, recipe), *_scores(rows, recipe, "", WHOLE), *published]
        for task, recipe, *published in LOCOMOTION
    ]
    header = ["Task", "Timesteps", "By seed", "Mean", "Published SAC", "Published DroQ"]
    return markdown(header, lines)


def memory(rows: list[Row]) -> str:
    lines = []
    for recipe, task, show, published in MEMORY:
        cells = [
            "{}: **{}**".format(*_scores(rows, recipe, variant, show))
            if _runs(rows, recipe, variant)
            else ""
            for variant in ("", "without memory", "two frames")
        ]
        lines.append([f"`{recipe}`: {task}", _timesteps(rows, recipe), *cells, published])
    columns = ["With an LSTM", "Without", "With two stacked frames"]
    return markdown(["Recipe", "Timesteps", *columns, "Published"], lines)


def pong(rows: list[Row], details: list[Row]) -> str:
    """`details` has what recipes/scores.csv has no column for."""
    lines = []
    for each in details:
        (run,) = (run for run in _runs(rows, each["recipe"]) if run["seed"] == each["seed"])
        returns = [SIGNED(float(value)) for value in (run["score"], each["training_return"])]
        sizes = each["timesteps_per_second"], run["minutes"], each["parameters"]
        lines.append([each["algorithm"], *returns, *(WHOLE(float(size)) for size in sizes)])
    returns = ["Last validation", "Training return, last tenth"]
    return markdown(["Algorithm", *returns, "Timesteps a second", "Minutes", "Parameters"], lines)


def paper_pong(rows: list[Row]) -> str:
    lines = [
        [name, _number("+.0f")(float(run["score"])), run["minutes"], claim]
        for name, claim in (
            ("PPO", "Solves Pong within an hour"),
            ("A2C", "Warms up for most of the budget, then improves quickly"),
        )
        for run in _runs(rows, f"paper-pong/{name.lower()}")
    ]
    return markdown(["Algorithm", "Last validation", "Minutes of training", "The paper"], lines)


def _runs(rows: list[Row], recipe: str, variant: str = "") -> list[Row]:
    """Those of a study, in the order of their seeds."""
    own = (row for row in rows if (row["recipe"], row.get("variant", "")) == (recipe, variant))
    of_a_study = (row for row in own if row["source"].startswith("compare"))
    return sorted(of_a_study, key=lambda row: int(row["seed"]))


def _timesteps(rows: list[Row], recipe: str) -> str:
    return WHOLE(float(_runs(rows, recipe)[0]["timesteps"]))


def _scores(rows: list[Row], recipe: str, variant: str, show: Show) -> tuple[str, str]:
    """By seed, and their mean."""
    scores = [float(run["score"]) for run in _runs(rows, recipe, variant)]
    return ", ".join(map(show, scores)), show(fmean(scores))
