"""`match`: games between any two players."""

import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lit_drl import checks
from lit_drl.acting.players import ModulePlayer, name_of, player_for
from lit_drl.algorithms.loading import load
from lit_drl.envs.agents.game import OURS, Game, Player, PlayerKey, RandomPlayer, Seat
from lit_drl.envs.agents.worlds import InProcessWorlds
from lit_drl.envs.roles import Roles, Team, checked_agents
from lit_drl.envs.source import Env, EnvSource
from lit_drl.errors import ConfigError
from lit_drl.evaluation.episodes import MOST_ENVS, STEPS_WITHOUT_A_TIME_LIMIT
from lit_drl.evaluation.games import RESULTS, Table, elo, result_of
from lit_drl.spaces.sets import AMPLE_SET_SIZE

THEIRS = "theirs"


@dataclass(frozen=True)
class Match:
    """The results of the first player. Printing it gives a table.

    Attributes:
        players: The two players' names.
        seats: For each seat that the first player had: its "wins", "draws" and "losses".
    """

    players: tuple[str, str]
    seats: dict[str, dict[str, int]]

    @property
    def wins(self) -> int:
        return sum(seat["wins"] for seat in self.seats.values())

    @property
    def draws(self) -> int:
        return sum(seat["draws"] for seat in self.seats.values())

    @property
    def losses(self) -> int:
        return sum(seat["losses"] for seat in self.seats.values())

    @property
    def rating(self) -> float:
        """By how many Elo points the first player seems the better."""
        return elo(self.wins, self.draws, self.losses)

    def __str__(self) -> str:
        rows: list[tuple[Any, ...]] = [("Seat", "Wins", "Draws", "Losses")]
        rows += [(seat, *map(counts.get, RESULTS)) for seat, counts in self.seats.items()]
        rows += [("All", self.wins, self.draws, self.losses)] * (len(self.seats) > 1)
        width = max(len(row[0]) for row in rows)
        lines = [f"{seat:<{width}}" + "".join(f"{x:>8}" for x in counts) for seat, *counts in rows]
        title = "{} against {}".format(*self.players)
        return "\n".join([title, *lines, f"Elo difference: {self.rating:+.0f}"])


def match(
    a: Any,
    b: Any,
    env: Env | None = None,
    games: int = 100,
    seed: int = 0,
    *,
    agents: Sequence[str] | None = None,
    deterministic: bool | None = None,
    random_moves: int = 0,
    max_steps: int | None = None,
    env_kwargs: dict[str, Any] | None = None,
) -> Match:
    """Play `a` against `b`. A game goes to the side whose agents have the higher mean return.

    Args:
        a: A module, a checkpoint, "random", or a function from an observation to an action.
        b: The same. It plays every agent that `a` does not.
        env: A PettingZoo env, its id, or a callable. Default: the one that a module validates in.
        games: In all. They go to the seats in turn.
        seed: Decides the games, and every random action.
        agents: The team that `a` plays. Default: its own, if it was trained as one. Otherwise it
            takes each seat in turn.
        deterministic: Modules take their greedy actions, or else sample. Default: each one's
            `eval_deterministic`.
        random_moves: Each agent starts with this many random actions, which varies the games of
            deterministic players.
        max_steps: Cuts off a game, which is then judged as it stands. Default: 10,000.
        env_kwargs: Passed to the env.
    """
    count, seed = checks.count("games", games), checks.count("seed", seed, 0)
    limit = checks.count("max_steps", checks.default(max_steps, STEPS_WITHOUT_A_TIME_LIMIT))
    ours, theirs = (player_for(each, load, deterministic) for each in (a, b))
    source = _source([ours, theirs], env, env_kwargs)
    if agents is None and isinstance(ours, ModulePlayer):
        agents = trained_team(ours.model)
    players: dict[PlayerKey, Player] = {OURS: ours, THEIRS: theirs}
    if checks.count("random_moves", random_moves, 0):
        players = {key: RandomOpening(player, random_moves) for key, player in players.items()}
    # A function may keep a state of its own, so it sees one game at a time.
    is_batched = all(isinstance(each, ModulePlayer | RandomPlayer) for each in (ours, theirs))
    size = min(count, MOST_ENVS) if is_batched and not source.is_instance else 1
    with closing(InProcessWorlds(source, range(size), seed)) as worlds:
        sides = sides_of(worlds, agents)
        seats = [list(sides)[index % len(sides)] for index in range(count)]
        played = [Game(partial(cast, sides[seat])) for seat in seats]
        moves: dict[Game, int] = dict.fromkeys(played, 0)
        table = Table(worlds, size, players.__getitem__, limit)
        for game in table.steps(played, [seed]):
            moves[game] = hash((moves[game], repr(game.last_actions)))
    if count >= 10 * len(sides) and len(set(moves.values())) <= len(sides):
        warnings.warn(
            "Both players are deterministic, so each seat played the same game every time. Set "
            "random_moves=1, or deterministic=False.",
            stacklevel=2,
        )
    results = Counter(zip(seats, map(result_of, played), strict=True))
    by_seat = {seat: {result: results[seat, result] for result in RESULTS} for seat in sides}
    return Match((name_of(a), name_of(b)), by_seat)


class RandomOpening:
    def __init__(self, player: Player, moves: int) -> None:
        self.player, self.moves = player, moves

    def choose(self, seats: Sequence[Seat], rng: np.random.Generator) -> list[Any]:
        actions = self.player.choose(seats, rng)  # so that a memory sees the opening too
        return [
            RandomPlayer().choose([seat], rng)[0] if seat.moves < self.moves else action
            for seat, action in zip(seats, actions, strict=True)
        ]


def trained_team(model: Any) -> list[str] | None:
    """The agents that it learnt to play, if others were played for it."""
    if model.spaces.roster is None:
        return None
    team = Team(model.source.roles, model.spaces.roster)
    if team.learners == list(team.roster.names):
        return None
    return list(team.roles.agents or team.learners)


def sides_of(worlds: InProcessWorlds, agents: Sequence[str] | None) -> dict[str, Team]:
    """By a name for it, each side that the first player takes."""
    world = worlds.worlds[0]
    world.advance(0)
    roster = world.roster()
    teams = [[name] for name in roster.names] if agents is None else [agents]
    sides = [Team(Roles(checked_agents("agents", each)), roster) for each in teams]
    if len(sides[0].learners) == len(roster.names):
        raise ConfigError(f"That leaves none of {list(roster.names)} for the other player.")
    return {", ".join(side.learners): side for side in sides}


def cast(side: Team, name: str) -> PlayerKey:
    return OURS if side.learns(name) else THEIRS


def _source(players: list[Player], env: Env | None, kwargs: dict[str, Any] | None) -> EnvSource:
    if env is not None:
        # Each module pads a set to its own max_set_size.
        return EnvSource(env, checks.default(kwargs, {}), alone=True, max_set_size=AMPLE_SET_SIZE)
    for player in players:
        if isinstance(player, ModulePlayer):
            source = player.model.eval_source
            kwargs = source.kwargs | checks.default(kwargs, {})
            return replace(source, kwargs=kwargs, roles=Roles(), alone=True)
    raise ConfigError('Neither player is a module, so give an env, such as "classic/tictactoe-v3".')
