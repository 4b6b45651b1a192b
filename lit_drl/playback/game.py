"""One episode of several agents: shown, recorded, or played against a person."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lit_drl import checks
from lit_drl.acting.players import ModulePlayer, player_for
from lit_drl.algorithms.loading import load
from lit_drl.envs.agents.game import OURS, Game, Player, PlayerKey
from lit_drl.envs.agents.worlds import InProcessWorlds
from lit_drl.envs.roles import SELF, Roles, Team
from lit_drl.errors import ConfigError
from lit_drl.evaluation.episodes import STEPS_WITHOUT_A_TIME_LIMIT
from lit_drl.evaluation.games import Table, result_of
from lit_drl.playback import screens
from lit_drl.playback.play import WRITERS
from lit_drl.playback.terminal import Person

SECONDS_OF_THE_LAST_FRAME = 2
_VERDICTS = {"wins": "The agent wins.", "draws": "It is a draw.", "losses": "You win."}


def play_game(
    model: Any,
    *,
    video: Path | None = None,
    opponent: Any = None,
    agents: Sequence[str] | None = None,
    human: bool = False,
    seed: int = 0,
    max_steps: int | None = None,
) -> Game:
    """The model plays `agents` greedily. The rest go to a person, to `opponent`, or as in training.

    With a person the game is in the terminal, and otherwise in `video` or a window.
    """
    checks.count("seed", seed, 0)
    limit = checks.default(max_steps, model.eval_max_steps or STEPS_WITHOUT_A_TIME_LIMIT)
    if human and (video or opponent):
        raise ConfigError(
            "A person is the opponent, in the terminal. Leave out video and opponent."
        )
    if video is not None:
        checks.choice("The ending of video", video.suffix.lower(), WRITERS)
        video.parent.mkdir(parents=True, exist_ok=True)
    team = Team(model.source.roles, model.spaces.roster)
    side = _side(team, agents, has_opponent=human or opponent is not None, goes_last=human)
    with closing(_open_world(model, human)) as worlds:
        env = worlds.worlds[0].env
        person = Person(env)
        players: dict[PlayerKey, Player] = {OURS: ModulePlayer(model, is_greedy=True)}

        def cast(name: str) -> PlayerKey:
            if side.learns(name):
                return OURS
            given = None if human else opponent or team.opponents_of(name)[0]
            players[name] = person if human else player_for(model if given == SELF else given, load)
            return name

        game = Game(cast)
        table = Table(worlds, 1, players.__getitem__, checks.count("max_steps", limit))
        steps = table.steps([game], [seed])
        if human:
            for _ in steps:
                person.watch(game)
            print(_VERDICTS[result_of(game)])
            return game
        fps = getattr(env, "metadata", {}).get("render_fps", 30)
        frames = _frames(env, steps, model.source.name, round(SECONDS_OF_THE_LAST_FRAME * fps))
        if video is None:
            screens.show_window(frames, model.source.name, fps)
        else:
            WRITERS[video.suffix.lower()](frames, video, fps)
    return game


def _side(team: Team, agents: Sequence[str] | None, has_opponent: bool, goes_last: bool) -> Team:
    """The agents that the model plays."""
    names = list(team.roster.names)
    if agents is None and team.learners == names and (team.rotates or has_opponent):
        agents = names[1:] if goes_last else names[:1]
    side = team if agents is None else Team(Roles(agents), team.roster)
    if has_opponent and side.learners == names:
        raise ConfigError(f"That leaves none of {names} for the opponent.")
    return side


def _open_world(model: Any, is_text: bool) -> InProcessWorlds:
    source = replace(model.source, roles=Roles())
    if source.is_instance:
        return InProcessWorlds(source, range(1), 0)
    if not is_text:
        return InProcessWorlds(source, range(1), 0, render_mode="rgb_array")
    worlds = InProcessWorlds(source, range(1), 0)
    if "ansi" not in getattr(worlds.worlds[0].env, "metadata", {}).get("render_modes", ()):
        return worlds
    worlds.close()
    return InProcessWorlds(source, range(1), 0, render_mode="ansi")


def _frames(env: Any, steps: Iterator[Game], name: str, repeats_at_the_end: int) -> screens.Frames:
    for _ in steps:
        try:
            frame = env.render()
        except NotImplementedError:
            frame = None
        if np.ndim(frame) != 3:
            raise ConfigError(f"{name} draws nothing with render_mode='rgb_array'.")
        yield (picture := np.array(frame, dtype=np.uint8))
    yield from [picture] * repeats_at_the_end
