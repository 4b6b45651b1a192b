"""One episode, shown or recorded."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lit_drl import checks
from lit_drl.errors import ConfigError
from lit_drl.functional.returns import gae
from lit_drl.functional.schedules import end_of
from lit_drl.playback import screens
from lit_drl.playback.episode import RenderedEnv
from lit_drl.playback.thoughts import PolicyPanel, has_values, predicted_value

WRITERS = {".mp4": screens.write_mp4, ".gif": screens.write_gif}


def play(
    model: Any,
    *,
    video: Path | None = None,
    thoughts: bool = False,
    value_plot: Path | None = None,
    seed: int = 0,
    max_steps: int | None = None,
) -> tuple[float, int]:
    """Play one greedy episode, into `video` or else a window. Return its score and length."""
    checks.count("seed", seed, 0)
    checks.count("max_steps", checks.default(max_steps, 1))
    for name, path, suffixes in (
        ("video", video, WRITERS),
        ("value_plot", value_plot, (".png", ".svg", ".pdf")),
    ):
        if path is not None:
            checks.choice(f"The ending of {name}", path.suffix.lower(), suffixes)
            path.parent.mkdir(parents=True, exist_ok=True)
    if value_plot and not has_values(model):
        raise ConfigError(f"This {type(model).__name__} has no critic, so no value to plot.")
    env = RenderedEnv(model)
    panel = PolicyPanel(model, env.action_names)
    scores: list[float] = []
    rewards: list[float] = []
    values: list[Any] = []

    def frames() -> screens.Frames:
        for step in env.steps(seed, max_steps):
            scores.append(step.score)
            if value_plot:
                rewards.append(step.reward)
                values.append(predicted_value(model, step))
            yield panel.beside(step) if thoughts else step.frame

    if video is None:
        screens.show_window(frames(), model.source.name, env.fps)
    else:
        WRITERS[video.suffix.lower()](frames(), video, env.fps)
    if value_plot:
        value_figure(values, rewards, end_of(model.gamma)).savefig(value_plot)
    return sum(scores), len(scores)


def value_figure(values: list[float], rewards: list[float], gamma: float) -> Figure:
    returns = gae(np.array(rewards, dtype=float), np.zeros(len(rewards), dtype=bool), gamma, 1.0)
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(returns, color="0.6", label="Discounted return")
    axes.plot(values, label="Predicted value")
    axes.set(xlabel="Step (the return counts no reward after the last one)", ylabel="Return")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
