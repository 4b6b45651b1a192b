"""Whole episodes of several agents, with a player for each: for validation, matches and play."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from statistics import fmean
from typing import Any

import numpy as np

from lit_drl.acting.players import Load, name_of, player_for
from lit_drl.envs.agents.game import OURS, Game, Player, PlayerKey, let_players_act, metric_key
from lit_drl.envs.agents.simulator import AgentSimulator
from lit_drl.envs.agents.worlds import Worlds
from lit_drl.envs.checks.faults import warn
from lit_drl.envs.info_keys import InfoKeys, reductions_of
from lit_drl.envs.roles import Team
from lit_drl.envs.simulator import Episode
from lit_drl.errors import ConfigError, TrainingError

Cast = Callable[[str], PlayerKey]
RESULTS = ("wins", "draws", "losses")
_AGAINST = "against"
GAMES_TO_TELL_THE_KIND = 5


@dataclass
class Table:
    """Worlds, and the players that a cast's keys stand for."""

    worlds: Worlds
    count: int
    player_of: Callable[[PlayerKey], Player]
    max_steps: int
    info_keys: InfoKeys = ()

    def play(self, casts: Sequence[Cast], seed: list[int]) -> list[Game]:
        """A game for each cast, all played to their end."""
        games = [Game(cast, self.info_keys) for cast in casts]
        for _ in self.steps(games, seed):
            pass
        return games

    def steps(self, games: Sequence[Game], seed: list[int]) -> Iterator[Game]:
        """Yields a game after its reset, and after each of its steps."""
        seeds = np.random.default_rng(seed).integers(2**31 - 1, size=len(games)).tolist()
        rng, upcoming = np.random.default_rng([*seed, 1]), zip(games, seeds, strict=True)
        playing: dict[int, Game] = {}
        while True:
            playing = {
                world: game
                for world, game in playing.items()
                if not game.is_over and game.steps < self.max_steps
            }
            let_players_act(playing.values(), self.player_of, rng)
            requests: dict[int, Any] = {at: game.take_actions() for at, game in playing.items()}
            free = [world for world in range(self.count) if world not in playing]
            for world, (game, own_seed) in zip(free, upcoming, strict=False):
                playing[world], requests[world] = game, own_seed
            if not requests:
                return
            turns = self.worlds.each("advance", [(requests.get(at),) for at in range(self.count)])
            for world, game in playing.items():
                game.receive(turns[world])
                yield game


def result_of(game: Game) -> str:
    """One of RESULTS, for our side: the side whose agents have the higher mean return wins."""
    ours, theirs = (fmean(game.returns_of(side).values() or [0]) for side in (True, False))
    if math.isclose(ours, theirs):
        return "draws"
    return "wins" if ours > theirs else "losses"


def elo(wins: float, draws: float, losses: float) -> float:
    """The Elo rating that these results suggest, against opponents who are rated 0.

    One more draw is counted, which keeps it finite without a loss.
    """
    return 400 * math.log10((wins + (draws + 1) / 2) / (losses + (draws + 1) / 2))


def rating(prefix: str, episodes: Sequence[Episode]) -> dict[str, float]:
    """The metric for episodes against opponents, or else nothing."""
    counts = dict.fromkeys(RESULTS, 0.0)
    for episode in episodes:
        for key, value in episode.info.items():
            if key.startswith(f"/{_AGAINST}/"):
                counts[key.rpartition("/")[2]] += value
    return {f"{prefix}/rating": elo(**counts)} if any(counts.values()) else {}


def play_team(
    ours: Player,
    load: Load | None,
    simulator: AgentSimulator,
    episodes: int,
    seed: list[int],
    max_steps: int,
) -> list[Episode]:
    """The episodes go in turn to each seat of the learners, against each fixed opponent."""
    team, info_keys = simulator.team, simulator.source.info_keys
    lineups = _lineups(team)
    lineups = [lineups[index % len(lineups)] for index in range(episodes)]
    given: dict[PlayerKey, Any] = {}

    def cast(seat: str | None, opponent: int, name: str) -> PlayerKey:
        if name == seat if team.rotates else team.learns(name):
            return OURS
        choices = team.eval_opponents_of(name)
        chosen = choices[opponent % len(choices)]
        given[id(chosen)] = chosen
        return id(chosen)

    @cache
    def player_of(key: PlayerKey) -> Player:
        return ours if key is OURS else player_for(given[key], load)

    table = Table(simulator.worlds, simulator.num_envs, player_of, max_steps, info_keys)
    try:
        games = table.play([partial(cast, seat, index) for seat, index, _ in lineups], seed)
    except TrainingError as error:
        raise TrainingError(f"{simulator.source.name}: {error}") from error.__cause__
    _warn_of_a_meaningless_score(team, games, simulator.source.name)
    sums = {key: 0.0 for key, how in reductions_of(info_keys).items() if how == "sum"}
    played = []
    for game, (seat, _, opponent) in zip(games, lineups, strict=True):
        if game.returns_of(is_ours=True):
            episode = game.episode(team.roster.names)
            report = sums | episode.info
            for result in RESULTS if opponent else ():
                key = metric_key(_AGAINST, opponent, seat or "team", result)
                report[key] = float(result == result_of(game))
            played.append(episode._replace(info=report))
    if not played:
        raise ConfigError(f"None of {team.learners} had a turn in {episodes} episodes.")
    return played


def _warn_of_a_meaningless_score(team: Team, games: list[Game], env: str) -> None:
    """The defaults take a turn-based env for a contest, and a simultaneous one for a team."""
    paid = [[*game.returns.values()] for game in games if any(game.returns.values())]
    if len(paid) < GAMES_TO_TELL_THE_KIND or team.roles.opponents is not None:
        return
    if team.opponents is None and not any(map(math.fsum, paid)):
        warn(
            f"The returns of {env} add up to 0, so their mean says nothing of the policy, and "
            'cannot choose best.ckpt. Set opponents="self" to validate against fixed players.'
        )
    elif team.rotates and all(min(returns) == max(returns) for returns in paid):
        warn(
            f"The agents of {env} all get the same return, yet they are trained by self-play and "
            'validated beside random play. Set agents=["*"] to train them as a team.'
        )


def _lineups(team: Team) -> list[tuple[str | None, int, str]]:
    """Our seat, or None for the whole team; the opponents' index; and their name, if any."""
    others = [name for name in team.roster.names if team.rotates or not team.learns(name)]
    if not others:
        return [(None, 0, "")]
    choices, names = [team.eval_opponents_of(name) for name in others], list[str]()
    for index in range(max(map(len, choices))):
        name = "-".join(dict.fromkeys(name_of(each[index % len(each)]) for each in choices))
        names.append(f"{name}-{index}" if name in names else name)
    is_alone = team.rotates or len(team.learners) == 1
    seats: Sequence[str | None] = team.learners if is_alone else [None]
    return [(seat, index, name) for index, name in enumerate(names) for seat in seats]
