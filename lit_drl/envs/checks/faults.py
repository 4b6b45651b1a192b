"""The errors and warnings for a faulty env."""

import re
import warnings

from lit_drl.errors import ConfigError, TrainingError
from lit_drl.spaces.description import Spaces
from lit_drl.spaces.observations import ObservationLayout

OLD_RESET = (
    "Write reset() as Gymnasium does: `def reset(self, *, seed=None, options=None):`, then "
    "`super().reset(seed=seed)`, and at the end `return observation, {}`."
)
OLD_STEP = (
    "End step() as Gymnasium does: `return observation, reward, terminated, truncated, info`. "
    "The old `done` is `terminated`, but `truncated` where a time limit ends the episode."
)
WORKER_DIED = "An env's worker process died. Set subprocess_envs to false to see why."
# An env in the old gym's style often fails inside a wrapper, with one of these Python errors.
_OLD_GYM_ERRORS = {
    "reset": (
        r"unexpected keyword argument '(seed|options)'|to unpack \(expected 2|cannot unpack",
        OLD_RESET,
    ),
    "step": (r"to unpack \(expected 5, got 4", OLD_STEP),
}


class EnvWarning(UserWarning):
    """A fault of an env that does not stop training."""


def warn(message: str) -> None:
    warnings.warn(message, EnvWarning, stacklevel=2)


def warn_of_flattened_frames(name: str, layout: ObservationLayout) -> None:
    for part in layout.parts:
        if part.is_flattened_frame:
            warn(
                f"{name}: {part.label} has the shape {part.shape}, and is flattened for an MLP. If "
                "it is an image, it gets a CNN as uint8 from 0 to 255, or with three axes, as in "
                "(height, width, 1): the wrapper ReshapeObservation can add one."
            )


def spaces_mismatch(name: str, own: Spaces, needed: Spaces) -> ConfigError:
    return ConfigError(f"{name} has {own}, but the model has {needed}, or other bounds.")


def failure(method: str, error: Exception, where: str) -> TrainingError:
    """The error to raise for an exception in one of the env's methods."""
    message = f"{method}() raised {type(error).__name__}{where}: {error}"
    pattern, remedy = _OLD_GYM_ERRORS.get(method, ("", ""))
    return TrainingError(
        f"{message}. {remedy}" if pattern and re.search(pattern, str(error)) else message
    )
