"""The defaults that depend on what a module learns from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from lit_drl.spaces.observations import ObservationLayout


@dataclass(frozen=True)
class Defaults:
    """What a module takes for the arguments that were left as None.

    Attributes:
        general: For any network.
        for_mlp: In their place where there is no encoder, which such high rates would wreck. The
            first edition of the defaults has none of these.
    """

    general: Mapping[str, Any]
    for_mlp: Mapping[str, Any] = field(default_factory=dict)

    def __or__(self, changes: "Defaults") -> "Defaults":
        return Defaults({**self.general, **changes.general}, {**self.for_mlp, **changes.for_mlp})

    def chosen_for(
        self, layout: ObservationLayout, edition: int, *, has_own_encoder: bool, has_own_rates: bool
    ) -> dict[str, Any]:
        if has_own_encoder or layout.has_images or edition == 1:
            return dict(self.general)
        chosen = {**self.general, **self.for_mlp}
        if has_own_rates:  # a schedule would scale the rates that the user's optimiser was given
            chosen["lr"] = self.general["lr"]
        chosen["normalize_observations"] &= layout.has_vectors
        return chosen
