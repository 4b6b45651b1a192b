"""One array of an observation: what kind it is, and how an env's value is checked and cast."""

import math
import reprlib
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import getitem
from typing import Any, Literal

import numpy as np
from torch import Tensor

from lit_drl.errors import ConfigError
from lit_drl.spaces.paths import KeyPath, dotted

SMALLEST_LIKELY_FRAME_SIDE = 20  # below it, a matrix of floats is more often a table of features


@dataclass(frozen=True)
class Part:
    """One array of an observation. A categorical one is held as indices from 0."""

    path: KeyPath
    kind: Literal["vector", "image", "categorical", "count"]
    shape: tuple[int, ...]
    dtype: str
    is_bytes: bool = False  # it is declared from 0 to 255
    sizes: tuple[int, ...] = ()
    starts: tuple[int, ...] = ()
    # Its values are small integer codes. That is found by playing, so it is not compared.
    holds_codes: bool = field(default=False, compare=False)
    # A Box's own dtype, for an MLflow signature. Older checkpoints lack it.
    box_dtype: str = field(default="", compare=False)

    @property
    def is_scaled(self) -> bool:
        """Small codes in a Box from 0 to 255 would all but vanish if divided by 255."""
        return self.is_bytes and not self.holds_codes

    @property
    def has_units(self) -> bool:
        """Its scale is arbitrary, unlike that of categories or of an image's bytes."""
        return self.kind in ("vector", "count") or (self.kind == "image" and not self.is_bytes)

    @property
    def is_flattened_frame(self) -> bool:
        """It has the shape of an image, but would need a channel axis to be taken for one."""
        if self.kind != "vector" or len(self.shape) not in (2, 4):
            return False
        return min(channels_first_shape(self.shape)[1:]) >= SMALLEST_LIKELY_FRAME_SIDE

    @property
    def name(self) -> str:
        return dotted(self.path)

    @property
    def label(self) -> str:
        return f"The observation {self.name}".strip()

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    @property
    def item(self) -> "Part":
        """The array of one item, if this is a part of a set. Otherwise itself."""
        return self

    @property
    def path_in_env(self) -> KeyPath:
        return self.path

    def space_in(self, space: Any) -> Any:
        """What the env declares for this part."""
        return self.pick(space)

    def is_batch(self, value: Any) -> bool:
        shape = np.shape(value)
        return bool(shape) and tuple(shape[1:]) == self.shape

    def pick(self, observation: Any, where: str = "") -> Any:
        """This part of a nested observation."""
        try:
            return reduce(getitem, self.path_in_env, observation)
        except (KeyError, IndexError, TypeError):
            is_dict = isinstance(observation, dict)
            came = f"has the keys {list(observation)}" if is_dict else f"is {brief(observation)}"
            raise ConfigError(
                f"The observation has no part {dotted(self.path_in_env)!r}{where}: it {came}."
            ) from None

    def encode(self, value: Any, batched: bool, where: str = "") -> np.ndarray:
        """A new array of shape [batch, *self.shape]: envs may reuse their own."""
        array = self._numbers(value, where)
        if not batched:
            array = array[None]
        if array.shape[1:] != self.shape or not array.ndim:
            is_one_number = array.ndim and math.prod(array.shape[1:]) == math.prod(self.shape) == 1
            if not is_one_number:
                raise ConfigError(
                    f"{self.label} has shape {array.shape[1:]}{where}, not {self.shape}."
                )
            array = array.reshape(len(array), *self.shape)
        if self.kind == "categorical":
            starts, sizes = self._starts_and_sizes
            array -= starts
            if np.count_nonzero(array.view(np.uint64) >= sizes):  # a negative index is a huge one
                raise ConfigError(f"{self.label} lies outside its space{where}: {brief(value)}.")
        elif self.dtype == "float32" and np.count_nonzero(np.isfinite(array)) < array.size:
            raise ConfigError(f"{self.label} is NaN or infinite{where}: {brief(value)}.")
        return array

    @cached_property
    def _starts_and_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        sizes = np.array(self.sizes, dtype=np.uint64)
        return np.reshape(self.starts, self.shape), sizes.reshape(self.shape)

    def _numbers(self, value: Any, where: str) -> np.ndarray:
        if isinstance(value, Tensor):
            value = value.numpy(force=True)
        try:
            if self.dtype == "float32":
                return np.array(value, dtype=np.float32)
            given = np.array(value)
            if given.dtype == self.dtype:
                return given
            with np.errstate(invalid="ignore"):
                array = given.astype(self.dtype)
        except (TypeError, ValueError, OverflowError, RuntimeError):
            raise ConfigError(
                f"{self.label} is {brief(value)}{where}, and such observations cannot be read as "
                f"{self.dtype} of shape {self.shape}."
            ) from None
        if np.count_nonzero(changed := array != given):
            raise ConfigError(
                f"{self.label} holds {given[changed][0]} ({given.dtype}){where}, which "
                f"{self.dtype} cannot hold."
            )
        return array


def has_channels_last(shape: tuple[int, ...]) -> bool:
    """A guess: two equal axes are height and width, or else the shorter end holds the channels."""
    if shape[0] == shape[1] or shape[1] == shape[2]:
        return shape[0] == shape[1]
    return shape[2] < shape[0]


def channels_first_shape(shape: tuple[int, ...], is_last: bool | None = None) -> tuple[int, ...]:
    """(channels, height, width) of a grey image, an image, or a stack of colour images."""
    if len(shape) == 2:
        return 1, shape[0], shape[1]
    if len(shape) == 4:
        return shape[0] * shape[3], shape[1], shape[2]
    is_last = has_channels_last(shape) if is_last is None else is_last
    return (shape[2], shape[0], shape[1]) if is_last else shape


def flat(values: Any) -> tuple[Any, ...]:
    """An array's entries as plain Python numbers."""
    return tuple(np.ravel(values).tolist())


def brief(value: Any) -> str:
    """A short representation of a value, for an error message."""
    return reprlib.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)
