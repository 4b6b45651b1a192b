"""From a policy's actions to an env's."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import getitem
from typing import Any, Literal

import numpy as np
from gymnasium import spaces
from torch import Tensor

from lit_drl.errors import ConfigError
from lit_drl.spaces.masks import Array, flags_of, mask_leaves, ordered_by_part
from lit_drl.spaces.nesting import leaves, nested, tuples_in
from lit_drl.spaces.parts import brief, flat
from lit_drl.spaces.paths import KeyPath, dotted

NO_BOUND = 1e30  # envs write "no bound" as infinity or as the largest float


@dataclass(frozen=True)
class ActionLayout:
    """A policy chooses indices from 0, or reals whose [-1, 1] spans each bounded dimension.

    An action has three forms. A policy gives one array. `decode` puts that into the env's units,
    still as one array. `for_env` and `for_vector_env` give what the env's `step` takes.
    """

    kind: Literal["discrete", "multi-discrete", "continuous", "mixed"]
    shape: tuple[int, ...]
    dtype: str
    low: tuple[float, ...]
    high: tuple[float, ...]

    @classmethod
    def of(cls, space: spaces.Space) -> "ActionLayout":
        dtype = str(space.dtype)
        if isinstance(space, spaces.Discrete):
            return cls("discrete", (), dtype, flat(space.start), flat(space.start + space.n - 1))
        if isinstance(space, spaces.MultiDiscrete):
            high = flat(space.start + space.nvec - 1)
            return cls("multi-discrete", space.shape, dtype, flat(space.start), high)
        if isinstance(space, spaces.MultiBinary):
            size = math.prod(space.shape)
            return cls("multi-discrete", space.shape, dtype, (0,) * size, (1,) * size)
        if isinstance(space, spaces.Box):
            return cls("continuous", space.shape, dtype, flat(space.low), flat(space.high))
        if isinstance(space, spaces.Dict | spaces.Tuple) and (inner := leaves(space)):
            parts = tuple((path, ActionLayout.of(each)) for path, each in inner.items())
            return NestedActionLayout.joining(parts, tuples_in(space))
        raise ConfigError(
            f"No algorithm takes the action space {space}. Wrap the env so that it takes a "
            "Discrete, MultiDiscrete, MultiBinary or Box, or a Dict or Tuple of those."
        )

    @staticmethod
    def from_plain(plain: dict[str, Any]) -> "ActionLayout":
        if "parts" not in plain:
            return ActionLayout(**plain)
        parts = tuple((path, ActionLayout(**part)) for path, part in plain["parts"])
        return NestedActionLayout.joining(parts, plain["tuples"])

    @property
    def is_nested(self) -> bool:
        return False

    @property
    def by_path(self) -> dict[KeyPath, "ActionLayout"]:
        """The parts, in the order of the space. One that is not nested is its only part."""
        return {(): self}

    @property
    def discrete_dims(self) -> int:
        """They come first in an action, and those of Boxes after them."""
        return 0 if self.kind == "continuous" else len(self.low)

    @property
    def box_dims(self) -> int:
        return len(self.low) - self.discrete_dims

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """The number of choices in each discrete dimension."""
        return tuple(int(self.high[at] - self.low[at]) + 1 for at in range(self.discrete_dims))

    @property
    def width(self) -> int:
        """Of a policy's head: a logit for each choice, and a mean for each Box dimension."""
        return sum(self.sizes) + self.box_dims

    @property
    def dimension_names(self) -> list[str]:
        return [f"[{index}]" for index in range(len(self.low))]

    def split(self, action: Array) -> tuple[Array, Array]:
        """A batch as its discrete and its Box dimensions, each [batch, dimensions]."""
        columns = action.reshape(action.shape[0], len(self.low))
        return columns[:, : self.discrete_dims], columns[:, self.discrete_dims :]

    @cached_property
    def _is_plain_choice(self) -> bool:
        return (self.kind, self.dtype, self.low) == ("discrete", "int64", (0,))

    @cached_property
    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.low, dtype=self.dtype), np.array(self.high, dtype=self.dtype)

    @property
    def _box_bounds(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        return self.low[self.discrete_dims :], self.high[self.discrete_dims :]

    @cached_property
    def is_bounded(self) -> tuple[bool, ...]:
        """Whether each Box dimension has both a lower and an upper bound."""
        pairs = zip(*self._box_bounds, strict=True)
        return tuple(low > -NO_BOUND and high < NO_BOUND for low, high in pairs)

    @cached_property
    def limits(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The range of a policy's Box dimensions that is not clipped: the lows, and the highs."""
        lows, highs = self._box_bounds
        return (
            tuple(-1.0 if low > -NO_BOUND else -NO_BOUND for low in lows),
            tuple(1.0 if high < NO_BOUND else NO_BOUND for high in highs),
        )

    @cached_property
    def centre_and_radius(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.array(self._box_bounds, dtype=np.float64)
        has_low, has_high = low > -NO_BOUND, high < NO_BOUND
        low, high = (
            np.where(has_low, low, np.where(has_high, high - 2, -1)),
            np.where(has_high, high, np.where(has_low, low + 2, 1)),
        )
        return (high + low) / 2, (high - low) / 2

    def decode(self, action: np.ndarray) -> np.ndarray:
        """A batch of a policy's actions as a new batch of the env's, always within bounds."""
        if self._is_plain_choice:
            return action.copy()
        if self.kind == "continuous":
            centre, radius = self.centre_and_radius
            action = centre + radius * action
            if not self.dtype.startswith("float"):
                action = action.round()
            low, high = self._bounds
            action = np.minimum(np.maximum(action, low), high)
        else:
            action = action + self._bounds[0]
        return action.astype(self.dtype, copy=False).reshape(len(action), *self.shape)

    def encode_parts(self, parts: Mapping[KeyPath, np.ndarray]) -> np.ndarray:
        """The inverse of `decode` and `unpack`, for a batch of each part."""
        actions = parts[()].reshape(len(parts[()]), len(self.low))
        if self.kind == "continuous":
            centre, radius = self.centre_and_radius
            scaled = (actions - centre) / np.where(radius, radius, 1)
            return scaled.clip(*self.limits).astype(np.float32)
        indices = actions.astype(np.int64) - np.array(self.low, np.int64)
        return indices[:, 0] if self.kind == "discrete" else indices

    def unpack(self, decoded: np.ndarray) -> dict[KeyPath, np.ndarray]:
        """A batch of each part, in its own shape and dtype."""
        return {(): decoded}

    def pack(self, parts: Mapping[KeyPath, np.ndarray]) -> np.ndarray:
        """The inverse of `unpack`."""
        return parts[()]

    def nest(self, parts: Mapping[KeyPath, Any]) -> Any:
        """Something for each part, laid out as the space is."""
        return parts[()]

    def for_env(self, decoded: Any) -> Any:
        """One decoded action, which may be a list, as an env takes it."""
        return int(decoded) if self.kind == "discrete" else np.asarray(decoded, self.dtype)

    def for_vector_env(self, decoded: np.ndarray) -> Any:
        return self.nest(self.unpack(decoded))

    def encode(self, action: Any) -> np.ndarray:
        """One continuous action of the env's, as a batch of a policy's."""
        values, (centre, radius) = np.ravel(action), self.centre_and_radius
        if len(values) != len(centre):
            raise ConfigError(f"The action has {len(values)} entries, not {len(centre)}.")
        return ((values - centre) / np.where(radius, radius, 1)).astype(np.float32)[None]

    def checked(self, action: Any) -> np.ndarray:
        """One action in the env's units, as `decode` takes it. That clips a continuous one."""
        try:
            values = np.array(
                action.tolist() if isinstance(action, Tensor) else action, float
            ).ravel()
        except (TypeError, ValueError):
            values = np.empty(0)
        is_valid = len(values) == len(self.low) and np.isfinite(values).all()
        if is_valid and self.kind == "continuous":
            centre, radius = self.centre_and_radius
            return (values - centre) / np.where(radius, radius, 1)
        if is_valid and (values == values.round().clip(self.low, self.high)).all():
            indices = (values - self.low).astype(np.int64)
            return indices[0] if self.kind == "discrete" else indices
        if self.kind == "discrete":
            expected = f"a whole number from {self.low[0]} to {self.high[0]}"
        else:
            numbers = "finite numbers" if self.kind == "continuous" else "whole numbers"
            expected = f"{numbers} of shape {self.shape}, from {brief(self.low)} to "
            expected += brief(self.high)
        raise ConfigError(f"The policy returned {brief(action)}, but the env takes {expected}.")

    def sample(self, count: int, masks: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
        """A batch of a policy's actions, uniform over those that are allowed."""
        if self.kind == "continuous":
            return self._sample_boxes(count, rng)
        scores = rng.random((count, sum(self.sizes))) + (0 if masks is None else masks)
        axes = np.split(scores, np.cumsum(self.sizes)[:-1], axis=1)
        choices = np.stack([axis.argmax(1) for axis in axes], axis=1)
        if self.kind == "mixed":
            return np.concatenate([choices, self._sample_boxes(count, rng)], 1, dtype=np.float32)
        return choices[:, 0] if self.kind == "discrete" else choices

    def _sample_boxes(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(-1, 1, (count, self.box_dims)).astype(np.float32)

    def encode_mask(self, mask: Any) -> np.ndarray:
        """One env's action mask, flat. It may come flat, as a tuple, or nested as the space is."""
        if self.kind == "continuous":
            raise ConfigError("An action_mask needs discrete actions, but these are a Box.")
        if isinstance(mask, np.ndarray):
            allowed = flags_of(mask)
        else:
            given = {path: flags_of(leaf) for path, leaf in mask_leaves(mask).items()}
            pieces = self.order_masks(given, lambda size: np.ones(size, bool))
            allowed = np.concatenate(pieces or [np.empty(0, bool)])
        if len(allowed) != sum(self.sizes):
            raise ConfigError(
                f"The action_mask has {len(allowed)} entries, but there are {sum(self.sizes)} "
                "choices. Give one flag for each."
            )
        return allowed

    def order_masks(
        self, given: Mapping[KeyPath, Array], allow_all: Callable[[int], Array]
    ) -> list[Array]:
        """The arrays of a mask, each [..., flags], as they are joined into a flat mask."""
        return list(given.values())

    def has_masks_by_part(self, masks: Any) -> bool:
        """Whether these are a batch for each part or dimension, and not a mask for each env."""
        if not isinstance(masks, tuple):
            return isinstance(masks, Mapping)
        if self.is_nested:
            return isinstance(self.nest(self.by_path), tuple)
        return len(self.sizes) > 1

    def require_a_choice(self, masks: np.ndarray) -> None:
        """Refuse a batch of flat masks if one of them allows no action."""
        starts = np.cumsum((0, *self.sizes[:-1]))
        if not np.logical_or.reduceat(masks, starts, axis=1).all():
            raise ConfigError("The action_mask allows no action, yet the episode goes on.")

    def __str__(self) -> str:
        return f"{self.kind} {list(self.shape if self.kind == 'continuous' else self.sizes)}"


@dataclass(frozen=True)
class NestedActionLayout(ActionLayout):
    """A Dict or a Tuple, as one vector. If it is mixed, a policy's indices are float32 too.

    Attributes:
        parts: Each one's path and layout, in the order of the space.
        tuples: The paths at which the space has a Tuple, and not a Dict.
    """

    parts: tuple[tuple[KeyPath, ActionLayout], ...]
    tuples: tuple[KeyPath, ...]

    @classmethod
    def joining(
        cls, parts: tuple[tuple[KeyPath, ActionLayout], ...], tuples: tuple[KeyPath, ...]
    ) -> "NestedActionLayout":
        ordered = [part for _, part in _discrete_first(parts)]
        low = tuple(bound for part in ordered for bound in part.low)
        high = tuple(bound for part in ordered for bound in part.high)
        if ordered[-1].kind != "continuous":
            return cls("multi-discrete", (len(low),), "int64", low, high, parts, tuples)
        kind: Any = "continuous" if ordered[0].kind == "continuous" else "mixed"
        return cls(kind, (len(low),), "float64", low, high, parts, tuples)

    @property
    def is_nested(self) -> bool:
        return True

    @property
    def by_path(self) -> dict[KeyPath, ActionLayout]:
        return dict(self.parts)

    @property
    def discrete_dims(self) -> int:
        return sum(part.discrete_dims for _, part in self.parts)

    @cached_property
    def columns(self) -> dict[KeyPath, slice]:
        """Where each part lies in the vector, in that order."""
        columns, start = {}, 0
        for path, part in _discrete_first(self.parts):
            columns[path] = slice(start, start := start + len(part.low))
        return columns

    @property
    def dimension_names(self) -> list[str]:
        return [
            dotted(path) + name * (len(part.low) > 1)
            for path, part in _discrete_first(self.parts)
            for name in part.dimension_names
        ]

    def decode(self, action: np.ndarray) -> np.ndarray:
        return self.pack({at: part.decode(action[:, self.columns[at]]) for at, part in self.parts})

    def encode_parts(self, parts: Mapping[KeyPath, np.ndarray]) -> np.ndarray:
        encoded = {path: part.encode_parts({(): parts[path]}) for path, part in self.parts}
        return self._joined(encoded, self._policy_dtype)

    def unpack(self, decoded: np.ndarray) -> dict[KeyPath, np.ndarray]:
        return {
            path: decoded[:, self.columns[path]].astype(part.dtype).reshape(-1, *part.shape)
            for path, part in self.parts
        }

    def pack(self, parts: Mapping[KeyPath, np.ndarray]) -> np.ndarray:
        return self._joined(parts, self.dtype)

    def nest(self, parts: Mapping[KeyPath, Any]) -> Any:
        return nested(parts, self.tuples)

    def for_env(self, decoded: Any) -> Any:
        batches = self.unpack(np.asarray(decoded)[None])
        return self.nest({path: part.for_env(batches[path][0]) for path, part in self.parts})

    def encode(self, action: Any) -> np.ndarray:
        encoded = self._read(action, "The action is", lambda part, value: part.encode(value))
        return encoded.astype(np.float32)

    def checked(self, action: Any) -> np.ndarray:
        return self._read(action, "The policy returned", lambda part, x: part.checked(x)[None])[0]

    def order_masks(
        self, given: Mapping[KeyPath, Array], allow_all: Callable[[int], Array]
    ) -> list[Array]:
        sizes = {path: sum(part.sizes) for path, part in self.by_path.items() if part.sizes}
        return ordered_by_part(given, sizes, allow_all)

    @property
    def _policy_dtype(self) -> str:
        return "float32" if self.box_dims else "int64"

    def _joined(self, parts: Mapping[KeyPath, np.ndarray], dtype: str) -> np.ndarray:
        columns = [parts[path].reshape(-1, at.stop - at.start) for path, at in self.columns.items()]
        return np.concatenate(columns, 1, dtype=dtype, casting="unsafe")

    def _read(
        self, action: Any, subject: str, read: Callable[[ActionLayout, Any], np.ndarray]
    ) -> np.ndarray:
        """One nested action, as a batch of a policy's."""
        parts = {}
        for path, part in self.parts:
            try:
                parts[path] = read(part, reduce(getitem, path, action))
            except ConfigError as error:
                raise ConfigError(f"{error} That was its part {dotted(path)!r}.") from None
            except (KeyError, IndexError, TypeError):
                raise ConfigError(
                    f"{subject} {brief(action)}, which has no part {dotted(path)!r}. The env "
                    f"takes {self}."
                ) from None
        return self._joined(parts, self.dtype)

    def __str__(self) -> str:
        return f"({', '.join(f'{dotted(path)}: {part}' for path, part in self.parts)})"


def _discrete_first(
    parts: tuple[tuple[KeyPath, ActionLayout], ...],
) -> list[tuple[KeyPath, ActionLayout]]:
    return sorted(parts, key=lambda pair: pair[1].kind == "continuous")
