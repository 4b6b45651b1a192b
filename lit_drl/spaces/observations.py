"""Any observation as one array, so that the data path never meets a nested structure.

A simple space keeps its shape. The parts of a Dict or Tuple are concatenated as bytes, which
keeps images at one byte a pixel beside float vectors; the network takes them apart again.
"""

import math
import reprlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import getitem
from typing import Any, Literal

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from lit_drl.errors import ConfigError

SMALLEST_IMAGE_SIDE = 8
SMALLEST_LIKELY_FRAME_SIDE = 20  # below it, a matrix of floats is more often a table of features


@dataclass(frozen=True)
class Part:
    """One array of an observation. A categorical one is held as indices from 0."""

    path: tuple[str | int, ...]
    kind: Literal["vector", "image", "categorical"]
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
        return self.kind == "vector" or (self.kind == "image" and not self.is_bytes)

    @property
    def is_flattened_frame(self) -> bool:
        """It has the shape of an image, but would need a channel axis to be taken for one."""
        if self.kind != "vector" or len(self.shape) not in (2, 4):
            return False
        return min(channels_first_shape(self.shape)[1:]) >= SMALLEST_LIKELY_FRAME_SIDE

    @property
    def name(self) -> str:
        return ".".join(map(str, self.path))

    @property
    def label(self) -> str:
        return f"The observation {self.name}".strip()

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    def pick(self, observation: Any, where: str = "") -> Any:
        """This part of a nested observation."""
        try:
            return reduce(getitem, self.path, observation)
        except (KeyError, IndexError, TypeError):
            is_dict = isinstance(observation, dict)
            came = f"has the keys {list(observation)}" if is_dict else f"is {brief(observation)}"
            raise ConfigError(
                f"The observation has no part {self.name!r}{where}: it {came}."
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


@dataclass(frozen=True)
class ObservationLayout:
    parts: tuple[Part, ...]

    @classmethod
    def of(cls, space: spaces.Space) -> "ObservationLayout":
        return cls(tuple(_parts(space, ())))

    @cached_property
    def is_composite(self) -> bool:
        return bool(self.parts[0].path)

    @property
    def has_images(self) -> bool:
        return any(part.kind == "image" for part in self.parts)

    @property
    def has_vectors(self) -> bool:
        return any(part.kind == "vector" for part in self.parts)

    @cached_property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.nbytes,) if self.is_composite else self.parts[0].shape

    @property
    def dtype(self) -> str:
        return "uint8" if self.is_composite else self.parts[0].dtype

    def encode(self, observation: Any, batched: bool = True) -> np.ndarray:
        """What an env or a vector env gave, as a new array of shape [batch, *self.shape]."""
        try:
            return self.join([part.encode(part.pick(observation), batched) for part in self.parts])
        except ConfigError:
            if isinstance(observation, tuple) and [*map(type, observation[1:])] == [dict]:
                raise ConfigError(
                    "This is the (observation, info) that reset() returns. Pass the observation "
                    "alone: observation, info = env.reset()."
                ) from None
            raise

    def decode(self, encoded: np.ndarray) -> dict[tuple[str | int, ...], np.ndarray]:
        """Each part of a batch of encoded observations, by its path, with the env's own values."""
        pieces = zip(self.parts, self.split(torch.from_numpy(encoded)), strict=True)
        return {
            part.path: piece.numpy() + np.reshape(part.starts, part.shape)
            if part.kind == "categorical"
            else piece.numpy()
            for part, piece in pieces
        }

    def join(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """A batch of encoded observations, from a batch of each part."""
        if not self.is_composite:
            return arrays[0]
        rows = [np.ascontiguousarray(x.reshape(len(x), -1)).view(np.uint8) for x in arrays]
        return np.concatenate(rows, axis=1)

    def only(self, indices: Sequence[int] | None) -> "ObservationLayout":
        """These parts alone. None means all."""
        return self if indices is None else type(self)(tuple(self.parts[at] for at in indices))

    def unnested(self) -> "ObservationLayout":
        """What lies under the one key that all the parts share."""
        return type(self)(tuple(replace(part, path=part.path[1:]) for part in self.parts))

    def split(self, encoded: Tensor | list[Tensor]) -> list[Tensor]:
        """The parts of a batch of encoded observations. An exported graph passes a list of them."""
        if isinstance(encoded, list):
            return encoded
        if not self.is_composite:
            return [encoded]
        pieces = encoded.split([part.nbytes for part in self.parts], dim=1)
        # The copy aligns the bytes, without which they cannot be viewed as a wider type.
        return [
            piece.flatten().clone().view(getattr(torch, part.dtype)).view(-1, *part.shape)
            for part, piece in zip(self.parts, pieces, strict=True)
        ]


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


def _parts(space: spaces.Space, path: tuple[str | int, ...]) -> Iterator[Part]:
    if isinstance(space, spaces.Dict) and space.spaces:
        for key, inner in space.spaces.items():
            yield from _parts(inner, (*path, key))
    elif isinstance(space, spaces.Tuple) and space.spaces:
        for index, inner in enumerate(space.spaces):
            yield from _parts(inner, (*path, index))
    elif isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        sizes = space.n if isinstance(space, spaces.Discrete) else space.nvec
        shape = np.shape(sizes)
        yield Part(path, "categorical", shape, "int64", False, flat(sizes), flat(space.start))
    elif isinstance(space, spaces.MultiBinary):
        yield Part(path, "vector", space.shape, "uint8")
    elif isinstance(space, spaces.Box):
        is_bytes = bool((space.low == 0).all() and (space.high == 255).all())
        could_be_image = len(space.shape) == 3 or (is_bytes and len(space.shape) in (2, 4))
        is_image = (
            could_be_image and min(channels_first_shape(space.shape)[1:]) >= SMALLEST_IMAGE_SIDE
        )
        dtype = "uint8" if space.dtype in (np.uint8, np.bool_) else "float32"
        kind: Any = "image" if is_image else "vector"
        yield Part(path, kind, space.shape, dtype, is_bytes, box_dtype=str(space.dtype))
    else:
        under = f", under the key {'.'.join(map(str, path))!r}" if path else ""
        or_drop = " The wrapper FilterObservation can leave a key out." if path else ""
        raise ConfigError(
            f"No algorithm takes the observation space {space}{under}. Wrap the env so that it "
            "gives a Box, Discrete, MultiDiscrete or MultiBinary, or a Tuple or Dict of those."
            f"{or_drop}"
        )


def flat(values: Any) -> tuple[Any, ...]:
    """An array's entries as plain Python numbers."""
    return tuple(np.ravel(values).tolist())


def brief(value: Any) -> str:
    """A short representation of a value, for an error message."""
    return reprlib.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)
