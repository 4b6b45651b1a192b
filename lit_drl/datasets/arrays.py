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
from lit_drl.datasets.sets import with_padded_sets, with_valid_padding
from lit_drl.datasets.steps import Steps
from lit_drl.datasets.validation import Values, as_flags, joined_masks
from lit_drl.errors import ConfigError
from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.nesting import leaves

_ARGUMENTS = {
    "masks": "action_masks",
    "final_masks": "next_action_masks",
    "final_observations": "next_observations",
}


class FlatArrays:
    """The arguments of `from_arrays`. Arrays are used where they lie, and not copied."""

    def __init__(self, name: str, observation_space: Any, action_space: Any, **given: Any) -> None:
        self._name, self._space, self._action_space = name, observation_space, action_space
        self._given = {key: value for key, value in given.items() if value is not None}
        parts = _action_parts(given["actions"], action_space)
        path, first = next(iter(parts.items()), ((), None))
        self._size = len(self._numbers("actions" + subscripts(path), first))
        self._actions = self._arrays("actions", parts)
        self._last_steps = np.empty(0, np.int64)
        if not self._size:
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
        observations, following = self._observations()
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
            action_parts=self._actions,
            rewards=self._scalars("rewards"),
            masks=self._masks("action_masks"),
            episode_starts=np.concatenate([[0], last + 1]),
            terminated=terminations[last],
            has_final_observation=np.full(len(last), bool(following)),
            final_observations={
                path: _take(array, last) for path, array in (following or observations).items()
            },
            final_masks=None if next_masks is None else next_masks[last],
            observation_space=self._space,
            action_space=self._action_space,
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
                "dict or tuple of such arrays. A Sequence, and a Tuple action, need their space."
            )
        return array

    def _rows(self, what: str, value: Any) -> np.ndarray:
        return self._with_a_row_each(what, self._numbers(what, value))

    def _with_a_row_each(self, what: str, array: np.ndarray) -> np.ndarray:
        if len(array) != self._size:
            has_finals = what.startswith("observations") and len(array) > self._size
            raise ConfigError(
                f"{self._name}: {what} has {counted(len(array), 'row')}, but actions has "
                f"{self._size:,}."
                + " Give the observations after each step as next_observations."
                * has_finals
            )
        return array

    def _arrays(self, what: str, given: dict[KeyPath, Any]) -> dict[KeyPath, np.ndarray]:
        return {path: self._rows(what + subscripts(path), leaf) for path, leaf in given.items()}

    def _leaves(self, what: str, space: Any) -> dict[KeyPath, Any]:
        return leaves(_by_part(self._given.get(what, {}), space, self._size))

    def _observations(self) -> list[dict[KeyPath, np.ndarray]]:
        """And the next ones, which are empty if none were given."""
        given = {x: self._leaves(x, self._space) for x in ("observations", "next_observations")}
        if not given["observations"]:
            raise ConfigError(f"{self._name} has no observations.")
        padded = with_padded_sets(given, self._space, self._name)
        return [with_valid_padding(self._arrays(*each), self._space) for each in padded.items()]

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
            return np.zeros(self._size, bool)
        return as_flags(Values(array, what, (), self.locate))

    def _masks(self, what: str) -> np.ndarray | None:
        is_nested = () not in self._actions
        given = self._leaves(what, self._action_space if is_nested else None)
        arrays = self._arrays(what, {at: x for at, x in given.items() if not _is_none(x)})
        parts = [array.reshape(len(array), -1) for array in arrays.values()]
        if is_nested and parts:
            if self._action_space is None:
                raise ConfigError(f"{self._name}: {what} of a nested action need its action_space.")
            return joined_masks(arrays, ActionLayout.of(self._action_space), self._name)
        return np.concatenate(parts, 1) if len(parts) > 1 else next(iter(parts), None)

    def _changes_of_episode(self, terminations: np.ndarray) -> np.ndarray:
        changes = np.zeros(self._size, bool)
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


def _action_parts(actions: Any, space: Any) -> dict[KeyPath, Any]:
    """Without a space to say otherwise, a tuple is an array."""
    is_sequence = isinstance(actions, list | tuple) and len(actions) > 0
    first = actions[0] if is_sequence else actions
    if not (isinstance(space, spaces.Dict | spaces.Tuple) or isinstance(first, Mapping)):
        return {(): actions}
    return leaves(_by_part(actions, space, len(actions) if is_sequence else -1))


def _is_none(mask: Any) -> bool:
    return mask is None or (isinstance(mask, list) and all(row is None for row in mask))


def _by_part(value: Any, space: Any, steps: int) -> Any:
    """A sequence with each step's dict or tuple, as a loop collects it, turned inside out."""
    is_sequence = isinstance(value, list | tuple) and len(value) > 0
    if isinstance(space, spaces.Sequence) and is_sequence:
        return list(value)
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
