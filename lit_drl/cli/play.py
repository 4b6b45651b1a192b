"""What `lit-drl play` does with a module of one agent, or of several."""

import argparse
from typing import Any

from lit_drl.errors import ConfigError
from lit_drl.playback.game import play_game
from lit_drl.playback.play import play

_FOR_ONE, _FOR_SEVERAL = ("thoughts", "value_plot"), ("human", "opponent", "agents")


def show_episode(model: Any, options: argparse.Namespace) -> None:
    has_one = model.spaces.roster is None
    own, others = (_FOR_ONE, _FOR_SEVERAL) if has_one else (_FOR_SEVERAL, _FOR_ONE)
    for name in filter(vars(options).get, others):
        kind = "one agent" if has_one else "several agents"
        raise ConfigError(f"--{name} cannot be used with {model.source.name}, which has {kind}.")
    arguments = {name: getattr(options, name) for name in (*own, "video", "seed", "max_steps")}
    if has_one:
        score, steps = play(model, **arguments)
        print(f"Score: {score:g} in {steps:,} steps")
        return
    game = play_game(model, **arguments)
    scores = ", ".join(f"{name} {score:g}" for name, score in game.returns.items())
    print(f"Scores: {scores} in {game.steps:,} steps")
