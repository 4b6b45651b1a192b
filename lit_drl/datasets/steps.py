"""What a dataset holds: flat arrays in the env's own units, whatever they were read from."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from lit_drl.datasets.mapping import by_reference, chunks
from lit_drl.datasets.messages import KeyPath

HASHED_IMAGES = 1024
SMALLEST_SAMPLED_ROW = 1024  # entries


@dataclass(frozen=True, eq=False)
class Steps:
    """Episodes, end to end. An observation is stored once, and cast only when it is gathered."""

    observations: dict[KeyPath, np.ndarray]  # [steps, ...]
    actions: np.ndarray  # [steps, ...]
    rewards: np.ndarray | None  # [steps]
    masks: np.ndarray | None  # [steps, choices]
    episode_starts: np.ndarray  # [episodes + 1]
    terminated: np.ndarray  # [episodes]
    has_final_observation: np.ndarray  # [episodes]
    final_observations: dict[KeyPath, np.ndarray]  # [episodes, ...]; the last step's if unknown
    final_masks: np.ndarray | None = None  # [episodes, choices]
    observation_space: Any = None
    action_space: Any = None
    inferred: frozenset[str] = field(default_factory=frozenset)  # "observation", "action"
    mask_source: Literal["info", "method", "observation"] = "info"
    columns: dict[tuple[str, KeyPath], list[str]] = field(default_factory=dict)  # of a table

    @cached_property
    def last_steps(self) -> np.ndarray:
        return self.episode_starts[1:] - 1

    @cached_property
    def fingerprint(self) -> str:
        """Of every value as float32, but of only evenly spaced images."""
        digest = hashlib.sha256(self.episode_starts.astype("<i8").tobytes())
        arrays = [self.actions, self.rewards, self.masks, self.final_masks]
        arrays += [self.terminated, self.has_final_observation]
        for path in sorted(self.observations, key=str):
            digest.update(repr(path).encode())
            arrays += [self.observations[path], self.final_observations[path]]
        for array in arrays:
            if array is None:
                digest.update(b"none")
                continue
            is_image = array.ndim > 2 and array[0].size >= SMALLEST_SAMPLED_ROW
            stride = max(1, len(array) // HASHED_IMAGES) if is_image else 1
            for _, chunk in chunks(array[::stride]):
                # Adding 0 turns -0.0, which a spreadsheet drops, into 0.0.
                digest.update((chunk.astype("<f4", order="C") + np.float32(0)).data)
        return digest.hexdigest()[:16]

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: {path: by_reference(array) for path, array in value.items()}
            if isinstance(value, dict)
            else by_reference(value)
            for name, value in vars(self).items()
        }
