"""The goals inside an encoded observation, for envs in Gymnasium-Robotics' convention."""

from dataclasses import dataclass

import numpy as np

from lit_drl.errors import ConfigError
from lit_drl.spaces.observations import ObservationLayout
from lit_drl.spaces.parts import Part


@dataclass(frozen=True)
class _Field:
    """Where a part lies among an observation's bytes. Values are in the env's own terms."""

    part: Part
    offset: int

    def read(self, observations: np.ndarray) -> np.ndarray:
        piece = np.ascontiguousarray(observations[:, self.offset : self.offset + self.part.nbytes])
        return piece.view(self.part.dtype).reshape(-1, *self.part.shape) + self._starts

    def write(self, observations: np.ndarray, values: np.ndarray) -> None:
        piece = (values - self._starts).astype(self.part.dtype).reshape(len(values), -1)
        observations[:, self.offset : self.offset + self.part.nbytes] = piece.view(np.uint8)

    @property
    def _starts(self) -> np.ndarray:
        if self.part.kind == "categorical":
            return np.reshape(self.part.starts, self.part.shape)
        # Signed, so that an env may subtract one goal of bits from another.
        return np.zeros((), np.float32 if self.part.dtype == "float32" else np.int64)


class GoalLayout:
    def __init__(self, layout: ObservationLayout, env: str) -> None:
        offsets = np.cumsum([0, *(part.nbytes for part in layout.parts)]).tolist()
        fields = {
            part.path: _Field(part, at) for part, at in zip(layout.parts, offsets, strict=False)
        }
        try:
            self._achieved, self._desired = fields["achieved_goal",], fields["desired_goal",]
        except KeyError:
            names = [part.name or "a single array" for part in layout.parts]
            raise ConfigError(
                "hindsight needs Dict observations with an array each under achieved_goal and "
                f"desired_goal, but {env} has {', '.join(names)}."
            ) from None
        if (achieved := self._achieved.part.shape) != (desired := self._desired.part.shape):
            raise ConfigError(
                f"hindsight needs goals of one shape, but in {env} achieved_goal is {achieved} "
                f"and desired_goal is {desired}."
            )

    def achieved(self, observations: np.ndarray) -> np.ndarray:
        return self._achieved.read(observations)

    def desired(self, observations: np.ndarray) -> np.ndarray:
        return self._desired.read(observations)

    def wanting(self, observations: np.ndarray, goals: np.ndarray) -> np.ndarray:
        """The same observations, with their desired_goal replaced in place by these goals."""
        self._desired.write(observations, goals)
        return observations
