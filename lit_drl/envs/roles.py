"""Which agents of a PettingZoo env learn, and who plays the rest."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from os import PathLike
from pathlib import Path
from typing import Any

from torch import nn

from lit_drl.errors import ConfigError, did_you_mean
from lit_drl.spaces.roster import Roster

SELF, RANDOM = "self", "random"
Opponent = str | Path | nn.Module | Callable[..., Any]
Opponents = Opponent | Sequence[Opponent] | Mapping[str, Opponent | Sequence[Opponent]]


@dataclass(frozen=True)
class Roles:
    """A module's arguments of these names."""

    agents: Sequence[str] | None = None
    opponents: Any = None
    eval_opponents: Any = None
    agent_ids: bool = False
    central_critic: bool = False


def checked_agents(name: str, value: Any) -> list[str]:
    if not isinstance(value, list | tuple) or not value:
        raise ConfigError(f"{name} must be a list of names, as in ['player_0'], not {value!r}.")
    return [str(each) for each in value]


def checked_opponents(name: str, value: Any) -> Any:
    for each in _all_of(value) or [value]:
        if not isinstance(each, str | PathLike) and (not callable(each) or isinstance(each, type)):
            raise ConfigError(
                f'{name} takes "self", "random", a module, a checkpoint or a function, or a list '
                f"of those, or a dict by agent. It cannot use {each!r}."
            )
        if name == "eval_opponents" and each == SELF:
            raise ConfigError(
                'eval_opponents cannot be "self": a return against oneself says nothing. Give '
                '"random", a checkpoint or a function.'
            )
    return value


class Team:
    """The roles in an env with this roster.

    Attributes:
        learners: The roster's agents that learn.
        rotates: Every agent may learn, yet there are opponents. So in each episode one agent
            learns, and the opponents play the others.
    """

    def __init__(self, roles: Roles, roster: Roster) -> None:
        self.roles, self.roster, self.opponents = roles, roster, roles.opponents
        self._others: list[str] = []
        for name in ("agents", "opponents", "eval_opponents"):
            self._check_names(name, getattr(roles, name))
        if roles.agents is None and isinstance(self.opponents, Mapping):
            others = [*map(str, self.opponents)]
            self._others = [] if all(_matches(x, others) for x in roster.names) else others
        self.learners = [name for name in roster.names if self.learns(name)]
        rest = [name for name in roster.names if name not in self.learners]
        is_game = roster.is_turn_based and roster.is_complete and len(roster.names) > 1
        if self.opponents is None and is_game and (rest or roles.agents is None):
            self.opponents = SELF
        self.rotates = self.opponents is not None and not rest and roster.is_complete
        if not self.learners:
            raise ConfigError(f"agents={roles.agents} leaves none of {list(roster.names)}.")
        has_no_rest = roles.agents is None and not isinstance(self.opponents, Mapping)
        if self.opponents is not None and has_no_rest and not roster.is_complete:
            raise ConfigError(
                "The env has no possible_agents, so the learner cannot take each seat in turn. "
                "With opponents, also give agents."
            )
        if self.rotates and len(roster.names) == 1:
            raise ConfigError(f"opponents has nobody to play: there is only {roster.names[0]!r}.")
        if roles.eval_opponents is not None and self.opponents is None:
            raise ConfigError("eval_opponents has nobody to play: give agents or opponents too.")

    @property
    def size(self) -> int:
        """The agents that learn together in one env."""
        return 1 if self.rotates else len(self.learners)

    @property
    def has_self_play(self) -> bool:
        return SELF in _all_of(self.opponents)

    def learns(self, name: str) -> bool:
        chosen = self.roles.agents
        return not _matches(name, self._others) if chosen is None else _matches(name, chosen)

    def require_opponents(self) -> None:
        for name in self.roster.names:
            if self.rotates or not self.learns(name):
                self.opponents_of(name)
                self.eval_opponents_of(name)

    def opponents_of(self, name: str) -> list[Any]:
        """One of them is drawn for each episode."""
        return _choices("opponents", self.opponents, name)

    def eval_opponents_of(self, name: str) -> list[Any]:
        """By default those of training, with random play in the place of self-play."""
        if self.roles.eval_opponents is not None:
            return _choices("eval_opponents", self.roles.eval_opponents, name)
        return [each for each in self.opponents_of(name) if each != SELF] or [RANDOM]

    def _check_names(self, argument: str, value: Any) -> None:
        names = self.roster.names
        has_names = isinstance(value, Mapping) or (argument == "agents" and value)
        for pattern in map(str, value) if has_names and self.roster.is_complete else ():
            if not any(_matches(name, [pattern]) for name in names):
                raise ConfigError(
                    f"{argument} names {pattern!r}, but the env's agents are {list(names)}."
                    f"{did_you_mean(pattern, names)}"
                )


def _matches(name: str, patterns: Iterable[str]) -> bool:
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


def _choices(argument: str, opponents: Any, name: str) -> list[Any]:
    if isinstance(opponents, Mapping):
        opponents = next((x for key, x in opponents.items() if _matches(name, [str(key)])), None)
    if opponents is None:
        raise ConfigError(
            f'Nobody plays {name!r}, which does not learn. Give {argument}: "random", a module, a '
            "checkpoint or a function, or a dict that has this agent."
        )
    return _all_of(opponents)


def _all_of(opponents: Any) -> list[Any]:
    if isinstance(opponents, Mapping):
        return [each for value in opponents.values() for each in _all_of(value)]
    return list(opponents) if isinstance(opponents, list | tuple) else [opponents]
