"""The replay buffer's storage for many Atari frames, each compressed without loss."""

import math
from typing import Any

import numpy as np
from lz4 import block

from lit_drl.data.storage import TransitionStorage

LARGEST_UNCOMPRESSED_BYTES = 2**30  # a smaller buffer is not worth the time that it takes
USUAL_RATIO = 5  # nine games had 6 to 45


class CompressedFrames:
    """Indexed as an array is. Frames share a background, so the first is LZ4's dictionary."""

    dtype = np.dtype(np.uint8)

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape, self._blank = shape, bytes(math.prod(shape))
        self._blocks: list[bytes | None] = []
        self._dictionary = b""
        self._latest: dict[int, bytes] = {}  # a stack shares frames with the one that follows it

    def enlarge(self, size: int) -> None:
        self._blocks += [None] * (size - len(self._blocks))

    def __setitem__(self, index: np.ndarray, frames: np.ndarray) -> None:
        self._latest = {}
        for at, frame in zip(index.tolist(), frames, strict=True):
            pixels = frame.tobytes()
            self._dictionary = self._dictionary or pixels
            self._blocks[at] = block.compress(pixels, store_size=False, dict=self._dictionary)

    def __getitem__(self, index: Any) -> np.ndarray:
        wanted, known = np.ravel(index).tolist(), self._latest
        self._latest = {at: known.get(at) or self._pixels(at) for at in set(wanted)}
        joined = bytearray().join(map(self._latest.__getitem__, wanted))
        return np.frombuffer(joined, self.dtype).reshape(*np.shape(index), *self._shape)

    def take(self, index: np.ndarray, axis: int, mode: str = "wrap") -> np.ndarray:
        return self[index % len(self._blocks)]

    def _pixels(self, at: int) -> bytes:
        if (stored := self._blocks[at]) is None:
            return self._blank
        return block.decompress(stored, uncompressed_size=len(self._blank), dict=self._dictionary)


class CompressedStorage(TransitionStorage):
    """It samples and saves just what `TransitionStorage` does."""

    @property
    def memory_per_row(self) -> int:
        frames = math.prod(self.layout["frame"][0]) * self.num_envs
        return self.bytes_per_row - frames + frames // USUAL_RATIO

    def _enlarged(self, column: Any, shape: tuple[int, ...], dtype: str) -> Any:
        if (shape, dtype) != self.layout["frame"]:
            return super()._enlarged(column, shape, dtype)
        frames = column or CompressedFrames(shape)
        frames.enlarge(self.max_size)
        return frames
