"""Any observation as one array, so that the data path never meets a nested structure.

A simple space keeps its shape. The parts of a Dict or Tuple are laid end to end as bytes, which
keeps images at one byte a pixel beside float vectors; the network takes them apart again.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import getitem
from typing import Any, Literal

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from lit_drl.errors import ConfigError

SMALLEST_IMAGE_SIDE = 8


@dataclass(frozen=True)
class Part:
    """One array of an observation. A categorical one is held as indices from 0."""

    path: tuple[str | int, ...]
    kind: Literal["vector", "image", "categorical"]
    shape: tuple[int, ...]
    dtype: str
    is_bytes: bool = False  # its values span 0 to 255
    sizes: tuple[int, ...] = ()
    starts: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        return ".".join(map(str, self.path))

    @property
    def label(self) -> str:
        return f"The observation {self.name}".strip()

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    def encode(self, value: Any, batched: bool) -> np.ndarray:
        array = np.array(value, dtype=self.dtype)  # a copy: envs may reuse their array
        if not batched:
            array = array[None]
        if array.shape[1:] != self.shape:
            raise ConfigError(f"{self.label} has shape {array.shape[1:]}, not {self.shape}.")
        if self.kind == "categorical":
            array -= np.reshape(self.starts, self.shape)
            if ((array < 0) | (array >= np.reshape(self.sizes, self.shape))).any():
                raise ConfigError(f"{self.label} lies outside its space: {value}.")
        elif self.dtype == "float32" and np.count_nonzero(np.isfinite(array)) < array.size:
            where = f" in env {np.argwhere(~np.isfinite(array))[0, 0]}" if batched else ""
            raise ConfigError(f"{self.label} is NaN or infinite{where}.")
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
        if not self.is_composite:
            return self.parts[0].encode(observation, batched)
        rows = []
        for part in self.parts:
            try:
                value = reduce(getitem, part.path, observation)
            except (KeyError, IndexError, TypeError):
                raise ConfigError(f"The observation has no part {part.name!r}.") from None
            array = part.encode(value, batched)
            rows.append(np.ascontiguousarray(array.reshape(len(array), -1)).view(np.uint8))
        return np.concatenate(rows, axis=1)

    def split(self, encoded: Tensor | list[Tensor]) -> list[Tensor]:
        """The parts of a batch of encoded observations. An exported graph gets them apart."""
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


def channels_first_shape(shape: tuple[int, ...]) -> tuple[int, int, int]:
    """(channels, height, width) of a grey image, an image, or a stack of colour images."""
    if len(shape) == 2:
        return 1, shape[0], shape[1]
    if len(shape) == 4:
        return shape[0] * shape[3], shape[1], shape[2]
    return (shape[2], shape[0], shape[1]) if shape[2] < shape[0] else (shape[0], shape[1], shape[2])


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
        yield Part(path, "image" if is_image else "vector", space.shape, dtype, is_bytes)
    else:
        raise ConfigError(
            f"No algorithm takes the observation space {space}. Wrap the env so that it gives a "
            "Box, Discrete, MultiDiscrete or MultiBinary, or a Tuple or Dict of those."
        )


def flat(values: Any) -> tuple[Any, ...]:
    """An array's entries as plain Python numbers."""
    return tuple(np.ravel(values).tolist())
