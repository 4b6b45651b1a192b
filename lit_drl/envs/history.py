"""What a resume needs to repeat one env's episode in progress."""

from typing import NamedTuple

import numpy as np

from lit_drl.envs.attributes import EnvChanges
from lit_drl.spaces.actions import ActionLayout


class EpisodeHistory(NamedTuple):
    seed: int
    actions: np.ndarray  # decoded, in the env's units
    changes: EnvChanges
    obeyed_masks: bool  # so an action that is forbidden now shows that the episode went otherwise


def are_allowed(layout: ActionLayout, actions: np.ndarray, masks: np.ndarray) -> bool:
    """For a batch of decoded actions, and their flat masks."""
    offsets = np.cumsum((0, *layout.sizes[:-1])) - layout.low[: layout.discrete_dims]
    columns = (layout.split(actions)[0] + offsets).astype(int)
    return bool(masks[np.arange(len(masks))[:, None], columns].all())
