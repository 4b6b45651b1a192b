"""A Sequence observation, held as if it were a Dict of `items`, padded, and their `count`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import getitem
from typing import Any, Self

import numpy as np

from lit_drl.errors import ConfigError
from lit_drl.spaces.nesting import leaves, nested
from lit_drl.spaces.parts import Part, brief
from lit_drl.spaces.paths import COUNT, ITEMS, KeyPath, dotted

AMPLE_SET_SIZE = 1024  # for looking at an env that no network will learn in


class SetTooLargeError(ConfigError):
    """The env is not at fault: it is `max_set_size` that must change."""


@dataclass(frozen=True, kw_only=True)
class SetPart(Part):
    """One array of a set's items, [max_size, *item's shape], or the set's count.

    Attributes:
        item_path: Where the array lies within an item. The count has that of the first array.
        is_stacked: The env gives an array for each part of the items, and not a tuple of items.
    """

    item_path: KeyPath
    max_size: int
    is_stacked: bool

    @classmethod
    def all_of(
        cls, path: KeyPath, item: Sequence[Part], max_size: int, is_stacked: bool
    ) -> Iterator[Self]:
        """The parts of a set, from those of one item. The count comes last."""
        shared: dict[str, Any] = {"max_size": 1, "is_stacked": is_stacked}
        for part in item:
            own: dict[str, Any] = {
                "path": (*path, ITEMS, *part.path),
                "kind": "vector" if part.kind == "image" else part.kind,
                "shape": (1, *part.shape),
            }
            yield cls(**vars(part) | own | shared, item_path=part.path).resized(max_size)
        count = cls((*path, COUNT), "count", (), "int64", item_path=item[0].path, **shared)
        yield count.resized(max_size)

    def resized(self, max_size: int) -> Self:
        if self.kind == "count":
            return replace(self, max_size=max_size, sizes=(max_size + 1,), starts=(0,))
        item = self.item
        shape, sizes, starts = (max_size, *item.shape), item.sizes, item.starts
        return replace(
            self, max_size=max_size, shape=shape, sizes=sizes * max_size, starts=starts * max_size
        )

    @property
    def set_path(self) -> KeyPath:
        return self.path[: -1 if self.kind == "count" else -1 - len(self.item_path)]

    @property
    def count_path(self) -> KeyPath:
        return (*self.set_path, COUNT)

    @cached_property
    def item(self) -> Part:
        if self.kind == "count":
            return self
        entries = len(self.sizes) // self.max_size
        ranges = self.sizes[:entries], self.starts[:entries]
        scaling = self.holds_codes, self.box_dtype
        return Part(
            self.path, self.kind, self.shape[1:], self.dtype, self.is_bytes, *ranges, *scaling
        )

    @property
    def path_in_env(self) -> KeyPath:
        return self.set_path

    def space_in(self, space: Any) -> Any:
        sequence = self.pick(space)
        is_count = self.kind == "count"
        return sequence if is_count else reduce(getitem, self.item_path, sequence.feature_space)

    def encode(self, value: Any, batched: bool, where: str = "") -> np.ndarray:
        """From a set as the env gives it, or from a sequence of sets. Padding is 0."""
        sets = value if batched else [value]
        array = np.zeros((len(sets), *self.shape), self.dtype)
        for row, items in enumerate(sets):
            if (size := self.size_of(items, where)) > self.max_size:
                raise self.too_large(size, where)
            if self.kind == "count":
                array[row] = size
            elif size:
                array[row, :size] = self.item.encode(self.values_in(items, where), True, where)
        return array

    def is_batch(self, value: Any) -> bool:
        return isinstance(value, tuple | list | np.ndarray) and (
            not self._is_one_set(value) and all(map(self._is_one_set, value))
        )

    def size_of(self, items: Any, where: str = "") -> int:
        try:
            arrays = leaves(items).values() if self._is_by_part(items) else [items]
            (size,) = set(map(len, arrays))
        except (TypeError, ValueError):
            raise ConfigError(
                f"{self._set_label} is {brief(items)}{where}. Give a tuple of items, or arrays "
                "that each have a row for each item."
            ) from None
        return size

    def values_in(self, items: Any, where: str = "") -> Any:
        """This array of each item of one set."""
        try:
            if self._is_by_part(items) or not self.item_path:
                return reduce(getitem, self.item_path, items)
            return [reduce(getitem, self.item_path, item) for item in items]
        except (KeyError, IndexError, TypeError):
            raise ConfigError(
                f"{self._set_label} has an item without {dotted(self.item_path)!r}{where}: "
                f"{brief(items)}."
            ) from None

    def too_large(self, size: int, where: str = "") -> SetTooLargeError:
        return SetTooLargeError(
            f"{self._set_label} has {size} items{where}, but max_set_size is {self.max_size}. "
            "Raise max_set_size. A trained model takes a new one in lit_drl.load(path, "
            "max_set_size=...), and with init_from."
        )

    @property
    def _set_label(self) -> str:
        return f"The observation {dotted(self.set_path)}".strip()

    def _is_by_part(self, items: Any) -> bool:
        has_tuple_items = bool(self.item_path) and isinstance(self.item_path[0], int)
        return isinstance(items, Mapping) or (
            self.is_stacked and has_tuple_items and isinstance(items, tuple) and len(items) > 0
        )

    def _is_one_set(self, items: Any) -> bool:
        try:
            size, values = self.size_of(items), self.values_in(items)
            return np.shape(values) == (size, *self.item.shape) if size else not len(values)
        except (ConfigError, ValueError):
            return False


def max_set_size_missing(path: KeyPath) -> ConfigError:
    name = f" {dotted(path)!r}" if path else ""
    return ConfigError(
        f"The observation{name} is a Sequence, which needs max_set_size: the most items that it "
        "can hold."
    )


def unpadded(parts: Sequence[Any], arrays: Sequence[np.ndarray]) -> Any:
    """One set as its env gives it, from the array of each of its parts."""
    count = int(arrays[-1])
    items = {part.item_path: x[:count] for part, x in zip(parts, arrays[:-1], strict=False)}
    if parts[0].is_stacked:
        return nested(items)
    return tuple(nested({path: x[at] for path, x in items.items()}) for at in range(count))


def is_real_item(count: np.ndarray, items: np.ndarray) -> np.ndarray:
    """False for the padding in a batch of items. It broadcasts against them."""
    is_real = np.arange(items.shape[1]) < count[:, None]
    return is_real.reshape(is_real.shape + (1,) * (items.ndim - 2))
