"""One episode of a world: who plays each agent, who must act, and what each has earned."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, Protocol

import numpy as np

from lit_drl.envs.agents.world import Actions, AgentSpaces, Turn
from lit_drl.envs.checks.step_checks import Report
from lit_drl.envs.info_keys import InfoKeys, InfoTotals
from lit_drl.envs.simulator import Episode
from lit_drl.errors import ConfigError, TrainingError

PlayerKey = Hashable
OURS = None
"""The key of the side whose score counts. In training, those are the learners."""


@dataclass(slots=True, eq=False)
class Seat:
    """One agent, from when it joins until it leaves."""

    spaces: AgentSpaces
    player: PlayerKey
    turn: Turn
    totals: InfoTotals
    moves: int = 0
    memory: Any = None  # an opponent's recurrent state
    trajectory: int = -1  # a learner's number, unique in its simulator
    encoded: Any = None  # a learner's observation and mask

    @property
    def name(self) -> str:
        return self.turn.agent

    @property
    def has_acted(self) -> bool:
        return self.moves > 0

    def mask(self) -> np.ndarray | None:
        """Flat, for an agent that must act."""
        if self.turn.action_mask is None:
            return None
        try:
            mask = self.spaces.action.encode_mask(self.turn.action_mask)
            if len(self.spaces.action.sizes) > 1 or not mask.any():
                self.spaces.action.require_a_choice(mask[None])
        except ConfigError as error:
            raise TrainingError(f"{error} That was for {self.name}.") from None
        return mask


class Player(Protocol):
    def choose(self, seats: Sequence[Seat], rng: np.random.Generator) -> list[Any]:
        """An action for each seat, decoded, as a plain number or a list."""


class RandomPlayer:
    def choose(self, seats: Sequence[Seat], rng: np.random.Generator) -> list[Any]:
        layouts = [seat.spaces.action for seat in seats]
        return [
            layout.decode(layout.sample(1, seat.mask(), rng))[0].tolist()
            for seat, layout in zip(seats, layouts, strict=True)
        ]


class Game:
    def __init__(self, cast: Callable[[str], PlayerKey], info_keys: InfoKeys = ()) -> None:
        self.cast, self._info_keys = cast, info_keys
        self.players: dict[str, PlayerKey] = {}
        self.seats: dict[str, Seat] = {}  # of the agents that are present
        self.waiting: list[Seat] = []  # for an action
        self.actions: Actions = {}  # for the next step
        self.last_actions: Actions = {}
        self.returns: dict[str, float] = defaultdict(float)
        self.steps = 0
        self._latest: dict[str, Seat] = {}

    @property
    def is_over(self) -> bool:
        return not (self.waiting or self.actions)

    def receive(self, turns: Iterable[Turn]) -> list[Seat]:
        """Take in what a reset or a step gave. Returns the seats that had a turn."""
        seats = []
        for turn in turns:
            name = turn.agent
            if turn.spaces is not None:
                if name not in self.players:
                    self.players[name] = self.cast(name)
                earlier = self._latest.get(name)
                totals = earlier.totals if earlier else InfoTotals(self._info_keys, 0)
                seat = Seat(turn.spaces, self.players[name], turn, totals)
                self.seats[name] = self._latest[name] = seat
            seat = self.seats.pop(name) if turn.is_last else self.seats[name]
            seat.turn = turn
            self.returns[name] += turn.reward
            if seat.has_acted and seat.totals.keys:
                seat.totals.add(turn.info)
            seats.append(seat)
        self.waiting = [seat for seat in seats if not seat.turn.is_last]
        return seats

    def act(self, seat: Seat, action: Any) -> None:
        self.waiting.remove(seat)
        self.actions[seat.name] = action
        seat.moves += 1

    def take_actions(self) -> Actions:
        """For the world's next step, once nobody is waiting."""
        self.last_actions, self.actions = self.actions, {}
        self.steps += 1
        return self.last_actions

    def last_action_of(self, name: str) -> Any:
        """As the env got it."""
        return self._latest[name].spaces.action.for_env(self.last_actions[name])

    def returns_of(self, is_ours: bool) -> dict[str, float]:
        return {k: x for k, x in self.returns.items() if (self.players[k] is OURS) == is_ours}

    def episode(self, logged: Sequence[str]) -> Episode:
        """Means over our side, and the return of each of its agents that is to be `logged`."""
        returns, values = self.returns_of(is_ours=True), defaultdict(list)
        for seat in map(self._latest.__getitem__, returns):
            for key, value in seat.totals.report(seat.turn.info).items():
                values[key].append(value)
        report: Report = {key: fmean(each) for key, each in values.items()}
        for name in returns.keys() & logged:
            report[metric_key("agents", name, "return")] = returns[name]
        return Episode(fmean(returns.values()), self.steps, report)


def metric_key(*words: str) -> str:
    """A report's key that starts with a slash is logged as it is, and not under `info`."""
    return "".join("/" + re.sub(r"[^\w-]+", "_", word).strip("_") for word in words)


def let_players_act(
    games: Iterable[Game],
    player_of: Callable[[PlayerKey], Player | None],
    rng: np.random.Generator,
) -> None:
    """Each player gets all its waiting seats as one batch. Seats that have none go on waiting."""
    by_player = defaultdict(list)
    for game in games:
        for seat in game.waiting:
            by_player[seat.player].append((game, seat))
    for key, waiting in by_player.items():
        if (player := player_of(key)) is not None:
            actions = player.choose([seat for _, seat in waiting], rng)
            for (game, seat), action in zip(waiting, actions, strict=True):
                game.act(seat, action)
