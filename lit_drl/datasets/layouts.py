"""A dataset's spaces as the networks see them, and whether its data fits another's."""

from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from lit_drl.datasets.episodes import by_episode
from lit_drl.datasets.mapping import chunks
from lit_drl.datasets.messages import listed, subscripts, warn
from lit_drl.datasets.steps import Steps
from lit_drl.datasets.validation import (
    action_values,
    can_reshape,
    must_hold_its_values,
    observation_values,
)
from lit_drl.envs.checks.reader import LARGEST_CODE
from lit_drl.errors import ConfigError
from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.description import Spaces
from lit_drl.spaces.nesting import nested_space
from lit_drl.spaces.observations import ObservationLayout
from lit_drl.spaces.parts import Part
from lit_drl.spaces.sets import SetPart


def describe(steps: Steps) -> Spaces:
    parts = tuple(
        replace(part, holds_codes=part.is_bytes and _are_codes(steps.observations[part.path]))
        for part in ObservationLayout.of(steps.observation_space, steps.slots).parts
    )
    action = ActionLayout.of(steps.action_space)
    return Spaces(ObservationLayout(parts), action, steps.masks is not None, steps.mask_source)


def _are_codes(array: np.ndarray) -> bool:
    return all(chunk.max() <= LARGEST_CODE for _, chunk in chunks(array)) and bool(array.any())


def observation_space_of(layout: ObservationLayout) -> spaces.Space:
    """A layout does not keep the bounds of a Box."""
    return nested_space({group[0].path_in_env: _space_of_all(group) for group in layout.groups()})


def _space_of_all(group: list[Any]) -> spaces.Space:
    if not isinstance(first := group[0], SetPart):
        return _space_of(first)
    item = nested_space({part.item_path: _space_of(part.item) for part in group[:-1]})
    return spaces.Sequence(item, stack=first.is_stacked)


def _space_of(part: Part) -> spaces.Space:
    if part.sizes:
        return _choices(part.sizes, part.starts, part.shape)
    if not part.box_dtype and part.dtype == "uint8" and not part.is_bytes:
        return spaces.MultiBinary(part.shape)
    low, high = (0, 255) if part.is_bytes or part.dtype == "uint8" else (-np.inf, np.inf)
    return spaces.Box(low, high, part.shape, np.dtype(part.dtype).type)


def action_space_of(layout: ActionLayout) -> spaces.Space:
    if layout.is_nested:
        return nested_space({path: action_space_of(x) for path, x in layout.by_path.items()})
    if layout.kind != "continuous":
        return _choices(layout.sizes, layout.low, layout.shape)
    low, high = np.array([layout.low, layout.high], layout.dtype).reshape(2, *layout.shape)
    return spaces.Box(low, high, layout.shape, np.dtype(layout.dtype).type)


def _choices(sizes: Any, starts: Any, shape: tuple[int, ...]) -> spaces.Space:
    if not shape:
        return spaces.Discrete(sizes[0], start=starts[0])
    return spaces.MultiDiscrete(np.reshape(sizes, shape), start=np.reshape(starts, shape))


def require_fit(steps: Steps, name: str, wanted: Spaces, owner: str) -> None:
    """A space that was inferred gives way wherever the values fit. One that was given does not."""
    own = describe(steps)
    _require_room_for_sets(steps, name, own, wanted)
    wanted = wanted.resized_like(own)
    if reason := _observation_mismatch(steps, own, wanted) or _action_mismatch(steps, own, wanted):
        raise ConfigError(f"{name} has {own}, but {owner} has {wanted}: {reason}.")
    locate = by_episode(name, steps.episode_starts)
    parts = {part.path: _space_of(part) for part in wanted.observation.parts}
    to_check = [
        (values, parts[values.path])
        for values in observation_values(steps, locate)
        if values.path in parts and must_hold_its_values(parts[values.path])
    ]
    actions = wanted.action.by_path
    to_check += [(x, action_space_of(actions[x.path])) for x in action_values(steps, locate)]
    for values, space in to_check:
        if found := values.find_outside(space):
            raise ConfigError(f"{found}, which is not in the space of {owner}, {space}.")
    if own.has_action_mask and not wanted.has_action_mask:
        warn(f"{name} has action masks, but {owner} has none, so they are ignored.")


def _require_room_for_sets(steps: Steps, name: str, own: Spaces, wanted: Spaces) -> None:
    size, locate = wanted.observation.max_set_size, by_episode(name, steps.episode_starts)
    paths = {part.count_path for part in own.observation.set_parts} if size else ()
    counts = [values for values in observation_values(steps, locate) if values.path in paths]
    for values in counts:
        if found := values.find(lambda count: count > size):
            longest = max(int(each.array.max()) for each in counts)
            raise ConfigError(f"{found}, but max_set_size is {size}. Raise that to {longest}.")


def _observation_mismatch(steps: Steps, own: Spaces, wanted: Spaces) -> str | None:
    parts = {part.path: part for part in own.observation.parts}
    if set(parts) != set(needed := [part.path for part in wanted.observation.parts]):
        return f"the observation is {listed(parts)}, and not {listed(needed)}"
    for theirs in wanted.observation.parts:
        ours, what = parts[theirs.path], f"the observation{subscripts(theirs.path)}"
        is_inferred = "observation" in steps.inferred
        if not (
            ours.shape == theirs.shape or (is_inferred and can_reshape(ours.shape, theirs.shape))
        ):
            return f"{what} has the shape {ours.shape}, and not {theirs.shape}"
        if not is_inferred and (ours.sizes, ours.starts) != (theirs.sizes, theirs.starts):
            return f"{what} is {_space_of(ours)}, and not {_space_of(theirs)}"
        if (
            ours.kind == "image"
            and ours.is_bytes
            and not theirs.is_bytes
            and not _are_codes(steps.observations[ours.path])
        ):
            return f"{what} is an image from 0 to 255 in only one of them"
    return None


def _action_mismatch(steps: Steps, own: Spaces, wanted: Spaces) -> str | None:
    ours, theirs = own.action.by_path, wanted.action.by_path
    is_inferred = "action" in steps.inferred
    if set(ours) != set(theirs) or not all(_fits(ours[x], theirs[x], is_inferred) for x in ours):
        return f"the actions are {steps.action_space}, and not {action_space_of(wanted.action)}"
    has_masks = own.has_action_mask and wanted.has_action_mask
    if has_masks and any(ours[path].sizes != theirs[path].sizes for path in ours):
        sizes, needed = list(own.action.sizes), list(wanted.action.sizes)
        return f"the masks are of {sizes} choices, and not {needed}"
    return None


def _fits(ours: ActionLayout, theirs: ActionLayout, is_inferred: bool) -> bool:
    has_same_range = ours.kind == "continuous" or (ours.low, ours.high) == (theirs.low, theirs.high)
    is_alike = ours.kind == theirs.kind and has_same_range
    return can_reshape(ours.shape, theirs.shape) and (is_inferred or is_alike)
