"""Gymnasium spaces as YAML can write them. The keys are Minari's, and most may be left out."""

from typing import Any

import numpy as np
from gymnasium import spaces

from lit_drl import checks
from lit_drl.errors import ConfigError

_KEYS = {
    "Box": ("low", "high", "shape", "dtype"),
    "Discrete": ("n", "start", "dtype"),
    "MultiDiscrete": ("nvec", "start", "dtype"),
    "MultiBinary": ("n",),
    "Dict": ("subspaces",),
    "Tuple": ("subspaces",),
    "Sequence": ("item", "stack"),
}


def to_plain(space: Any) -> dict[str, Any]:
    if isinstance(space, spaces.Dict):
        return {"type": "Dict", "subspaces": {key: to_plain(space[key]) for key in space}}
    if isinstance(space, spaces.Tuple):
        return {"type": "Tuple", "subspaces": [to_plain(inner) for inner in space]}
    if isinstance(space, spaces.Sequence):
        return {"type": "Sequence", "item": to_plain(space.feature_space), "stack": space.stack}
    kind = next(kind for kind in _KEYS if isinstance(space, getattr(spaces, kind)))
    plain: dict[str, Any] = {"type": kind}
    for key in _KEYS[kind]:
        value = np.asarray(str(space.dtype) if key == "dtype" else getattr(space, key))
        is_uniform = key in ("low", "high") and (value == value.flat[0]).all()
        plain[key] = (value.flat[0] if is_uniform else value).tolist()
    return plain


def as_space(name: str, value: Any) -> spaces.Space | None:
    """A space that is given as itself or in its plain form."""
    if value is None or isinstance(value, spaces.Space):
        return value
    if not isinstance(value, dict) or "type" not in value:
        raise ConfigError(
            f"{name} must be a Gymnasium space, or its plain form, such as {{type: Discrete, n: 3}}"
            f" or {{type: Box, low: [0], high: [80]}}, not {value!r}."
        )
    arguments = dict(value)
    kind = checks.choice(f"The type of {name}", arguments.pop("type"), _KEYS)
    checks.known_keys(f"{name}, a {kind},", arguments, _KEYS[kind])
    try:
        return _build(name, kind, arguments)
    except ConfigError:
        raise
    except (AssertionError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise ConfigError(
            f"{name} is not a valid {kind}, which takes {', '.join(_KEYS[kind])}: {error}"
        ) from None


def _build(name: str, kind: str, arguments: dict[str, Any]) -> spaces.Space:
    if kind == "Dict":
        inner = arguments["subspaces"].items()
        return spaces.Dict([(key, as_space(name, space)) for key, space in inner])  # type: ignore[misc]
    if kind == "Tuple":
        return spaces.Tuple(as_space(name, space) for space in arguments["subspaces"])  # type: ignore[misc]
    if kind == "Sequence":
        item: Any = as_space(name, arguments["item"])
        return spaces.Sequence(item, stack=arguments.get("stack", False))
    if kind != "Box":
        return getattr(spaces, kind)(**arguments)
    dtype = arguments.get("dtype", "float32")
    low, high = (np.array(arguments[key], dtype) for key in ("low", "high"))
    shape = tuple(arguments.get("shape", np.broadcast_shapes(low.shape, high.shape) or (1,)))
    return spaces.Box(np.full(shape, low), np.full(shape, high), shape, dtype)
