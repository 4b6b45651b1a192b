"""A module's constructor arguments, as plain values that a checkpoint can hold."""

import copy
import inspect
from collections.abc import Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, NoReturn

import numpy as np

from lit_drl import checks
from lit_drl.errors import CheckpointError, ConfigError
from lit_drl.peer_names import POLICY_NAMES

ENV_ARGUMENTS = {"env", "env_kwargs", "wrappers"}
_EVAL_ENV_ARGUMENTS = {"eval_env", "eval_env_kwargs"}
NOT_STORED = "not_stored"
_ARRAY = "numpy_array"

DEFAULTS_EDITION = ContextVar("DEFAULTS_EDITION", default=2)
"""Which defaults a new module gets. A checkpoint names its own, since it cannot hold the arguments
that a user's subclass hides."""


class Arguments:
    """What a module was given, and what it chose for those that were left open."""

    def __init__(self, cls: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._cls = cls
        if args and isinstance(args[0], str) and args[0] in POLICY_NAMES:
            raise ConfigError(
                f"{cls.__name__} takes the env first, and picks a network that suits it. Leave "
                f"{args[0]!r} out."
            )
        checks.known_keys(cls.__name__, kwargs, self._defaults)
        _, *parameters = inspect.signature(cls.__init__).parameters.values()  # type: ignore[misc]
        positional = [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD] or ["env"]
        self.given = dict(zip(positional, args, strict=False)) | kwargs
        self.inherited: dict[str, Any] = {}  # from a checkpoint
        self.edition = DEFAULTS_EDITION.get()
        self._settled: dict[str, Any] = {}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Arguments":
        """An env instance is shared: it may be one that cannot be copied."""
        memo |= {id(env): env for env in map(self.given.get, ("env", "eval_env"))}
        twin = copy.copy(self)
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    @property
    def _defaults(self) -> dict[str, Any]:
        return accepted_arguments(self._cls)

    def settle(self, resolved: dict[str, Any]) -> None:
        self._settled |= {name: resolved[name] for name in self._defaults if name in resolved}

    def inherit(self, values: dict[str, Any]) -> None:
        self.inherited |= values
        self._settled |= {name: values[name] for name in self._settled.keys() & values.keys()}

    def change(self, name: str, value: Any) -> None:
        if name in self._defaults:
            self.given[name] = value
            self.inherited.pop(name, None)
            self._settled.pop(name, None)

    def plain(self) -> dict[str, Any]:
        """What it takes to build the module again, even if a later release changes a default."""
        # A user's subclass may fix some of its base's arguments, which it then cannot be given.
        defaults = self._defaults if is_built_in(self._cls) else {}
        values = defaults | self.given | self.inherited | self._settled
        return {name: to_plain(value) for name, value in values.items()}

    def is_open(self, name: str) -> bool:
        """Whether the user left it out, or asked with None or "auto" that the module choose it."""
        is_left = name in self._settled and to_plain(self.given.get(name)) in (None, "auto")
        return name not in self.given or is_left

    def to_inherit(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """A checkpoint's values of the open arguments, where they differ from the present ones."""
        own = {name: to_plain(value) for name, value in self._defaults.items()} | self.plain()
        names = [name for name in changed_arguments(stored, own) if self.is_open(name)]
        return {name: from_plain(stored[name]) for name in names}


def accepted_arguments(cls: type) -> dict[str, Any]:
    """Each argument's default."""
    return {name: parameter.default for name, parameter in accepted_parameters(cls).items()}


def accepted_parameters(cls: type) -> dict[str, inspect.Parameter]:
    """Following `**kwargs` from class to base class."""
    accepted: dict[str, inspect.Parameter] = {}
    for owner in cls.__mro__:
        if "__init__" not in vars(owner):
            continue
        _, *parameters = inspect.signature(vars(owner)["__init__"]).parameters.values()
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        accepted = {parameter.name: parameter for parameter in named} | accepted
        if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
            break
    return accepted


def is_built_in(cls: type) -> bool:
    return cls.__module__.startswith("lit_drl.")


def to_plain(value: Any) -> Any:
    """Code, such as a callable or an encoder, leaves only its name."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {_ARRAY: value.tolist(), "dtype": str(value.dtype)}
    if isinstance(value, PurePath):
        return str(value)
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, dict) and all(type(key) in (str, int) for key in value):
        return {key: to_plain(inner) for key, inner in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(to_plain, value))
    return {NOT_STORED: getattr(value, "__name__", type(value).__name__)}


def from_plain(value: Any) -> Any:
    if isinstance(value, dict):
        if _ARRAY in value:
            return np.array(value[_ARRAY], dtype=value["dtype"])
        return {key: from_plain(inner) for key, inner in value.items()}
    return type(value)(map(from_plain, value)) if isinstance(value, list | tuple) else value


def is_stored(plain: Any) -> bool:
    if isinstance(plain, dict):
        return NOT_STORED not in plain and all(map(is_stored, plain.values()))
    return all(map(is_stored, plain)) if isinstance(plain, list | tuple) else True


def stored_arguments(plain: Mapping[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """The arguments to build a checkpoint's module with. Code that it lacks is asked for."""
    plain = {name: value for name, value in plain.items() if name not in overrides}
    arguments = {name: from_plain(value) for name, value in plain.items() if is_stored(value)}
    missing = plain.keys() - arguments.keys()
    # A module can act without its env or its optimiser, so these fail only once they are needed.
    if lost := missing & ENV_ARGUMENTS:
        if overrides.keys() & ENV_ARGUMENTS:
            _ask_for(lost)
        arguments["env"] = Missing(lost)
    if "optimizer" in missing:
        arguments["optimizer"] = Missing({"optimizer"})
    if lost := missing & _EVAL_ENV_ARGUMENTS:
        if overrides.keys() & _EVAL_ENV_ARGUMENTS:
            _ask_for(lost)
        arguments["eval_env"] = Missing(lost)
    if lost := missing - ENV_ARGUMENTS - _EVAL_ENV_ARGUMENTS - {"optimizer"}:
        _ask_for(lost)
    return arguments | overrides


def changed_arguments(stored: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, str]:
    """For each argument that differs from the checkpoint's, a phrase that says how."""
    return {
        name: f"{name} (was {was!r}, is {own[name]!r})"
        for name, was in stored.items()
        if name in own and is_stored(was) and _comparable(was) != _comparable(own[name])
    }


def _comparable(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value


@dataclass
class Missing:
    """Stands in for a callable that the checkpoint could not hold."""

    names: set[str]

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        _ask_for(self.names)


def _ask_for(names: set[str]) -> NoReturn:
    example = ", ".join(f"{name}=..." for name in sorted(names))
    raise CheckpointError(
        f"A checkpoint holds no code, so give your {' and '.join(sorted(names))} again: "
        f"lit_drl.load(path, {example})."
    )
