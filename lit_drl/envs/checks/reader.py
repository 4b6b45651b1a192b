"""Observations, checked against the space that the env declares."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from textwrap import shorten
from typing import Any

import numpy as np
from gymnasium import spaces

from lit_drl.envs.checks.faults import warn
from lit_drl.envs.checks.precision import PrecisionWatch
from lit_drl.errors import ConfigError, TrainingError
from lit_drl.spaces.description import MASK_KEY
from lit_drl.spaces.observations import ObservationLayout
from lit_drl.spaces.parts import Part
from lit_drl.spaces.sets import SetPart, SetTooLargeError, is_real_item

BYTES_TO_CHECK_AT_ONCE = 2**13
LARGEST_CODE = 31
"""A Box from 0 to 255 with no value above this holds integer codes, and not pixels."""


class ObservationReader:
    """An observation that cannot be encoded is an error. One out of bounds gets a warning."""

    def __init__(
        self, name: str, space: spaces.Space, layout: ObservationLayout, checks_bounds: bool = True
    ) -> None:
        self.name, self.space, self.layout = name, space, layout
        # A part's bounds are dropped after its one warning.
        self._bounds = {
            index: bounds
            for index, part in enumerate(layout.parts)
            if checks_bounds and (bounds := _bounds(part, part.space_in(space)))
        }
        self._unchecked: list[tuple[list[np.ndarray], Sequence[int]]] = []
        self._unchecked_bytes = 0
        self._keys_are_checked = False
        self._precision = PrecisionWatch(name, layout.parts)

    def each(self, observations: Sequence[Any], envs: Sequence[int]) -> np.ndarray:
        """A batch from the separate observations of these envs."""
        if not self._keys_are_checked:
            self._check_keys(observations[0])
        try:
            if self.layout.is_composite:
                parts = self.layout.parts
                arrays = [part.encode([*map(part.pick, observations)], True) for part in parts]
            else:
                arrays = [self.layout.parts[0].encode(observations, True)]
        except ConfigError:
            arrays = [self._encode_each(part, observations, envs) for part in self.layout.parts]
        if self._precision.ranges:
            self._precision.add(lambda part: map(part.pick, observations))
        return self._joined(arrays, envs)

    def batch(self, observation: Any, num_envs: int) -> np.ndarray:
        """A batch from a vector env's observation."""
        if not self._keys_are_checked:
            self._check_keys(observation)
        arrays = []
        for part in self.layout.parts:
            try:
                arrays.append(array := part.encode(part.pick(observation), batched=True))
            except ConfigError as error:
                raise self._space_mismatch(
                    part, self._first_row_error(part, observation) or error
                ) from None
            if len(array) != num_envs:
                raise TrainingError(f"{part.label} has {len(array)} rows for {num_envs} envs.")
        if self._precision.ranges:
            self._precision.add(lambda part: part.pick(observation))
        return self._joined(arrays, range(num_envs))

    def check_bounds(self) -> None:
        """Checks all that was read since the last call, which is far cheaper in bulk."""
        batches, self._unchecked, self._unchecked_bytes = self._unchecked, [], 0
        for index, (low, high) in list(self._bounds.items()) if batches else ():
            array = np.concatenate([arrays[index] for arrays, _ in batches])
            part, outside = self.layout.parts[index], (array < low) | (array > high)
            if isinstance(part, SetPart):
                at = [each.path for each in self.layout.parts].index(part.count_path)
                outside &= is_real_item(np.concatenate([x[at] for x, _ in batches]), array)
            if outside.any():
                position = tuple(np.argwhere(outside)[0])
                env = [env for _, envs in batches for env in envs][position[0]]
                self._warn_of_bounds(part, array, position, env)
                del self._bounds[index]

    def _joined(self, arrays: list[np.ndarray], envs: Sequence[int]) -> np.ndarray:
        joined = self.layout.join(arrays)
        if self._bounds:
            self._unchecked.append((arrays, envs))
            self._unchecked_bytes += joined.nbytes
            if self._unchecked_bytes > BYTES_TO_CHECK_AT_ONCE:
                self.check_bounds()
        return joined

    def _encode_each(
        self, part: Part, observations: Sequence[Any], envs: Sequence[int]
    ) -> np.ndarray:
        """Slower, but it finds the env at fault, and copes with envs that differ in form."""
        rows = []
        for observation, env in zip(observations, envs, strict=True):
            where = f" in env {env}"
            try:
                rows.append(part.encode(part.pick(observation, where), False, where))
            except ConfigError as error:
                raise self._space_mismatch(part, error) from None
        return np.concatenate(rows)

    def _first_row_error(self, part: Part, observation: Any) -> ConfigError | None:
        with suppress(ConfigError, TypeError):
            for env, row in enumerate(part.pick(observation)):
                try:
                    part.encode(row, False, f" in env {env}")
                except ConfigError as error:
                    return error
        return None

    def _space_mismatch(self, part: Part, error: ConfigError) -> TrainingError:
        if isinstance(error, SetTooLargeError):
            return TrainingError(str(error))
        return TrainingError(
            f"{error} The env declares {self._declared(part)}: make the two agree."
        )

    def _warn_of_bounds(self, part: Part, array: np.ndarray, position: Any, env: int) -> None:
        value, entry = array[position], f" at {[*map(int, position[1:])]}" * bool(part.shape)
        found = f"{self.name}: {part.label} holds {value:g}{entry} in env {env}"
        if part.holds_codes and 0 <= value <= 255:
            warn(
                f"{found}, but it was taken for small codes, and is not divided by 255. If it is a "
                "picture, give it as floats from 0 to 1."
            )
            return
        space, at = part.space_in(self.space), position[len(position) - len(part.item.shape) :]
        is_box = isinstance(space, spaces.Box)
        low, high = (space.low[at], space.high[at]) if is_box else (0, 1)
        warn(
            f"{found}, but the env declares {low:g} to {high:g}. It is used as it is. Widen the "
            "space, or clip the observation."
        )

    def _check_keys(self, observation: Any) -> None:
        self._keys_are_checked = True
        if extra := _undeclared(self.space, observation, ""):
            warn(
                f"{self.name}: The observation has {', '.join(map(repr, extra))}, which its space "
                "does not declare, so the network does not see that. Add it to observation_space, "
                "or leave it out."
            )

    def _declared(self, part: Part) -> str:
        return shorten(str(part.pick(self.space)), 200)


