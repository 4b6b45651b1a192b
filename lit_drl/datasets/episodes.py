"""Whole episodes, one after another, as a recording and Minari give them."""

from typing import Any, NamedTuple

import numpy as np

from lit_drl.datasets.mapping import ArrayBuilder
from lit_drl.datasets.messages import KeyPath, Locate, subscripts
from lit_drl.datasets.steps import Steps
from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.observations import ObservationLayout


class Episode(NamedTuple):
    observations: dict[KeyPath, np.ndarray]  # [steps + 1, ...]
    actions: dict[KeyPath, np.ndarray]
    rewards: np.ndarray
    masks: np.ndarray | None  # [steps + 1, choices]
    terminated: bool
    has_final_observation: bool = True


class StepsBuilder:
    """Holds no more than one episode's images in memory, once there are many."""

    def __init__(self, observation_space: Any, action_space: Any, slots: int | None) -> None:
        self._observation_space, self._action_space = observation_space, action_space
        parts = ObservationLayout.of(observation_space, slots).parts
        self._observations, self._finals = (
            {part.path: ArrayBuilder(part.dtype, part.kind == "image") for part in parts}
            for _ in range(2)
        )
        actions = ActionLayout.of(action_space).by_path
        self._actions = {path: ArrayBuilder(part.dtype) for path, part in actions.items()}
        self._rewards = ArrayBuilder(np.float32)
        self._masks, self._final_masks = ArrayBuilder(bool), ArrayBuilder(bool)
        self._starts = [0]
        self._endings: list[tuple[bool, bool]] = []

    def add(self, episode: Episode) -> None:
        for path, builder in self._observations.items():
            builder.append(episode.observations[path][:-1])
            self._finals[path].append(episode.observations[path][-1:])
        for path, builder in self._actions.items():
            builder.append(episode.actions[path])
        self._rewards.append(episode.rewards)
        if episode.masks is not None:
            self._masks.append(episode.masks[:-1])
            self._final_masks.append(episode.masks[-1:])
        self._starts.append(self._starts[-1] + len(episode.rewards))
        self._endings.append((episode.terminated, episode.has_final_observation))

    def finish(self) -> Steps:
        masks = self._masks.finish()
        terminated, has_final = np.array(self._endings, bool).reshape(-1, 2).T.copy()
        return Steps(
            observations={path: each.finish() for path, each in self._observations.items()},
            action_parts={path: each.finish() for path, each in self._actions.items()},
            rewards=self._rewards.finish(),
            masks=masks if len(masks) else None,
            episode_starts=np.array(self._starts, np.int64),
            terminated=terminated,
            has_final_observation=has_final,
            final_observations={path: each.finish() for path, each in self._finals.items()},
            final_masks=self._final_masks.finish() if len(masks) else None,
            observation_space=self._observation_space,
            action_space=self._action_space,
        )


def by_episode(name: str, starts: np.ndarray) -> Locate:
    def locate(field: str, path: KeyPath, row: int, entry: int | None) -> str:
        if field.startswith("final_"):
            episode, step = row, starts[row + 1] - starts[row]
        else:
            episode = int(np.searchsorted(starts, row, "right")) - 1
            step = row - starts[episode]
        what = field.removeprefix("final_") + subscripts(path)
        column = "" if entry is None or field == "rewards" else f", column {entry}"
        return f"{name}: {what} of episode {episode}, step {step}{column}"

    return locate
