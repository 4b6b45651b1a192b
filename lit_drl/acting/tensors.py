"""Batches of an env's own observations and actions, as tensors that an exporter can trace."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import getitem
from typing import Any, Literal

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor

from lit_drl.errors import ConfigError
from lit_drl.spaces.action_tensors import ActionDecoder
from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.description import Spaces
from lit_drl.spaces.nesting import leaves
from lit_drl.spaces.observations import ObservationLayout
from lit_drl.spaces.parts import Part
from lit_drl.spaces.paths import dotted
from lit_drl.spaces.sets import SetPart


def to_network(layout: ObservationLayout, observations: Any, device: torch.device) -> Any:
    """A batch as the network takes it: one tensor, or a list of a Dict's or Tuple's parts."""
    pieces = [_batch_of(part, observations, device) for part in layout.parts]
    return pieces if layout.is_composite else pieces[0]


def with_blank_parts(spaces: Spaces, of_actor: Tensor | list[Tensor]) -> list[Tensor]:
    """The actor's parts, with zeros for those that only the critic reads."""
    pieces = of_actor if isinstance(of_actor, list) else [of_actor]

    def blank(part: Part) -> Tensor:
        shape, dtype = (pieces[0].shape[0], *part.shape), getattr(torch, part.dtype)
        return pieces[0].new_zeros(shape, dtype=dtype)

    return spaces.with_blank_parts(pieces, blank)


def to_mask(spaces: Spaces, masks: Any, device: torch.device) -> Tensor | None:
    """[batch, choices], from that or from a batch for each part of the action."""
    if not (spaces.action.is_nested and isinstance(masks, Mapping | tuple)):
        return torch.as_tensor(masks).to(device, torch.bool)
    given = {at: torch.as_tensor(x).to(device) for at, x in leaves(masks).items() if x is not None}
    return spaces.flat_mask(given) if given else None


def to_env(layout: ActionLayout, action: Tensor) -> Any:
    """A policy's actions as the env takes them: within its bounds, and nested as its space is."""
    return ActionDecoder(layout, action.device)(action)


def without_float64(batch: Any) -> Any:
    """Cast float64 tensors to float32. Envs often give float64, which Apple's GPUs lack."""
    return apply_to_collection(
        batch, Tensor, lambda x: x.float() if x.dtype == torch.float64 else x
    )


@dataclass(frozen=True)
class Input:
    """One input of an exported policy. `shape` is without the batch dimension."""

    name: str
    role: Literal["observation", "action_mask", "memory", "reward"]
    shape: tuple[int, ...]
    dtype: str
    part: Part | None = None

    def random(self, batch_size: int, rng: np.random.Generator) -> np.ndarray:
        """Valid values, to trace and to check an export with."""
        shape, part = (batch_size, *self.shape), self.part
        if self.role == "action_mask":
            return rng.random(shape) < 0.8
        if "float" in self.dtype:
            return rng.normal(size=shape).astype(self.dtype)
        if part is not None and part.sizes:
            indices = rng.integers(np.reshape(part.sizes, self.shape), size=shape)
            return indices + np.reshape(part.starts, self.shape)
        return rng.integers(256 if part and part.is_bytes else 2, size=shape).astype(self.dtype)


@dataclass(frozen=True)
class Signature:
    """A module's `forward` for an exporter, which needs a flat list of named tensors."""

    spaces: Spaces
    memory_width: int
    takes_reward: bool

    @classmethod
    def of(cls, module: Any) -> "Signature":
        return cls(module.spaces.of_actor, module.memory_width, module.takes_reward)

    @cached_property
    def inputs(self) -> list[Input]:
        """Each part of the observation, then any action mask, memory and previous reward."""
        inputs: list[Input] = []

        def add(names: list[str], *description: Any) -> None:
            inputs.append(Input(unused_name(names, {each.name for each in inputs}), *description))

        for part in self.spaces.observation.parts:
            add([part.name or "observation"], "observation", part.shape, part.dtype, part)
        if self._takes_a_mask:
            add(["action_mask", "mask"], "action_mask", (sum(self.spaces.action.sizes),), "bool")
        if self.memory_width:
            add(["memory", "previous_memory"], "memory", (self.memory_width,), "float32")
        if self.takes_reward:
            add(["reward", "previous_reward"], "reward", (), "float32")
        return inputs

    @property
    def outputs(self) -> list[str]:
        """Each part of the action, then any memory."""
        taken = {each.name for each in self.inputs}
        actions = [dotted(("action", *path)) for path in self.spaces.action.by_path]
        names = [[name, f"next_{name}"] for name in actions]
        names += [["next_memory"]] if self.memory_width else []
        return [unused_name(choices, taken) for choices in names]

    def flattened(self, result: Any) -> Any:
        """What `forward` gave, with a nested action as a tensor for each part."""
        return tuple(leaves(result).values()) if self.spaces.action.is_nested else result

    def examples(self, batch_size: int = 2) -> dict[str, Tensor]:
        """A random batch of each input. It is the same at every call."""
        rng = np.random.default_rng(batch_size)
        return {each.name: torch.from_numpy(each.random(batch_size, rng)) for each in self.inputs}

    def arguments(self, inputs: Sequence[Tensor]) -> tuple[Any, ...]:
        """Flat inputs as the arguments of `forward`, nested as the observation space is."""
        root: dict[Any, Any] = {}
        parts = self.spaces.observation.parts
        for part, values in zip(parts, inputs, strict=False):
            *parents, key = None, *part.path
            reduce(lambda node, step: node.setdefault(step, {}), parents, root)[key] = values
        no_mask = [None] if self.memory_width and not self._takes_a_mask else []
        return root[None], *no_mask, *inputs[len(parts) :]

    @property
    def _takes_a_mask(self) -> bool:
        return self.spaces.has_action_mask and not self.spaces.mask_is_observed


def unused_name(choices: Sequence[str], taken: Container[str]) -> str:
    """The first choice that is not taken, or else the last one with underscores added."""
    name = next((choice for choice in choices if choice not in taken), choices[-1])
    while name in taken:
        name += "_"
    return name


def is_traced() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def _check_counts(part: SetPart, counts: Tensor) -> None:
    if (counts > part.max_size).any():
        raise part.too_large(int(counts.max()))
    if (counts < 0).any():
        raise ConfigError(f"{part.label} is {int(counts.min())}, but it must be 0 or more.")


def _batch_of(part: Part, observations: Any, device: torch.device) -> Tensor:
    try:
        values = torch.as_tensor(reduce(getitem, part.path, observations))
    except (KeyError, IndexError, TypeError, ValueError, RuntimeError):
        hint = " Give a Sequence as a dict of its padded items and their count."
        message = f"{part.label} must be there as a batch, in one tensor."
        raise ConfigError(message + hint * isinstance(part, SetPart)) from None
    if not values.ndim or tuple(values.shape[1:]) != part.shape:
        raise ConfigError(
            f"{part.label} has shape {list(values.shape)}, but a batch has shape "
            f"[{', '.join(map(str, ('batch', *part.shape)))}]. For one observation, use act()."
        )
    values = values.to(getattr(torch, part.dtype)).to(device)
    if isinstance(part, SetPart) and part.kind == "count" and not is_traced():
        _check_counts(part, values)
    if part.kind == "categorical":
        return values - torch.tensor(part.starts).view(part.shape).to(device)
    return values
