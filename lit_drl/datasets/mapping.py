"""Arrays that may be larger than memory: built piece by piece, mapped from disk, read in chunks."""

import math
import os
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from lit_drl.errors import ConfigError

MOST_BYTES_IN_MEMORY = 2**28  # of one array of images
CHUNK_BYTES = 2**22


def chunks(array: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each chunk's first row, and its rows as [rows, entries]."""
    entries = math.prod(array.shape[1:])
    rows = max(1, CHUNK_BYTES // max(1, entries * array.itemsize))
    for start in range(0, len(array), rows):
        yield start, np.asarray(array[start : start + rows]).reshape(-1, entries)


class ArrayBuilder:
    """Appends rows in linear time. With `may_map`, a large array goes to a temporary file."""

    def __init__(self, dtype: Any, may_map: bool = False) -> None:
        self._dtype, self._may_map = np.dtype(dtype), may_map
        self._shape: tuple[int, ...] = (0,)
        self._bytes = bytearray()
        self._file: _TemporaryFile | None = None

    def append(self, rows: Any) -> None:
        rows = np.ascontiguousarray(rows, self._dtype)
        self._shape = (self._shape[0] + len(rows), *rows.shape[1:])
        self._bytes += rows.reshape(-1).view(np.uint8).data
        if self._file is None and self._may_map and len(self._bytes) > MOST_BYTES_IN_MEMORY:
            self._file = _TemporaryFile()
        if self._file is not None:
            self._file.write(self._bytes)
            self._bytes = bytearray()

    def finish(self) -> np.ndarray:
        if self._file is None:
            return np.frombuffer(self._bytes, self._dtype).reshape(self._shape)
        array: Any = np.memmap(self._file.path, self._dtype, "r", shape=self._shape)
        array.temporary_file = self._file  # which lives as long as the array
        return array


class _TemporaryFile:
    def __init__(self) -> None:
        # /tmp is often held in memory, and /var/tmp is meant for large files.
        is_default = "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK)
        descriptor, self.path = tempfile.mkstemp(
            prefix="lit_drl-images-", dir="/var/tmp" if is_default else None
        )
        self._file = os.fdopen(descriptor, "wb")
        weakref.finalize(self, _remove, self._file, self.path, os.getpid())

    def write(self, data: bytearray) -> None:
        try:
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            raise ConfigError(
                f"Cannot write the dataset's images to {self.path}: {error.strerror}. Set TMPDIR "
                "to a folder with room for them."
            ) from None


def _remove(file: IO[bytes], path: str, owner: int) -> None:
    if os.getpid() == owner:  # and not a forked rank
        with suppress(OSError):
            file.close()
        with suppress(OSError):
            os.remove(path)


@dataclass(frozen=True)
class _FileView:
    """Unpickles as the mapped array itself."""

    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _map_again, self.arguments


def by_reference(array: Any) -> Any:
    """What to pickle for an array: a mapped one's place in its file, or else its values."""
    root = array
    while isinstance(getattr(root, "base", None), np.ndarray):
        root = root.base
    if not isinstance(root, np.memmap) or root.filename is None or root.mode == "c":
        return array
    offset = root.offset + array.ctypes.data - root.ctypes.data
    return _FileView((str(root.filename), array.shape, array.dtype.str, offset, array.strides))


def _map_again(
    path: str, shape: tuple[int, ...], dtype: str, offset: int, strides: tuple[int, ...]
) -> np.ndarray:
    if not os.path.exists(path):
        raise ConfigError(
            f"This dataset was mapped from {path}, which is gone. To keep a dataset, use its "
            "save(folder), and not pickle."
        )
    return np.ndarray(shape, dtype, np.memmap(path, mode="r"), offset, strides)
