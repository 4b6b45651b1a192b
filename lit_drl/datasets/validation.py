"""Checks every value of a dataset against its spaces, and names the first that does not fit."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gymnasium import spaces

from lit_drl.datasets.inference import infer_action_space, infer_observation_space
from lit_drl.datasets.mapping import chunks
from lit_drl.datasets.messages import KeyPath, Locate, counted, listed, subscripts, warn
from lit_drl.datasets.sets import with_valid_padding
from lit_drl.datasets.steps import Steps
from lit_drl.errors import ConfigError
from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.description import MASK_KEY
from lit_drl.spaces.nesting import leaves, nested_space
from lit_drl.spaces.observations import ObservationLayout

ROUNDING = 1e-5  # of a bound: a log may keep only six digits
LARGEST_FLOAT32 = np.finfo(np.float32).max


@dataclass(frozen=True)
class Values:
    """One array of a dataset, which can say where in the user's data each value came from."""

    array: np.ndarray
    field: str
    path: KeyPath
    locate: Locate

    def find(self, is_wrong: Callable[[np.ndarray], np.ndarray]) -> str | None:
        """The place and the value of the first that is wrong."""
        for start, chunk in chunks(self.array):
            if (wrong := is_wrong(chunk)).any():
                row, entry = map(int, np.argwhere(wrong)[0])
                where = self.locate(self.field, self.path, start + row, entry)
                return f"{where} is {float(chunk[row, entry]):.7g}"
        return None

    def require_finite(self) -> None:
        if self.array.dtype.kind == "f" and (
            found := self.find(lambda x: ~(np.abs(x) <= LARGEST_FLOAT32))
        ):
            raise ConfigError(f"{found}. Give a finite number that float32 can hold.")

    def find_outside(self, space: Any) -> str | None:
        low, high = _bounds(space)
        if isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating):
            sizes = np.abs([low, high])
            slack = ROUNDING * np.where(sizes < 1e30, sizes, 0).max(0)
            low, high = low - slack, high + slack
            if np.isinf([low, high]).all():
                return None
            return self.find(lambda x: (x < low) | (x > high))
        if self.array.dtype == np.uint8 and (low <= 0).all() and (high >= 255).all():
            return None
        is_real = self.array.dtype.kind == "f"
        return self.find(lambda x: (x < low) | (x > high) | (is_real and x != x.round()))


def validated(
    steps: Steps, name: str, locate: Locate, clip_actions: bool = False, is_typed: bool = True
) -> Steps:
    """The same steps with both spaces, and with arrays of those spaces' shapes."""
    if not len(steps):
        raise ConfigError(f"{name} has no steps.")
    steps = replace(
        steps,
        observations=with_valid_padding(steps.observations, steps.observation_space),
        final_observations=with_valid_padding(steps.final_observations, steps.observation_space),
    )
    for values in (*observation_values(steps, locate), *action_values(steps, locate)):
        values.require_finite()
    if steps.rewards is not None:
        Values(steps.rewards, "rewards", (), locate).require_finite()
        steps = replace(steps, rewards=steps.rewards.astype(np.float32, copy=False))
    steps = _with_observation_space(steps, name, locate)
    if steps.action_space is None:
        space = _inferred_action_space(steps, name, is_typed)
        steps = replace(steps, action_space=space, inferred=steps.inferred | {"action"})
    steps = _with_checked_actions(steps, name, locate, clip_actions)
    return _with_masks(steps, name, locate)


def observation_values(steps: Steps, locate: Locate) -> list[Values]:
    return [
        Values(array, field, path, locate)
        for field in ("observations", "final_observations")
        for path, array in getattr(steps, field).items()
    ]


def action_values(steps: Steps, locate: Locate) -> list[Values]:
    return [Values(array, "actions", path, locate) for path, array in steps.action_parts.items()]


def joined_masks(parts: dict[KeyPath, np.ndarray], layout: ActionLayout, name: str) -> np.ndarray:
    """[steps, choices], from the arrays of a mask that may be nested."""
    given = {path: np.reshape(array, (len(array), -1)) for path, array in parts.items()}
    steps = len(next(iter(given.values())))
    try:
        pieces = layout.order_masks(given, lambda size: np.ones((steps, size), bool))
    except ConfigError as error:
        raise ConfigError(f"{name}: {error}") from None
    return np.concatenate(pieces, 1)


