"""From a policy's actions to an env's, in torch."""

from typing import Any

import torch
from torch import Tensor

from lit_drl.spaces.actions import ActionLayout, NestedActionLayout


class ActionDecoder:
    """It holds the bounds on the device, so that a call transfers nothing."""

    def __init__(self, layout: ActionLayout, device: torch.device) -> None:
        self._layout = layout
        self._parts = {path: _PartDecoder(part, device) for path, part in layout.by_path.items()}

    def __call__(self, action: Tensor) -> Any:
        """New tensors, within the env's bounds, and nested as its space is."""
        layout, parts = self._layout, self._parts.items()
        if not isinstance(layout, NestedActionLayout):
            return self._parts[()](action)
        return layout.nest(
            {path: decode(action[:, layout.columns[path]]) for path, decode in parts}
        )


class _PartDecoder:
    def __init__(self, layout: ActionLayout, device: torch.device) -> None:
        self._layout = layout
        self._low, self._high = torch.tensor([layout.low, layout.high]).to(device)
        if layout.kind == "continuous":
            scaling = [each.tolist() for each in layout.centre_and_radius]
            self._centre, self._radius = torch.tensor(scaling).to(device)

    def __call__(self, action: Tensor) -> Tensor:
        layout = self._layout
        if layout.kind != "continuous":
            return (action.long() + self._low).reshape(-1, *layout.shape)
        action = (self._centre + self._radius * action).clamp(self._low.float(), self._high.float())
        action = action.reshape(-1, *layout.shape)
        return action if "float" in layout.dtype else action.round().long()
