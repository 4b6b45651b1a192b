"""From a policy's actions to an env's."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from gymnasium import spaces
from torch import Tensor

from lit_drl.errors import ConfigError
from lit_drl.spaces.observations import brief, flat

NO_BOUND = 1e30  # envs write "no bound" as infinity or as the largest float


@dataclass(frozen=True)
class ActionLayout:
    """A policy chooses indices from 0, or reals whose [-1, 1] spans each bounded dimension."""

    kind: Literal["discrete", "multi-discrete", "continuous"]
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
        raise ConfigError(
            f"No algorithm takes the action space {space}. Wrap the env so that it takes a "
            "Discrete, MultiDiscrete, MultiBinary or Box."
        )

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """The number of choices in each dimension of a discrete action."""
        return tuple(int(high - low) + 1 for low, high in zip(self.low, self.high, strict=True))

    @cached_property
    def _is_plain_choice(self) -> bool:
        return (self.kind, self.dtype, self.low) == ("discrete", "int64", (0,))

    @cached_property
    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.low, dtype=self.dtype), np.array(self.high, dtype=self.dtype)

    @cached_property
    def is_bounded(self) -> tuple[bool, ...]:
        """Whether each dimension has both a lower and an upper bound."""
        pairs = zip(self.low, self.high, strict=True)
        return tuple(low > -NO_BOUND and high < NO_BOUND for low, high in pairs)

    @cached_property
    def limits(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The range of a policy's outputs that is not clipped: the lows, and the highs."""
        return (
            tuple(-1.0 if low > -NO_BOUND else -NO_BOUND for low in self.low),
            tuple(1.0 if high < NO_BOUND else NO_BOUND for high in self.high),
        )

    @cached_property
    def centre_and_radius(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.array([self.low, self.high], dtype=np.float64)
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
            return rng.uniform(-1, 1, (count, len(self.low))).astype(np.float32)
        scores = rng.random((count, sum(self.sizes))) + (0 if masks is None else masks)
        axes = np.split(scores, np.cumsum(self.sizes)[:-1], axis=1)
        choices = np.stack([axis.argmax(1) for axis in axes], axis=1)
        return choices[:, 0] if self.kind == "discrete" else choices

    def encode_mask(self, mask: Any) -> np.ndarray:
        """One env's action mask, flat. Several dimensions may come as a tuple or concatenated."""
        if self.kind == "continuous":
            raise ConfigError("An action_mask needs discrete actions, but these are a Box.")
        if isinstance(mask, tuple | list) and not all(map(np.isscalar, mask)):
            mask = np.concatenate([np.ravel(piece) for piece in mask])
        given = mask.numpy(force=True) if isinstance(mask, Tensor) else np.asarray(mask)
        if given.dtype.kind not in "biuf" or (given.dtype.kind == "f" and not (given >= 0).all()):
            raise ConfigError(
                f"The action_mask is {brief(mask)}. Give 1 or True for each action that is "
                "allowed, and 0 or False for each that is not."
            )
        allowed = given.astype(bool).ravel()
        if len(allowed) != sum(self.sizes):
            raise ConfigError(
                f"The action_mask has {len(allowed)} entries, but there are {sum(self.sizes)} "
                "choices. Give one flag for each."
            )
        return allowed

    def require_a_choice(self, masks: np.ndarray) -> None:
        """Refuse a batch of flat masks if one of them allows no action."""
        starts = np.cumsum((0, *self.sizes[:-1]))
        if not np.logical_or.reduceat(masks, starts, axis=1).all():
            raise ConfigError("The action_mask allows no action, yet the episode goes on.")
