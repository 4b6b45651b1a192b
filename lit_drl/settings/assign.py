"""Assigning an argument after construction: it takes effect, or is refused by name."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from typing import Any

from lit_drl.errors import ConfigError
from lit_drl.functional.schedules import FunctionSchedule, Schedule
from lit_drl.settings.arguments import Arguments
from lit_drl.settings.declare import Declaration, When
from lit_drl.settings.plain import is_same, is_stored, to_plain
from lit_drl.settings.resolve import Settings
from lit_drl.settings.signature import built_in_base, is_built_in, subclass_parameters

# A user's subclass may have attributes of its own with these names, such as a second encoder.
_COMMON_WORDS = {
    *("env", "wrappers", "encoder", "hidden_sizes", "activation", "layer_norm", "optimizer"),
    *("memory", "memory_size", "noise", "dueling", "channels"),
    *("actor_lr", "init_from", "normalize_rewards", "reset_interval"),
    *("agents", "opponents", "pool_size"),
}
_REASONS = {
    When.BETWEEN_FITS: "during a fit. Assign it before or after one",
    When.BEFORE_TRAINING: "once this module has trained. Use lit_drl.load(path, {name}=...)",
    When.NEVER: "after construction, since the networks are built from it. Make a new module",
}


def declaration_of(cls: Any, name: str) -> Declaration | None:
    """By the argument's name, or by its attribute's."""
    return _by_either_name(built_in_base(cls)).get(name)


@cache
def _by_either_name(cls: Any) -> dict[str, Declaration]:
    return {each.attribute: each for each in cls.declared_settings.values()} | cls.declared_settings


def is_users_own(settings: Settings, declaration: Declaration, value: Any) -> bool:
    """Whether a subclass means an attribute of its own, and not our argument of that name."""
    cls, name = settings.arguments.cls, declaration.name
    if is_built_in(cls) or name not in _COMMON_WORDS:
        return False
    if name == "actor_lr" and settings.has_own_rates:  # for its own configure_optimizers
        return True
    try:
        declaration.checked(value)
    except ConfigError:
        return True
    return name in subclass_parameters(cls) or not is_stored(to_plain(value))


def with_assignment(settings: Settings, name: str, value: Any, is_new: bool) -> Arguments:
    """In a module that `is_new`, defaults follow the change as they would in a constructor."""
    arguments = settings.arguments
    if isinstance(value, Schedule):
        value = value.as_argument()
    elif callable(value) and name != "lr" and isinstance(getattr(settings, name), Schedule):
        value = FunctionSchedule(value)
    kept = {
        other: default
        for other, default in settings.defaults_taken().items()
        if other != name and (not is_new or arguments.declared[other].when is When.NEVER)
    }
    return replace(arguments, assigned=arguments.assigned | {name: value}, kept=kept)


def checked_changes(
    name: str, earlier: Settings, settings: Settings, has_trained: bool, is_fitting: bool
) -> dict[str, When]:
    """What assigning `name` changes, unless it is too late for that."""
    changes = settings.changes_from(earlier)
    if name == "seed" and name in changes and earlier.is_loaded:  # the weights are not from it
        changes[name] = When.BEFORE_TRAINING
    is_late = {When.BETWEEN_FITS: is_fitting, When.BEFORE_TRAINING: has_trained, When.NEVER: True}
    for changed, when in sorted(changes.items(), key=lambda change: change[0] != name):
        if is_late.get(when) and (changed == name or when is not When.BETWEEN_FITS):
            subject = name if changed == name else f"{name} would change {changed}, which"
            raise ConfigError(f"{subject} cannot change {_REASONS[when].format(name=name)}.")
    if not earlier.spaces.suits(settings.spaces):
        raise ConfigError(
            f"With this {name} the env has {settings.spaces}, or other bounds, but the networks "
            f"were built for {earlier.spaces}. Make a new module."
        )
    return changes


def copy_to_attributes(
    module: object, settings: Settings, names: Iterable[str], earlier: Settings | None
) -> None:
    """As plain attributes, which cost nothing to read and which a compiled loss can follow."""
    for name in names:
        if not (name in _COMMON_WORDS and _has_own_attribute(module, name, earlier)):
            vars(module)[settings.arguments.declared[name].attribute] = getattr(settings, name)


def _has_own_attribute(module: object, name: str, earlier: Settings | None) -> bool:
    if not hasattr(module, name) or isinstance(value := getattr(module, name), Schedule):
        return False
    return earlier is None or not is_same(value, getattr(earlier, name))
