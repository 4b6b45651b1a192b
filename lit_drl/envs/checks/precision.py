"""Finding a feature whose changes are lost when it is cast to float32, such as a timestamp."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lit_drl.envs.checks.faults import warn
from lit_drl.spaces.parts import Part
from lit_drl.spaces.sets import SetPart

FEWEST_LEVELS = 16  # of float32, between a feature's lowest and highest value
CHECKED_AFTER = (32, 256)  # steps. Nothing is watched after the last


class PrecisionWatch:
    def __init__(self, env: str, parts: tuple[Part, ...]) -> None:
        self._env, self._steps = env, 0
        wide = (part for part in parts if part.box_dtype in ("float64", "int64", "int32"))
        self.ranges: dict[Part, Any] = dict.fromkeys(wide, (np.inf, -np.inf))

    def add(self, raw_batch: Callable[[Part], Any]) -> None:
        """Only once the batch is known to fit its space."""
        self._steps += 1
        for part, (low, high) in list(self.ranges.items()):
            rows = [
                np.asarray(row.cpu() if hasattr(row, "cpu") else row, float).ravel()
                for value in raw_batch(part)
                for row in _rows(part, value)
            ]
            values = np.reshape(rows, (-1, math.prod(part.item.shape)))
            lowest, highest = values.min(0, initial=np.inf), values.max(0, initial=-np.inf)
            self.ranges[part] = np.minimum(low, lowest), np.maximum(high, highest)
            if self._steps in CHECKED_AFTER:
                self._check(part)
        if self._steps == CHECKED_AFTER[-1]:
            self.ranges.clear()

    def _check(self, part: Part) -> None:
        low, high = self.ranges[part]
        if (low > high).any():  # a set that has always been empty
            return
        size, span = np.maximum(-low, high), high - low
        varies = span > 64 * np.spacing(size)  # by more than float64's own rounding
        lost = np.flatnonzero(varies & (span < FEWEST_LEVELS * np.spacing(size.astype(np.float32))))
        if len(lost):
            del self.ranges[part]
            first = lost[0]
            entry = [*map(int, np.unravel_index(first, part.item.shape))]
            warn(
                f"{self._env}: {part.label}{f' at {entry}' * bool(entry)} varies by "
                f"{span[first]:.3g} around {low[first]:.10g}, which float32 cannot tell apart, so "
                f"the network barely sees it. Subtract {low[first]:.10g} from it in the env."
            )


def _rows(part: Part, value: Any) -> Any:
    if not isinstance(part, SetPart):
        return [value]
    return part.values_in(value) if part.size_of(value) else []