def must_hold_its_values(space: Any) -> bool:
    """A Box of reals takes any value as it is. Bytes and categories cannot."""
    return not isinstance(space, spaces.Box) or space.dtype in (np.uint8, np.bool_)


def can_reshape(given: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    """Only a flat row, or one with axes of size 1, has no order of axes to get wrong."""
    axes = [size for size in given if size != 1]
    is_same = axes == [size for size in wanted if size != 1]
    return is_same or (len(axes) == 1 and axes[0] == math.prod(wanted))


def _bounds(space: Any) -> tuple[np.ndarray, np.ndarray]:
    layout = ActionLayout.of(space)  # which knows the bounds of every simple space
    return np.array(layout.low, np.float64), np.array(layout.high, np.float64)


def _shaped(array: np.ndarray, space: Any, what: str) -> np.ndarray:
    if not can_reshape(array.shape[1:], space.shape):
        raise ConfigError(
            f"{what} has the shape {array.shape[1:]} a step, but its space {space} has "
            f"{space.shape}."
        )
    return array.reshape(len(array), *space.shape)


def _with_observation_space(steps: Steps, name: str, locate: Locate) -> Steps:
    if steps.observation_space is None:
        found = {
            path: infer_observation_space(name, path, _with_finals(steps, path))
            for path in sorted(steps.observations, key=_as_gymnasium_sorts)
        }
        inferred = steps.inferred | {"observation"}
        steps = replace(steps, observation_space=nested_space(found), inferred=inferred)
    ObservationLayout.of(steps.observation_space, steps.slots)  # refuses what no algorithm takes
    declared = leaves(steps.padded_space)
    _require_the_same_keys(f"{name}: The observations", steps.observations, declared)
    shaped: dict[str, Any] = {"observations": {}, "final_observations": {}}
    outside = None
    for values in observation_values(steps, locate):
        space = declared[values.path]
        what = f"{name}: The observation{subscripts(values.path)}"
        shaped[values.field][values.path] = _shaped(values.array, space, what)
        if found_outside := values.find_outside(space):
            outside = outside or f"{found_outside}, which is not in the space {space}."
            if must_hold_its_values(space):
                raise ConfigError(f"{found_outside}, which is not in the space {space}.")
    if outside:
        warn(f"{outside} It is used as it is.")
    return replace(steps, **shaped)


def _require_the_same_keys(what: str, given: Iterable[KeyPath], wanted: Iterable[KeyPath]) -> None:
    if set(given) != set(wanted):
        raise ConfigError(f"{what} have {listed(given)}, but their space has {listed(wanted)}.")


def _as_gymnasium_sorts(path: KeyPath) -> list[tuple[bool, Any]]:
    return [(isinstance(key, str), key) for key in path]


def _with_finals(steps: Steps, path: KeyPath) -> np.ndarray:
    """A terminal state may be a category that no step starts from."""
    values = steps.observations[path]
    is_category = values.ndim == 1 and values.dtype.kind != "f"
    return np.concatenate([values, steps.final_observations[path]]) if is_category else values


def _inferred_action_space(steps: Steps, name: str, is_typed: bool) -> spaces.Space:
    parts = steps.action_parts
    if () in parts:
        return infer_action_space(name, parts[()], _width_of_masks(steps), is_typed)
    return nested_space(
        {
            path: infer_action_space(
                f"{name}, actions{subscripts(path)}", parts[path], None, is_typed
            )
            for path in sorted(parts, key=_as_gymnasium_sorts)
        }
    )


def _width_of_masks(steps: Steps) -> int | None:
    if steps.masks is not None:
        return steps.masks.shape[1]
    observed = steps.observations.get((MASK_KEY,))
    is_real = steps.action_parts[()].dtype.kind == "f"
    return None if observed is None or is_real else observed[0].size


def _with_checked_actions(steps: Steps, name: str, locate: Locate, clip: bool) -> Steps:
    ActionLayout.of(steps.action_space)  # refuses a space that no algorithm takes
    declared, parts = leaves(steps.action_space), {}
    _require_the_same_keys(f"{name}: The actions", steps.action_parts, declared)
    for path, space in declared.items():
        is_box = isinstance(space, spaces.Box)
        array = _shaped(steps.action_parts[path], space, f"{name}: The action{subscripts(path)}")
        parts[path] = array.clip(space.low, space.high) if clip and is_box else array
        if found := Values(parts[path], "actions", path, locate).find_outside(space):
            hint = " If the system clipped such actions, give clip_actions=True."
            raise ConfigError(
                f"{found}, which is not in the action space {space}.{hint * (is_box and not clip)}"
            )
    return replace(steps, action_parts=parts)


def _with_masks(steps: Steps, name: str, locate: Locate) -> Steps:
    layout = ActionLayout.of(steps.action_space)
    if steps.masks is None and layout.kind != "continuous":
        steps = _with_observed_masks(steps, layout, name)
    if steps.masks is None:
        return steps
    if layout.kind == "continuous":
        raise ConfigError(f"{name}: Action masks need discrete actions, not {steps.action_space}.")
    if steps.masks.shape[1] != sum(layout.sizes):
        raise ConfigError(
            f"{name}: An action mask has {counted(steps.masks.shape[1], 'flag')}, but "
            f"{steps.action_space} has {sum(layout.sizes)} choices. Give one flag for each."
        )
    masks, offsets = as_flags(Values(steps.masks, "masks", (), locate)), _offsets(layout)
    final = np.ones((len(steps.terminated), masks.shape[1]), bool)
    if steps.final_masks is not None:
        given = as_flags(Values(steps.final_masks, "final_masks", (), locate))
        has_a_choice = np.logical_or.reduceat(given, offsets, axis=1).all(1)
        is_known = has_a_choice & steps.has_final_observation
        final[is_known] = given[is_known]
    masks = _allowing_the_actions(masks, layout.pack(steps.action_parts), layout, locate)
    return replace(steps, masks=masks, final_masks=final)


def as_flags(values: Values) -> np.ndarray:
    if values.array.dtype != bool and (found := values.find(lambda x: (x != 0) & (x != 1))):
        raise ConfigError(f"{found}. Give 1 or True, and 0 or False.")
    return values.array.astype(bool, copy=False)


def _offsets(layout: ActionLayout) -> np.ndarray:
    return np.cumsum((0, *layout.sizes[:-1]))


def _with_observed_masks(steps: Steps, layout: ActionLayout, name: str) -> Steps:
    paths = [path for path in leaves(steps.padded_space) if path[:1] == (MASK_KEY,)]
    if not paths:
        return steps
    try:
        masks, final = (
            joined_masks({path[1:]: arrays[path] != 0 for path in paths}, layout, name)
            for arrays in (steps.observations, steps.final_observations)
        )
    except ConfigError:  # then it is just a feature of that name
        return steps
    if masks.shape[1] != sum(layout.sizes):
        return steps
    return replace(steps, masks=masks, final_masks=final, mask_source="observation")


def _allowing_the_actions(
    masks: np.ndarray, actions: np.ndarray, layout: ActionLayout, locate: Locate
) -> np.ndarray:
    """A policy may ignore its masks, and an action that was taken must have a probability."""
    shift, rows, flags = _offsets(layout) - np.array(layout.low[: layout.discrete_dims]), [], []
    for start, chunk in chunks(actions):
        taken = layout.split(chunk)[0].astype(np.int64) + shift
        is_forbidden = ~np.take_along_axis(masks[start : start + len(chunk)], taken, 1)
        rows.append(start + is_forbidden.nonzero()[0])
        flags.append(taken[is_forbidden])
    row, flag = np.concatenate(rows), np.concatenate(flags)
    if not len(row):
        return masks
    warn(
        f"{locate('masks', (), int(row[0]), int(flag[0]))} forbids the action that was taken. That "
        f"happens in {len(np.unique(row)):,} of {len(masks):,} steps, where the action now counts "
        "as allowed. A mask holds 1 for what is allowed, and belongs to the observation before "
        "the action."
    )
    masks = masks.copy()
    masks[row, flag] = True
    return masks
