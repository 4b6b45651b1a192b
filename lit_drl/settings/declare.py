"""Declaring an argument once: its type, default, check and description, and when it may change.

    class PPO(ActorCritic):
        update_epochs: Setting[int] = setting("Passes over each rollout.", default=10)

The signature, `--model.help`, the manual's tables, checkpoints and assignment all follow from that.
"""

import inspect
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from types import NoneType, UnionType
from typing import (
    TYPE_CHECKING,
    Any,
    Generic,
    Literal,
    TypeAlias,
    TypeVar,
    Union,
    dataclass_transform,
    get_args,
    get_origin,
)

from lit_drl import checks
from lit_drl.functional.schedules import Schedule, Scheduled, parse_schedule

T = TypeVar("T")
Takes = TypeVar("Takes")
Holds = TypeVar("Holds")
REQUIRED = inspect.Parameter.empty


class Converted(Generic[Takes, Holds]):
    """The annotation of an argument that takes one type, and whose attribute holds another."""

    if TYPE_CHECKING:

        def __get__(self, instance: Any, owner: Any) -> Holds: ...

        def __set__(self, instance: Any, value: Takes) -> None: ...


Setting: TypeAlias = Converted[T, T]
Auto: TypeAlias = Converted[T | None, T]
"""None asks for the module's default."""
ScheduleSetting: TypeAlias = Converted[Scheduled, Schedule]
AutoSchedule: TypeAlias = Converted[Scheduled | None, Schedule]


class When(IntEnum):
    """When an argument may be assigned."""

    ANY_TIME = 0
    BETWEEN_FITS = 1
    BEFORE_TRAINING = 2  # the envs, the replay buffer or the optimiser's state depend on it
    NEVER = 3  # the networks are built from it


@dataclass(frozen=True)
class Derived:
    """A default that depends on the env or on other arguments.

    Attributes:
        text: The rule, for the manual.
        value: Gets the module's `Settings`.
        is_stored: A checkpoint keeps the value. Otherwise the rule applies again on a resume.
    """

    text: str
    value: Callable[[Any], Any]
    is_stored: bool = True


class Defaults(dict[str, Any]):
    """A class's own defaults for arguments that its bases declare."""


@dataclass(frozen=True)
class Declaration:
    """One argument of one class.

    Attributes:
        low: The least that a number may be. Default: 1 for an int, and 0 for a float.
        high: The most that a number, or a schedule, may be.
        check: In place of the check that follows from the type.
        only_with: What it has no effect without: a flag's name, or a phrase and its test.
        usually_applies: That is there by default, so the signature can show this one's default.
        shrinks_to: The default is cut down to this.
        when: When it may be assigned, or a function of its old and new values that says so.
        auto: The value that asks for the default, where None has a meaning of its own.
        if_auto: What that value then gets, if not the default.
        is_stored: Whether a checkpoint keeps the default. Unset: unless it has `only_with`.
    """

    description: str
    default: Any = REQUIRED
    low: float | None = None
    high: float = math.inf
    check: Callable[[str, Any], Any] | None = None
    only_with: str | tuple[str, Callable[[Any], Any]] | None = None
    usually_applies: bool = False
    shrinks_to: Callable[[Any], int] | None = None
    when: When | Callable[[Any, Any], When] = When.ANY_TIME
    auto: Any = REQUIRED
    if_auto: Derived | None = None
    is_stored: bool | None = None
    name: str = ""
    attribute: str = ""  # differs where the name is a method's, as `double` and `compile` are
    takes: Any = Any
    holds: Any = Any
    is_absent: bool = False

    @property
    def is_auto(self) -> bool:
        return self.auto is not REQUIRED

    def asks_for_default(self, value: Any) -> bool:
        return isinstance(value, str | None) and value == self.auto

    @property
    def signature_default(self) -> Any:
        """LightningCLI passes this as if the user had, so it must do no harm when it is given."""
        applies = self.usually_applies or not self.only_with
        is_constant = applies and not isinstance(self.default, Derived | dict)
        return self.auto if self.is_auto and not is_constant else self.default

    @property
    def default_text(self) -> str:
        return shown(self.default) + "; less if that does not fit" * bool(self.shrinks_to)

    @property
    def requirement(self) -> str | None:
        return self.only_with[0] if isinstance(self.only_with, tuple) else self.only_with

    def has_effect(self, settings: Any) -> bool:
        if isinstance(self.only_with, tuple):
            return bool(self.only_with[1](settings))
        return self.only_with is None or bool(getattr(settings, self.only_with))

    def when_may_change(self, old: Any, new: Any) -> When:
        return self.when if isinstance(self.when, When) else self.when(old, new)

    def checked(self, value: Any) -> Any:
        kinds = _members(self.holds)
        if value is None and NoneType in kinds:
            return None
        if self.check is not None:
            return self.check(self.name, value)
        (kind, *others) = [each for each in kinds if each is not NoneType]
        if others:
            return value
        if kind is Schedule:
            return parse_schedule(self.name, value, self.high)
        if kind is bool:
            return checks.flag(self.name, value)
        if kind is int:
            return checks.count(self.name, value, 1 if self.low is None else int(self.low))
        if kind is float:
            return checks.number(self.name, value, self.low or 0, self.high)
        if get_origin(kind) is Literal:
            return checks.choice(self.name, value, get_args(kind))
        return value


