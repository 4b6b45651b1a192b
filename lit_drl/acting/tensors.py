"""Batches of an env's own observations and actions, as tensors that an exporter can trace."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from typing import Any

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor

from lit_drl.errors import ConfigError
from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.description import Spaces
from lit_drl.spaces.observations import ObservationLayout, Part


def to_network(layout: ObservationLayout, observations: Any, device: torch.device) -> Any:
    """One tensor, or for a Dict or a Tuple a list of its parts."""
    pieces = [_piece(part, observations, device) for part in layout.parts]
    return pieces if layout.is_composite else pieces[0]


def to_env(layout: ActionLayout, action: Tensor) -> Tensor:
    """A policy's actions as the env takes them, within its bounds."""
    low, high = torch.tensor([layout.low, layout.high], device=action.device)
    if layout.kind != "continuous":
        return (action + low).reshape(-1, *layout.shape)
    centre, radius = (action.new_tensor(each.tolist()) for each in layout.centre_and_radius)
    action = (centre + radius * action).clamp(low.float(), high.float()).reshape(-1, *layout.shape)
    return action if "float" in layout.dtype else action.round().long()


def without_float64(batch: Any) -> Any:
    """Envs often give it, and Apple's GPUs have none."""
    return apply_to_collection(
        batch, Tensor, lambda x: x.float() if x.dtype == torch.float64 else x
    )


@dataclass(frozen=True)
class Signature:
    """A module's `forward` for an exporter, which wants flat tensors with names."""

    spaces: Spaces
    memory_width: int
    takes_reward: bool

    @property
    def outputs(self) -> list[str]:
        return ["action", "next_memory"] if self.memory_width else ["action"]

    def examples(self) -> dict[str, Tensor]:
        """A batch of two for each part of the observation, and for whatever else it takes."""
        examples = {
            part.name or "observation": _first_values(part).repeat(2, *[1] * len(part.shape))
            for part in self.spaces.observation.parts
        }
        if self._takes_a_mask:
            name = "action_mask" if "action_mask" not in examples else "mask"
            examples[name] = torch.ones(2, sum(self.spaces.action.sizes), dtype=torch.bool)
        for name, shape, is_taken in (
            ("memory", (2, self.memory_width), self.memory_width),
            ("reward", (2,), self.takes_reward),
        ):
            if is_taken:
                examples[f"previous_{name}" if name in examples else name] = torch.zeros(shape)
        return examples

    def arguments(
        self, inputs: list[Tensor], leaf: Callable[[Tensor], Any] = lambda x: x
    ) -> tuple[Any, ...]:
        """Flat inputs, in the order of `examples`, nested as the observation space is."""
        root: dict[Any, Any] = {}
        parts = self.spaces.observation.parts
        for part, values in zip(parts, inputs, strict=False):
            *parents, key = None, *part.path
            reduce(lambda node, step: node.setdefault(step, {}), parents, root)[key] = leaf(values)
        no_mask = [None] if self.memory_width and not self._takes_a_mask else []
        return root[None], *no_mask, *map(leaf, inputs[len(parts) :])

    @property
    def _takes_a_mask(self) -> bool:
        return self.spaces.has_action_mask and not self.spaces.mask_is_observed


def _first_values(part: Part) -> Tensor:
    if part.kind == "categorical":
        return torch.tensor(part.starts).view(part.shape)
    return torch.zeros(part.shape, dtype=getattr(torch, part.dtype))


def _piece(part: Part, observations: Any, device: torch.device) -> Tensor:
    try:
        values = torch.as_tensor(reduce(getitem, part.path, observations))
    except (KeyError, IndexError, TypeError, ValueError, RuntimeError):
        raise ConfigError(f"{part.label} must be there as a batch, in one tensor.") from None
    if not values.ndim or tuple(values.shape[1:]) != part.shape:
        raise ConfigError(
            f"{part.label} has shape {list(values.shape)}, but a batch has shape "
            f"[{', '.join(map(str, ('batch', *part.shape)))}]. For one observation, use act()."
        )
    values = values.to(getattr(torch, part.dtype)).to(device)
    return values - _first_values(part).to(device) if part.kind == "categorical" else values
