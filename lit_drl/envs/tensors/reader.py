"""Checks and encodes what a batched simulator gives, without waiting for its device."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from lit_drl.errors import TrainingError
from lit_drl.spaces.description import Spaces
from lit_drl.spaces.nesting import leaves
from lit_drl.spaces.parts import Part, brief


def one_for_each(
    name: str, value: Any, count: int, device: torch.device, dtype: torch.dtype
) -> Tensor:
    """A new tensor of shape [count]."""
    tensor = _as_tensor(value)
    if tensor is None or tensor.numel() != count:
        raise TrainingError(
            f"{name} is {_described(value)}. Make it one number for each of the {count} envs."
        )
    return tensor.to(dtype=dtype, copy=True).to(device).reshape(count)


class LaterChecks:
    """Facts about values on a device, which the host reads together, once for a whole rollout."""

    def __init__(self) -> None:
        self._sums: defaultdict[str, list[Tensor]] = defaultdict(list)
        self._flags: defaultdict[str, list[Tensor]] = defaultdict(list)

    def note_if_not_finite(self, message: str, values: Tensor) -> None:
        self._sums[message].append(values.sum())

    def note_if_any(self, message: str, flags: Tensor) -> None:
        self._flags[message].append(flags.any())

    def take(self) -> list[str]:
        """The messages of what has happened since the last call."""
        found = {key: ~torch.stack(sums).isfinite().all() for key, sums in self._sums.items()}
        found |= {key: torch.stack(flags).any() for key, flags in self._flags.items()}
        self._sums.clear()
        self._flags.clear()
        happened = torch.stack(list(found.values())).tolist() if found else []
        return [message for message, is_so in zip(found, happened, strict=True) if is_so]


class TensorReader:
    """Every tensor that it gives is new, since simulators rewrite their buffers."""

    def __init__(self, spaces: Spaces, num_envs: int, device: torch.device) -> None:
        if spaces.observation.set_parts:
            raise TrainingError(
                "A batched simulator cannot have a Sequence in its observation. Pad it to a Box, "
                "and pass an encoder that pools it."
            )
        self._spaces, self._layout, self._choices = spaces, spaces.observation, spaces.action
        self._num_envs, self._device = num_envs, device
        self.faults = LaterChecks()
        self._ranges = {
            part.path: torch.tensor([part.starts, part.sizes]).view(2, *part.shape).to(device)
            for part in self._layout.parts
            if part.kind == "categorical"
        }

    def parts(self, observation: Any) -> list[Tensor]:
        return [self._part(part, part.pick(observation)) for part in self._layout.parts]

    def final_parts(self, observation: Any, before: list[Tensor]) -> list[Tensor]:
        """rsl_rl's final observation may leave out the groups that no network reads."""
        parts, read = self._layout.parts, (self._spaces.actor_parts, self._spaces.critic_parts)
        return [
            self._part(part, part.pick(observation))
            if any(each is None or index in each for each in read) or part.path[0] in observation
            else before[index]
            for index, part in enumerate(parts)
        ]

    def encode(self, parts: list[Tensor]) -> Tensor:
        """As `ObservationLayout.encode` does."""
        pairs = zip(self._layout.parts, parts, strict=True)
        pieces = [self._checked(part, values) for part, values in pairs]
        if not self._layout.is_composite:
            return pieces[0]
        rows = [x.reshape(-1).view(torch.uint8).view(self._num_envs, -1) for x in pieces]
        return rows[0] if len(rows) == 1 else torch.cat(rows, 1)

    def reward(self, value: Any) -> Tensor:
        reward = one_for_each("The reward", value, self._num_envs, self._device, torch.float32)
        self.faults.note_if_not_finite("The reward is NaN or infinite.", reward)
        return reward

    def mask(self, value: Any) -> Tensor:
        """A step without a mask allows every action."""
        shape = self._num_envs, sum(self._choices.sizes)
        if value is None:
            return torch.ones(shape, dtype=torch.bool, device=self._device)
        if isinstance(value, Mapping | tuple):
            given = ((path, x) for path, x in leaves(value).items() if x is not None)
            value = self._spaces.flat_mask({path: torch.as_tensor(x) for path, x in given})
        mask = _as_tensor(value)
        if mask is None or mask.numel() != math.prod(shape):
            raise TrainingError(
                f"The action_mask is {_described(value)}, but must have the shape {list(shape)}."
            )
        return (mask != 0).to(self._device).reshape(shape)

    def require_a_choice(self, mask: Tensor) -> None:
        for choices in mask.split(list(self._choices.sizes), 1):
            message = "The action_mask allows no action, yet the episode goes on."
            self.faults.note_if_any(message, ~choices.any(1))

    def _part(self, part: Part, value: Any) -> Tensor:
        given, shape = _as_tensor(value), (self._num_envs, *part.shape)
        is_one_number = given is not None and given.numel() == math.prod(shape) == self._num_envs
        if given is None or not (given.shape == shape or is_one_number):
            raise TrainingError(
                f"{part.label} is {_described(value)}, but must have the shape {list(shape)}."
            )
        dtype = getattr(torch, part.dtype)
        values = given.to(dtype=dtype, copy=True, memory_format=torch.contiguous_format)
        if given.dtype != dtype and not dtype.is_floating_point:
            message = f"{part.label} has a value that {part.dtype} cannot hold."
            self.faults.note_if_any(message, (values != given).to(self._device))
        return values.to(self._device).view(shape)

    def _checked(self, part: Part, values: Tensor) -> Tensor:
        if part.kind == "categorical":
            starts, sizes = self._ranges[part.path]
            indices = values - starts
            is_outside = (indices < 0) | (indices >= sizes)
            self.faults.note_if_any(f"{part.label} lies outside its space.", is_outside)
            return indices.masked_fill(is_outside, 0)  # or a GPU would stop before we could say so
        if values.is_floating_point():
            self.faults.note_if_not_finite(f"{part.label} is NaN or infinite.", values)
        return values


def _as_tensor(value: Any) -> Tensor | None:
    try:
        return torch.as_tensor(value)
    except (TypeError, ValueError, RuntimeError):
        return None


def _described(value: Any) -> str:
    return f"a tensor of shape {list(value.shape)}" if isinstance(value, Tensor) else brief(value)