def setting(
    description: str,
    *,
    default: Any = REQUIRED,
    alias: str = "",
    kw_only: bool = True,
    **rules: Any,
) -> Any:
    """`alias` is the argument's name, if not the attribute's. `kw_only` is for type checkers."""
    return Declaration(description, default, name=alias, **rules)


def absent(value: Any = None, *, init: Literal[False] = False) -> Any:
    """An argument of the base class that this class does not take. Its attribute is `value`."""
    return Declaration("", value, is_absent=True)


def switching(test: Callable[[Any], Any], when: When) -> Callable[[Any, Any], When]:
    """It may be assigned at any time, unless that changes the answer of `test`."""
    return lambda old, new: When.ANY_TIME if bool(test(old)) == bool(test(new)) else when


class _Group:
    def __init__(self, cls: type) -> None:
        self.declarations = _own_declarations(cls)

    def __mro_entries__(self, bases: tuple[Any, ...]) -> tuple[()]:
        return ()


@dataclass_transform(eq_default=False, kw_only_default=True, field_specifiers=(setting, absent))
def group(cls: type[T]) -> type[T]:
    """Arguments that several classes take. They list it as a base, but it is not in their MRO."""
    return _Group(cls)  # type: ignore[return-value]


def collect(cls: type, inherited: Mapping[str, Declaration]) -> dict[str, Declaration]:
    """A class's arguments by name: those of its base, then of its groups, then its own."""
    found = dict(inherited)
    for base in vars(cls).get("__orig_bases__", ()):
        if isinstance(base, _Group):
            found |= base.declarations
    for name, declaration in _own_declarations(cls).items():
        if declaration.is_absent:
            setattr(cls, name, declaration.default)
            del found[name]
        else:
            found[name] = declaration
    if isinstance(defaults := vars(cls).get("defaults"), Defaults):
        found |= {name: replace(found[name], default=value) for name, value in defaults.items()}
    return found


def shown(default: Any) -> str:
    """As a config spells it."""
    if isinstance(default, Derived):
        return default.text
    return "" if default is REQUIRED else json.dumps(default).replace('"', "")


def _own_declarations(cls: type) -> dict[str, Declaration]:
    """They are taken off the class, so that an instance's values are plain attributes."""
    found = {}
    for attribute, annotation in inspect.get_annotations(cls).items():
        if isinstance(declaration := vars(cls).get(attribute), Declaration):
            delattr(cls, attribute)
            takes, holds = get_args(annotation)
            if NoneType in _members(takes) and NoneType not in _members(holds):
                declaration = replace(declaration, auto=None)
            name = declaration.name or attribute
            found[name] = replace(
                declaration, name=name, attribute=attribute, takes=takes, holds=holds
            )
    return found


def _members(annotation: Any) -> tuple[Any, ...]:
    return get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)
