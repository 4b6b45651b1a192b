"""What a dataset holds: flat arrays in the env's own units, whatever they were read from."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from lit_drl.datasets.mapping import by_reference, chunks
from lit_drl.datasets.messages import KeyPath
from lit_drl.spaces.nesting import padded_space, sequences_in
from lit_drl.spaces.paths import ITEMS

HASHED_IMAGES = 1024
SMALLEST_SAMPLED_ROW = 1024  # entries


@dataclass(frozen=True, eq=False)
class Steps:
    """Episodes, end to end. An observation is stored once, and cast only when it is gathered."""

    observations: dict[KeyPath, np.ndarray]  # [steps, ...]
    action_parts: dict[KeyPath, np.ndarray]  # [steps, ...]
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

    def __len__(self) -> int:
        return int(self.episode_starts[-1])

    @property
    def slots(self) -> int | None:
        """How many items each Sequence is padded to. None if there is none."""
        for path in sequences_in(self.observation_space):
            items = (
                x for at, x in self.observations.items() if at[: len(path) + 1] == (*path, ITEMS)
            )
            return next((x.shape[1] for x in items if x.ndim > 1), 1)
        return None

    @property
    def padded_space(self) -> Any:
        """The space of `observations`, as they are held."""
        slots = self.slots
        return (
            self.observation_space if slots is None else padded_space(self.observation_space, slots)
        )

    @cached_property
    def last_steps(self) -> np.ndarray:
        return self.episode_starts[1:] - 1

    @cached_property
    def fingerprint(self) -> str:
        """Of every value as float32, but of only evenly spaced images."""
        digest = hashlib.sha256(self.episode_starts.astype("<i8").tobytes())
        arrays: list[Any] = [self.action_parts[at] for at in sorted(self.action_parts, key=str)]
        arrays += [self.rewards, self.masks, self.final_masks]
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
