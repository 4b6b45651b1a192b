"""All that a network needs to know of an env."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.observations import ObservationLayout
from lit_drl.spaces.parts import Part
from lit_drl.spaces.paths import KeyPath
from lit_drl.spaces.roster import AGENT_ID, CENTRAL_STATE, Roster

MASK_KEY = "action_mask"
MaskSource = Literal["info", "method", "observation"]


@dataclass(frozen=True)
class Spaces:
    observation: ObservationLayout
    action: ActionLayout
    has_action_mask: bool = False
    mask_source: MaskSource = field(default="info", compare=False)
    roster: Roster | None = field(default=None, compare=False)  # of a PettingZoo env
    # The indices of the observation's parts that each network reads. None means all.
    actor_parts: tuple[int, ...] | None = field(default=None, compare=False)
    critic_parts: tuple[int, ...] | None = field(default=None, compare=False)
    is_batched: bool = field(default=False, compare=False)  # they are of a simulator in torch

    def suits(self, env: "Spaces") -> bool:
        """Whether a network that was built for these spaces also works with the spaces `env`."""
        # Older checkpoints read masks only from info. Their networks keep ignoring other masks.
        overlooks_mask = not self.has_action_mask and env.mask_source != "info"
        return self == (replace(env, has_action_mask=False) if overlooks_mask else env)

    @property
    def mask_is_observed(self) -> bool:
        """The mask is a part of the observation, so it need not be passed separately."""
        is_declared = any(part.path[:1] == (MASK_KEY,) for part in self.observation.parts)
        return self.has_action_mask and self.mask_source == "observation" and is_declared

    def observed_mask(self, encoded: Tensor | list[Tensor]) -> Tensor:
        """The action masks inside a batch of encoded observations."""
        pieces = zip(self.observation.parts, self.observation.split(encoded), strict=True)
        return self.flat_mask({part.path[1:]: x for part, x in pieces if part.path[0] == MASK_KEY})

    def flat_mask(self, batches: Mapping[KeyPath, Tensor]) -> Tensor:
        """[batch, choices], from a batch of each array of a mask."""
        given = {path: batch.flatten(1) != 0 for path, batch in batches.items()}
        first = next(iter(given.values()))
        pieces = self.action.order_masks(given, lambda n: first.new_ones(first.shape[0], n))
        return torch.cat(pieces, 1)

    def with_max_set_size(self, size: int | None) -> "Spaces":
        """No weight depends on it, so a trained network can take another."""
        layout = self.observation.with_max_set_size(size)
        return self if layout is self.observation else replace(self, observation=layout)

    def resized_like(self, other: "Spaces") -> "Spaces":
        size = other.observation.max_set_size
        return self if size is None else self.with_max_set_size(size)

    @property
    def has_asymmetric_critic(self) -> bool:
        return self.actor_parts != self.critic_parts

    @cached_property
    def own_layout(self) -> ObservationLayout:
        """The observation as the env gives it, without an agent's id or a central state."""
        if (roster := self.roster) is None:
            return self.observation
        added = [AGENT_ID] * roster.has_ids + [CENTRAL_STATE] * roster.has_state
        parts = (x for x in self.observation.parts if not (x.path and x.path[0] in added))
        layout = ObservationLayout(tuple(parts))
        return layout.unnested() if roster.is_nested else layout

    @cached_property
    def of_actor(self) -> "Spaces":
        """With only the parts of the observation that acting needs."""
        if self.actor_parts is None:
            return self
        layout, roster = self.observation.only(self.actor_parts), self.roster
        if roster is not None and roster.is_nested and not roster.has_ids:
            layout = layout.unnested()
        return Spaces(layout, self.action, self.has_action_mask, self.mask_source)

    def with_id(self, observation: Any, agent: Any) -> Any:
        """The observation with its agent's identity, if the networks read that."""
        return observation if self.roster is None else self.roster.with_id(observation, agent)

    def with_blank_parts(self, of_actor: list[Any], blank: Callable[[Part], Any]) -> list[Any]:
        """A batch of every part, from those of the actor. The others do not affect an action."""
        given = dict(zip(self.actor_parts or range(len(of_actor)), of_actor, strict=True))
        parts = enumerate(self.observation.parts)
        return [given[index] if index in given else blank(part) for index, part in parts]

    def join_actor_parts(self, arrays: list[np.ndarray]) -> np.ndarray:
        """Encoded observations, from a batch of each part that the actor reads."""
        count = len(arrays[0])
        return self.observation.join(
            self.with_blank_parts(arrays, lambda part: np.zeros((count, *part.shape), part.dtype))
        )

    def to_plain(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Spaces":
        return cls(
            ObservationLayout.from_plain(plain["observation"]),
            ActionLayout.from_plain(plain["action"]),
            plain["has_action_mask"],
            plain["mask_source"],
            Roster(**plain["roster"]) if "roster" in plain else None,
            plain.get("actor_parts"),
            plain.get("critic_parts"),
            plain.get("is_batched", False),
        )

    def __str__(self) -> str:
        shapes = ", ".join(f"{part.kind} {list(part.shape)}" for part in self.observation.parts)
        action, masked = self.action, "masked " * self.has_action_mask
        size = list(action.shape if action.kind == "continuous" else action.sizes)
        detail = action if action.is_nested else size
        return f"observations ({shapes}) and {masked}{action.kind} actions {detail}"
