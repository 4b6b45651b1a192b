"""Flat arrays with a row for each step, cut into episodes."""

from collections.abc import Mapping
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
from gymnasium import spaces
from torch import Tensor

from lit_drl.datasets.continuity import unmarked_jumps
from lit_drl.datasets.mapping import ArrayBuilder
from lit_drl.datasets.messages import KeyPath, counted, subscripts
from lit_drl.datasets.nesting import leaves
from lit_drl.datasets.steps import Steps
from lit_drl.datasets.validation import Values, as_flags
from lit_drl.errors import ConfigError

_ARGUMENTS = {
    "masks": "action_masks",
    "final_masks": "next_action_masks",
    "final_observations": "next_observations",
}


class FlatArrays:
    """The arguments of `from_arrays`. Arrays are used where they lie, and not copied."""

    def __init__(self, name: str, space: Any, **given: Any) -> None:
        self._name, self._space = name, space
        self._given = {key: value for key, value in given.items() if value is not None}
        self._actions = self._numbers("actions", given["actions"])
        self._last_steps = np.empty(0, np.int64)
        if not len(self._actions):
            raise ConfigError(f"{name} has no steps.")

    def locate(self, field: str, path: KeyPath, row: int, entry: int | None) -> str:
        row = int(self._last_steps[row]) if field.startswith("final") else row
        column = (
            ""
            if entry is None or field in ("rewards", "terminations", "truncations")
            else f", column {entry}"
        )
        return f"{self._name}: {_ARGUMENTS.get(field, field)}{subscripts(path)}, row {row}{column}"

    def steps(self) -> Steps:
        observations, following = self._parts("observations"), self._parts("next_observations")
        terminations = self._flags("terminations")
        ends = terminations | self._flags("truncations") | self._changes_of_episode(terminations)
        ends[-1] = True
        if following:
            ends |= unmarked_jumps(
                self._name, observations, following, ends, partial(self.locate, "next_observations")
            )
        self._last_steps = last = np.flatnonzero(ends)
        next_masks = self._masks("next_action_masks")
        if next_masks is not None and not (following and "action_masks" in self._given):
            raise ConfigError("next_action_masks needs action_masks and next_observations.")
        return Steps(
            observations=observations,
            actions=self._actions,
            rewards=self._scalars("rewards"),
            masks=self._masks("action_masks"),
            episode_starts=np.concatenate([[0], last + 1]),
            terminated=terminations[last],
            has_final_observation=np.full(len(last), bool(following)),
            final_observations={
                path: _take(array, last) for path, array in (following or observations).items()
            },
            final_masks=None if next_masks is None else next_masks[last],
        )

    def _numbers(self, what: str, value: Any) -> np.ndarray:
        try:
            array = value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
            if array.dtype == object:
                array = np.array(array.tolist())
            if array.dtype == object:
                array = array.astype(np.float64)  # None becomes NaN, whose row is named later
        except (TypeError, ValueError):
            array = np.array(None)
        if array.dtype.kind not in "biuf" or not array.ndim or 0 in array.shape[1:]:
            raise ConfigError(
                f"{self._name}: {what} must be an array of numbers with a row for each step, all "
                "of one shape. Concatenate the episodes. Give a Dict or Tuple observation as one "
                "dict or tuple of such arrays."
            )
        return array

    def _rows(self, what: str, value: Any) -> np.ndarray:
        return self._with_a_row_each(what, self._numbers(what, value))

    def _with_a_row_each(self, what: str, array: np.ndarray) -> np.ndarray:
        if len(array) != len(self._actions):
            has_finals = what.startswith("observations") and len(array) > len(self._actions)
            raise ConfigError(
                f"{self._name}: {what} has {counted(len(array), 'row')}, but actions has "
                f"{len(self._actions):,}."
                + " Give the observations after each step as next_observations."
                * has_finals
            )
        return array

    def _parts(self, what: str) -> dict[KeyPath, np.ndarray]:
        space = self._space if what.endswith("observations") else None
        value = self._given.get(what, {})
        given = leaves(_by_part(value, space, len(self._actions)))
        if what == "observations" and not given:
            raise ConfigError(f"{self._name} has no observations.")
        return {path: self._rows(what + subscripts(path), leaf) for path, leaf in given.items()}

    def _scalars(self, what: str) -> np.ndarray | None:
        if what not in self._given:
            return None
        array = self._rows(what, self._given[what])
        if array.size != len(array):
            raise ConfigError(
                f"{self._name}: {what} must have one value a step, not the shape {array.shape}."
            )
        return array.reshape(-1)

    def _flags(self, what: str) -> np.ndarray:
        array = self._scalars(what)
        if array is None:
            return np.zeros(len(self._actions), bool)
        return as_flags(Values(array, what, (), self.locate))

    def _masks(self, what: str) -> np.ndarray | None:
        parts = [array.reshape(len(array), -1) for array in self._parts(what).values()]
        return np.concatenate(parts, 1) if len(parts) > 1 else next(iter(parts), None)

    def _changes_of_episode(self, terminations: np.ndarray) -> np.ndarray:
        changes = np.zeros(len(self._actions), bool)
        if "episode_ids" not in self._given:
            return changes
        ids = self._with_a_row_each("episode_ids", np.ravel(self._given["episode_ids"]))
        changes[:-1] = ids[1:] != ids[:-1]
        starts = np.concatenate([[0], np.flatnonzero(changes) + 1])
        if ids.dtype.kind == "f":
            Values(ids, "episode_ids", (), self.locate).require_finite()
        repeats = np.delete(starts, np.unique(ids[starts], return_index=True)[1])
        if len(repeats):
            raise ConfigError(
                f"{self.locate('episode_ids', (), repeats[0], None)} returns to episode "
                f"{ids[repeats[0]]}. Put each episode's steps together, in their order."
            )
        for what, flags in (
            ("terminations", terminations),
            ("truncations", self._flags("truncations")),
        ):
            if len(early := np.flatnonzero(flags[:-1] & ~changes[:-1])):
                raise ConfigError(
                    f"{self.locate(what, (), early[0], None)} ends episode {ids[early[0]]}, but "
                    "the next row has the same id. Mark only an episode's last step."
                )
        return changes


def _by_part(value: Any, space: Any, steps: int) -> Any:
    """A sequence with each step's dict or tuple, as a loop collects it, turned inside out."""
    is_sequence = isinstance(value, list | tuple) and len(value) > 0
    if isinstance(space, spaces.Tuple) and is_sequence:
        is_by_step = isinstance(value, list) or len(value) != len(space)
        if is_by_step and all(isinstance(row, tuple) for row in value):
            value = [list(part) for part in zip_longest(*value)]
        if len(value) != len(space):
            return value
        return tuple(_by_part(part, own, steps) for part, own in zip(value, space, strict=True))
    if is_sequence and len(value) == steps:
        if not all(isinstance(row, Mapping) and row.keys() == value[0].keys() for row in value):
            return list(value)
        value = {key: [row[key] for row in value] for key in value[0]}
    if isinstance(value, Mapping):
        inner = space.spaces if isinstance(space, spaces.Dict) else {}
        return {key: _by_part(part, inner.get(key), steps) for key, part in value.items()}
    return value


def _take(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    builder = ArrayBuilder(array.dtype, may_map=array.ndim > 2)
    for piece in np.array_split(rows, 1 + len(rows) * array[0].nbytes // 2**24):
        builder.append(array[piece])
    return builder.finish()
