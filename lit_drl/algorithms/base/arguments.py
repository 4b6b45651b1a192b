"""A module's constructor arguments, as plain values that a checkpoint can hold."""

import inspect
from pathlib import PurePath
from typing import Any, Self

import numpy as np

from lit_drl import checks

NOT_STORED = "not_stored"
_ARRAY = "numpy_array"


class RecordsArguments:
    """Refuses unknown arguments, and keeps the rest. Only `__new__` sees every subclass's."""

    _arguments: dict[str, Any]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        checks.known_keys(cls.__name__, kwargs, accepted_arguments(cls))
        instance = super().__new__(cls)
        vars(instance)["_arguments"] = _bind(cls, args, kwargs)
        return instance


def accepted_arguments(cls: type) -> dict[str, Any]:
    """Each argument's default, following `**kwargs` from class to base class."""
    defaults: dict[str, Any] = {}
    for owner in cls.__mro__:
        if "__init__" not in vars(owner):
            continue
        _, *parameters = inspect.signature(vars(owner)["__init__"]).parameters.values()
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        defaults = {parameter.name: parameter.default for parameter in named} | defaults
        if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
            break
    return defaults


def _bind(cls: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """What it takes to build the module again, even if a later release changes a default."""
    _, *parameters = inspect.signature(cls.__init__).parameters.values()  # type: ignore[misc]
    positional = [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD] or ["env"]
    given = dict(zip(positional, args, strict=False)) | kwargs
    # A user's subclass may fix some of its base's arguments, which it then cannot be given.
    return accepted_arguments(cls) | given if is_built_in(cls) else given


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
