"""All that a network needs to know of an env."""

from dataclasses import asdict, dataclass
from typing import Any

from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.observations import ObservationLayout, Part


@dataclass(frozen=True)
class Spaces:
    observation: ObservationLayout
    action: ActionLayout
    has_action_mask: bool = False

    def to_plain(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Spaces":
        parts = tuple(Part(**part) for part in plain["observation"]["parts"])
        action = ActionLayout(**plain["action"])
        return cls(ObservationLayout(parts), action, plain["has_action_mask"])

    def __str__(self) -> str:
        shapes = ", ".join(f"{part.kind} {list(part.shape)}" for part in self.observation.parts)
        action = self.action
        size = action.shape if action.kind == "continuous" else action.sizes
        masked = "masked " * self.has_action_mask
        return f"observations ({shapes}) and {masked}{action.kind} actions {list(size)}"
