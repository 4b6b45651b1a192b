"""All that a network needs to know of an env."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

import torch
from torch import Tensor

from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.observations import ObservationLayout, Part

MASK_KEY = "action_mask"
MaskSource = Literal["info", "method", "observation"]


@dataclass(frozen=True)
class Spaces:
    observation: ObservationLayout
    action: ActionLayout
    has_action_mask: bool = False
    mask_source: MaskSource = field(default="info", compare=False)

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
        return torch.cat([x.flatten(1) != 0 for part, x in pieces if part.path[0] == MASK_KEY], 1)

    def to_plain(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Spaces":
        parts = tuple(Part(**part) for part in plain["observation"]["parts"])
        action = ActionLayout(**plain["action"])
        return cls(
            ObservationLayout(parts),
            action,
            plain["has_action_mask"],
            plain["mask_source"],
        )

    def __str__(self) -> str:
        shapes = ", ".join(f"{part.kind} {list(part.shape)}" for part in self.observation.parts)
        action = self.action
        size = action.shape if action.kind == "continuous" else action.sizes
        masked = "masked " * self.has_action_mask
        return f"observations ({shapes}) and {masked}{action.kind} actions {list(size)}"
