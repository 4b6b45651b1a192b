"""Any observation as one array, so that the data path never meets a nested structure.

A simple space keeps its shape. The parts of a Dict or Tuple are concatenated as bytes, which
keeps images at one byte a pixel beside float vectors; the network takes them apart again. A
Sequence is padded, and has a part for its count.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from lit_drl.errors import ConfigError
from lit_drl.spaces.nesting import nested
from lit_drl.spaces.parts import Part, channels_first_shape, flat
from lit_drl.spaces.paths import KeyPath, dotted
from lit_drl.spaces.sets import SetPart, max_set_size_missing, unpadded

SMALLEST_IMAGE_SIDE = 8


@dataclass(frozen=True)
class ObservationLayout:
    parts: tuple[Part, ...]

    @classmethod
    def of(cls, space: spaces.Space, max_set_size: int | None = None) -> "ObservationLayout":
        return cls(tuple(_parts(space, (), max_set_size)))

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "ObservationLayout":
        return cls(tuple((SetPart if "max_size" in x else Part)(**x) for x in plain["parts"]))

    @cached_property
    def set_parts(self) -> tuple[SetPart, ...]:
        return tuple(part for part in self.parts if isinstance(part, SetPart))

    @property
    def max_set_size(self) -> int | None:
        """None if there is no set."""
        return self.set_parts[0].max_size if self.set_parts else None

    def with_max_set_size(self, size: int | None) -> "ObservationLayout":
        if self.max_set_size in (None, size):
            return self
        if size is None:
            raise max_set_size_missing(self.set_parts[0].set_path)
        parts = (x.resized(size) if isinstance(x, SetPart) else x for x in self.parts)
        return type(self)(tuple(parts))

    def groups(self) -> list[list[Part]]:
        """The parts, with those of each set together."""
        groups: dict[KeyPath, list[Part]] = {}
        for part in self.parts:
            groups.setdefault(part.path_in_env, []).append(part)
        return list(groups.values())

    @property  # not cached, which torch.compile could not trace in a layout that is new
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

    def decode(self, encoded: np.ndarray) -> dict[KeyPath, np.ndarray]:
        """Each part of a batch of encoded observations, by its path, with the env's own values."""
        pieces = zip(self.parts, self.split(torch.from_numpy(encoded)), strict=True)
        return {
            part.path: piece.numpy() + np.reshape(part.starts, part.shape)
            if part.kind == "categorical"
            else piece.numpy()
            for part, piece in pieces
        }

    def as_from_env(self, encoded: np.ndarray) -> Iterator[Any]:
        """Each of a batch of encoded observations, nested, and with its sets unpadded."""
        arrays, groups = self.decode(encoded), self.groups()
        for row in range(len(encoded)):
            values = {}
            for group in groups:
                first, own = group[0], [arrays[part.path][row] for part in group]
                is_set = isinstance(first, SetPart)
                values[first.path_in_env] = unpadded(group, own) if is_set else own[0]
            yield nested(values)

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


def _parts(space: spaces.Space, path: KeyPath, max_set_size: int | None) -> Iterator[Part]:
    if isinstance(space, spaces.Dict) and space.spaces:
        for key, inner in space.spaces.items():
            yield from _parts(inner, (*path, key), max_set_size)
    elif isinstance(space, spaces.Tuple) and space.spaces:
        for index, inner in enumerate(space.spaces):
            yield from _parts(inner, (*path, index), max_set_size)
    elif isinstance(space, spaces.Sequence):
        item = list(_parts(space.feature_space, (), max_set_size=1))
        if any(isinstance(part, SetPart) for part in item):
            raise ConfigError(
                f"No algorithm takes the observation space {space}, a Sequence within a Sequence. "
                "Make it one Sequence, whose items each say which group they belong to."
            )
        if max_set_size is None:
            raise max_set_size_missing(path)
        yield from SetPart.all_of(path, item, max_set_size, space.stack)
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
        under = f", under the key {dotted(path)!r}" if path else ""
        or_drop = " The wrapper FilterObservation can leave a key out." if path else ""
        raise ConfigError(
            f"No algorithm takes the observation space {space}{under}. Wrap the env so that it "
            "gives a Box, Discrete, MultiDiscrete or MultiBinary, or a Tuple, Dict or Sequence "
            f"of those.{or_drop}"
        )