def _bounds(part: Part, space: spaces.Space) -> tuple[np.ndarray, np.ndarray] | None:
    """None where the dtype allows nothing that the space does not."""
    if part.holds_codes:
        return np.array(0), np.array(4 * LARGEST_CODE)
    if isinstance(space, spaces.MultiBinary):
        return np.array(0), np.array(1)
    if not isinstance(space, spaces.Box) or (part.is_bytes and part.dtype == "uint8"):
        return None
    with np.errstate(over="ignore"):
        low, high = (bound.astype(np.float32)[None] for bound in (space.low, space.high))
    if (low < -1e30).all() and (high > 1e30).all():
        return None
    if part.dtype == "uint8":
        return low.astype(np.uint8), high.astype(np.uint8)
    return low - 1e-6 * np.abs(low), high + 1e-6 * np.abs(high)  # allow for rounding


def _undeclared(space: spaces.Space, observation: Any, prefix: str) -> list[str]:
    if isinstance(space, spaces.Dict) and isinstance(observation, Mapping):
        given, declared = observation, dict(space.spaces)
    elif isinstance(space, spaces.Tuple) and isinstance(observation, tuple | list):
        given, declared = dict(enumerate(observation)), dict(enumerate(space.spaces))  # type: ignore[arg-type]
    else:
        return []
    names = []
    for key, value in given.items():
        if key in declared:
            names += _undeclared(declared[key], value, f"{prefix}{key}.")
        elif key != MASK_KEY:
            names.append(f"{prefix}{key}")
    return names
