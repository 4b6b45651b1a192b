"""The arguments of `from_table`, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from gymnasium import spaces

from lit_drl import checks
from lit_drl.datasets.messages import KeyPath, subscripts
from lit_drl.datasets.plain_spaces import as_space, to_plain
from lit_drl.errors import ConfigError
from lit_drl.spaces.nesting import leaves, sequences_in

Role = tuple[str, KeyPath]
"""An argument that names columns, and the keys of a part of an observation or an action."""

OBSERVATIONS = ("observation", "next_observation")
SINGLE = ("reward", "terminated", "truncated", "time")
ROLES = (*OBSERVATIONS, "action", "action_mask", "episode", *SINGLE)


@dataclass
class TableArguments:
    observation: Any
    action: Any
    reward: Any = None
    episode: Any = None
    time: Any = None
    terminated: Any = None
    truncated: Any = None
    next_observation: Any = None
    action_mask: Any = None
    observation_space: Any = None
    action_space: Any = None
    categories: Any = None
    reward_is_late: bool = False
    missing: str = "error"
    gaps: str = "error"
    clip_actions: bool = False
    decimal: str | None = None
    time_format: str | None = None
    encoding: str | None = None
    roles: dict[Role, list[str]] = field(init=False)

    def __post_init__(self) -> None:
        self.observation_space = as_space("observation_space", self.observation_space)
        self.action_space = as_space("action_space", self.action_space)
        if self.observation is None or self.action is None:
            raise ConfigError("Name the table's columns with observation and action.")
        if sequences_in(self.observation_space):
            raise ConfigError(
                "A table's row cannot hold a Sequence. Use OfflineDataset.from_arrays."
            )
        self.roles = {
            (role, path): _names(role + subscripts(path), value)
            for role in ROLES
            if getattr(self, role) is not None
            for path, value in self._parts(role).items()
        }
        checks.choice("missing", self.missing, ("error", "drop"))
        checks.choice("gaps", self.gaps, ("error", "split", "ignore"))
        checks.choice("decimal", checks.default(self.decimal, "."), (".", ","))
        checks.flag("clip_actions", self.clip_actions)
        gaps = None if self.gaps == "error" else self.gaps
        checks.only_with("time", self.time is not None, gaps=gaps, time_format=self.time_format)
        is_late = checks.flag("reward_is_late", self.reward_is_late) or None
        checks.only_with("reward", self.reward is not None, reward_is_late=is_late)
        if is_late and self.next_observation is not None:
            raise ConfigError("Give reward_is_late or next_observation, and not both.")
        if self.categories is not None:
            self.categories = _categories(self.categories)

    def to_plain(self) -> dict[str, Any]:
        """Those that are not at their defaults, as YAML can write them."""
        given = {each.name: getattr(self, each.name) for each in fields(self) if each.init}
        defaults = {each.name: each.default for each in fields(self)}
        plain = {name: _plain(value) for name, value in given.items()}
        return {name: value for name, value in plain.items() if value != defaults[name]}

    def _parts(self, role: str) -> dict[KeyPath, Any]:
        value = getattr(self, role)
        if role == "action":
            return _by_path(role, value, self.action_space)
        if role in OBSERVATIONS:
            return _by_path("observation", value, self.observation_space)
        return {(): value}


def _by_path(what: str, value: Any, space: Any, path: KeyPath = ()) -> dict[KeyPath, Any]:
    """A dict names the columns of each key. For a Tuple space, a list names those of each part."""
    if isinstance(value, Mapping) and value:
        inner = [(key, each, _subspace(space, key)) for key, each in value.items()]
    elif (
        isinstance(space, spaces.Tuple)
        and isinstance(value, list | tuple)
        and len(value) == len(space)
    ):
        inner = [(at, each, space[at]) for at, each in enumerate(value)]
    elif isinstance(space, spaces.Dict | spaces.Tuple):
        parts = ", ".join(subscripts(each) for each in leaves(space))
        kind = "dict" if isinstance(space, spaces.Dict) else "list"
        raise ConfigError(f"The {what} has the parts {parts}, so give a {kind} of their columns.")
    else:
        return {path: value}
    return {
        at: names
        for key, each, own in inner
        for at, names in _by_path(what, each, own, (*path, key)).items()
    }


def _subspace(space: Any, key: Any) -> Any:
    return space.spaces.get(key) if isinstance(space, spaces.Dict) else None


def _names(argument: str, value: Any) -> list[str]:
    is_one = isinstance(value, str | Mapping | set) or not np.iterable(value)
    names = [value] if is_one else list(value)
    if not names or not all(isinstance(name, str | int | np.integer) for name in names):
        raise ConfigError(f"{argument} must be a column's name, or a list of names, not {value!r}.")
    if any(isinstance(name, bool) for name in names):
        raise ConfigError(f"{argument} must name a column, not {value!r}. In YAML, use quotes.")
    return [str(name) for name in names]


def _categories(given: Any) -> dict[str, list[str]]:
    if not isinstance(given, Mapping) or not all(
        isinstance(words, list | tuple) and words for words in given.values()
    ):
        raise ConfigError(
            f"categories must list the words of columns, as in {{'mode': ['idle', 'heat']}}, not "
            f"{given!r}."
        )
    return {str(column): [str(word) for word in words] for column, words in given.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, spaces.Space):
        return to_plain(value)
    if isinstance(value, Mapping):
        return {key: _plain(inner) for key, inner in value.items()}
    if isinstance(value, np.generic):
        return value.item()
    return [*map(_plain, value)] if np.iterable(value) and not isinstance(value, str) else value
