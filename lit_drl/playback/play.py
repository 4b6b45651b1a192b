"""One episode, shown or recorded."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lit_drl import checks
from lit_drl.algorithms.policy_gradient import PolicyGradient
from lit_drl.errors import ConfigError
from lit_drl.functional.returns import gae
from lit_drl.playback import screens
from lit_drl.playback.episode import Screening
from lit_drl.playback.thoughts import ThoughtPanel, predicted_value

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
    """Play one greedy episode, and give its score and length. With no `video`, in a window."""
    checks.count("seed", seed, 0)
    checks.count("max_steps", checks.default(max_steps, 1))
    for name, path, suffixes in (
        ("video", video, WRITERS),
        ("value_plot", value_plot, (".png", ".svg", ".pdf")),
    ):
        if path is not None:
            checks.choice(f"The ending of {name}", path.suffix.lower(), suffixes)
            path.parent.mkdir(parents=True, exist_ok=True)
    if value_plot and isinstance(model, PolicyGradient) and model.network.value_head is None:
        raise ConfigError(f"This {type(model).__name__} has no critic, so no value to plot.")
    screening = Screening(model)
    panel = ThoughtPanel(model, screening.action_names)
    scores: list[float] = []
    rewards: list[float] = []
    values: list[Any] = []

    def pictures() -> screens.Pictures:
        for moment in screening.moments(seed, max_steps):
            scores.append(moment.score)
            if value_plot:
                rewards.append(moment.reward)
                values.append(predicted_value(model, moment))
            yield panel.beside(moment) if thoughts else moment.picture

    if video is None:
        screens.show_window(pictures(), model.source.name, screening.fps)
    else:
        WRITERS[video.suffix.lower()](pictures(), video, screening.fps)
    if value_plot:
        value_figure(values, rewards, model.gamma).savefig(value_plot)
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
