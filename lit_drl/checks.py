"""Argument checks. Each returns the value it accepts, and names the argument it refuses."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any, TypeVar

from lit_drl.errors import ConfigError, did_you_mean
from lit_drl.peer_names import our_name_for

T = TypeVar("T")


def _is_finite_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def count(name: str, value: Any, minimum: int = 1) -> int:
    """A whole number; 1e6 counts as one."""
    if not _is_finite_number(value) or value != int(value) or value < minimum:
        raise ConfigError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    if not _is_finite_number(value):
        raise ConfigError(f"{name} must be a finite number, not {value!r}.")
    if not low <= value <= high:
        bounds = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ConfigError(f"{name} must be {bounds}, not {value!r}.")
    return float(value)


def positive(name: str, value: Any, high: float = math.inf) -> float:
    if number(name, value) <= 0:
        raise ConfigError(f"{name} must be greater than 0, not {value!r}.")
    return number(name, value, 0, high)


def at_most(name: str, value: int, limit_name: str, limit: int) -> int:
    if value > limit:
        raise ConfigError(
            f"{name} ({value:,}) exceeds {limit_name} ({limit:,}). Lower one or raise the other."
        )
    return value


def flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise ConfigError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def choice(name: str, value: T, options: Collection[str]) -> T:
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        hint = did_you_mean(str(value), options)
        raise ConfigError(f"{name} must be one of {listed}, not {value!r}.{hint}")
    return value


def known_keys(what: str, given: Collection[Any], known: Collection[str]) -> None:
    for key in given:
        if key not in known:
            hint = (
                our_name_for(str(key), known)
                or did_you_mean(str(key), known)
                or f" It takes: {', '.join(sorted(known))}."
            )
            raise ConfigError(f"{what} has no argument {key!r}.{hint}")


def only_with(requirement: str, met: bool, **dependents: Any) -> None:
    """Refuse arguments that were set but could have no effect."""
    for name, value in dependents.items():
        if value is not None and not met:
            raise ConfigError(
                f"{name} has no effect without {requirement}: set that, or leave {name} unset."
            )


def default(value: T | None, fallback: T) -> T:
    return fallback if value is None else value
