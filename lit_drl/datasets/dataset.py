"""`OfflineDataset`: how one is made and saved, and the minibatches that a module gathers of it."""

import copy
import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

import gymnasium as gym
import numpy as np

from lit_drl import checks
from lit_drl.datasets import layouts, minari_format
from lit_drl.datasets.arrays import FlatArrays
from lit_drl.datasets.episodes import by_episode
from lit_drl.datasets.messages import KeyPath, counted
from lit_drl.datasets.plain_spaces import as_space
from lit_drl.datasets.sets import with_slots
from lit_drl.datasets.steps import Steps
from lit_drl.datasets.tables.arguments import TableArguments
from lit_drl.datasets.validation import joined_masks, validated
from lit_drl.errors import ConfigError
from lit_drl.spaces.description import Spaces
from lit_drl.spaces.sets import SetPart

Origin = str | dict[str, Any]
Columns = str | Sequence[str]
Space = gym.Space | dict[str, Any]


class OfflineDataset:
    """Logged episodes. Make one with `from_table`, `from_arrays`, `from_minari` or `record`.

    Its length is the number of steps, each an observation and the action that was taken on it.

    Attributes:
        observation_space: As it was given, or else inferred from the data.
        action_space: Likewise.
        origin: Plain data that opens it again, or None if it is only in memory.
    """

    def __init__(self, steps: Steps, name: str, origin: Origin | None = None) -> None:
        if not isinstance(steps, Steps):
            raise ConfigError("Make a dataset with from_table, from_arrays or from_minari.")
        self.steps, self.name, self.origin = steps, name, origin
        self.observation_space: gym.Space = steps.observation_space
        self.action_space: gym.Space = steps.action_space
        self.spaces = layouts.describe(steps)
        self._own_actions = self.spaces.action

    @classmethod
    def from_arrays(
        cls,
        observations: Any,
        actions: Any,
        rewards: Any = None,
        terminations: Any = None,
        truncations: Any = None,
        *,
        next_observations: Any = None,
        episode_ids: Any = None,
        action_masks: Any = None,
        next_action_masks: Any = None,
        observation_space: Space | None = None,
        action_space: Space | None = None,
        clip_actions: bool = False,
        name: str = "The dataset",
    ) -> Self:
        """From arrays with a row for each step, episode after episode.

        The arrays are not copied, so do not change them afterwards. An `np.memmap` stays on disk.

        Args:
            observations: What each action was taken on. For a Dict or a Tuple space, a dict or a
                tuple of arrays, or a list of each step's. For a Sequence, a list of each step's.
            actions: In the env's own units. A Dict or a Tuple is given as observations are.
            rewards: What each action earned. Behaviour cloning needs none.
            terminations: True where an episode reached a terminal state.
            truncations: True where it was cut off, as by a time limit. The last row counts as
                that, unless it is a termination.
            next_observations: What followed each action. Without them, the last step of a
                truncated episode has no next observation to bootstrap from.
            episode_ids: An episode also ends where its id changes.
            action_masks: For each observation, a flag for each action that was allowed. They may
                be nested as the actions are.
            next_action_masks: The masks of `next_observations`.
            observation_space: Default: a Box without bounds, or from 0 to 255 for uint8.
            action_space: Default: Discrete for integers, and a Box over their range for floats.
            clip_actions: Clip actions to the bounds of a Box, and do not refuse them.
            name: What messages call it.
        """
        arrays = FlatArrays(
            name,
            as_space("observation_space", observation_space),
            as_space("action_space", action_space),
            observations=observations,
            actions=actions,
            rewards=rewards,
            terminations=terminations,
            truncations=truncations,
            next_observations=next_observations,
            episode_ids=episode_ids,
            action_masks=action_masks,
            next_action_masks=next_action_masks,
        )
        clip = checks.flag("clip_actions", clip_actions)
        return cls(validated(arrays.steps(), name, arrays.locate, clip), name)

    @classmethod
    def from_table(
        cls,
        table: Any,
        observation: Columns | dict[str, Any] | None = None,
        action: Columns | dict[str, Any] | None = None,
        reward: str | None = None,
        episode: Columns | None = None,
        time: str | None = None,
        terminated: str | None = None,
        action_space: Space | None = None,
        observation_space: Space | None = None,
        *,
        truncated: str | None = None,
        next_observation: Columns | dict[str, Any] | None = None,
        action_mask: Columns | None = None,
        categories: dict[str, Sequence[str]] | None = None,
        reward_is_late: bool = False,
        missing: Literal["error", "drop"] = "error",
        gaps: Literal["error", "split", "ignore"] = "error",
        clip_actions: bool = False,
        decimal: Literal[".", ","] | None = None,
        time_format: str | None = None,
        encoding: str | None = None,
    ) -> Self:
        """From a table with a row for each step. Only `observation` and `action` are required.

        Columns are named in any letter case, and "obs_*" stands for obs_0, obs_1 and so on.

        Args:
            table: A CSV or Parquet file, or a DataFrame.
            observation: The columns that each action was taken on. For a Dict space, a dict of
                each key's columns.
            action: Its columns, in the env's own units. For a Dict space, a dict of each key's.
            reward: What the row's action earned.
            episode: The column, or the columns, that tell episodes apart.
            time: A step number or a timestamp. It orders the rows, and shows gaps.
            terminated: True where an episode reached a terminal state. An episode that merely
                stops counts as cut off by a time limit.
            action_space: Default: a Box over the actions' range. Whole numbers that lie close
                together are taken for Discrete, with a warning.
            observation_space: Default: a Box without bounds.
            truncated: True where an episode was cut off.
            next_observation: The columns of what followed the action.
            action_mask: A column for each action, true where it was allowed.
            categories: For each column of words, the words that stand for 0, 1, 2 and so on.
            reward_is_late: A row holds the reward and the ending that the row before it caused.
            missing: "drop" leaves out a row that lacks a value, and cuts its episode there.
            gaps: "split" cuts an episode at a gap in time. "ignore" is for irregular steps.
            clip_actions: Clip actions to the bounds of a Box, and do not refuse them.
            decimal: The decimal mark, if no number shows which it is.
            time_format: As for `strptime`, if no date shows whether its day comes first.
            encoding: Of a text file. Default: the one in which the named columns are found.
        """
        arguments = {key: value for key, value in locals().items() if key not in ("cls", "table")}
        from lit_drl.datasets.tables import reading  # which imports Arrow

        if observation is None and action is None:
            raise reading.unnamed_columns(table, encoding)
        given = TableArguments(**arguments)
        steps, name, locate = reading.read_table(table, given)
        steps = validated(steps, name, locate, clip_actions, is_typed=False)
        if not isinstance(table, str | os.PathLike):
            return cls(steps, name)
        return cls(
            steps, name, {"table": str(Path(table).expanduser().resolve())} | given.to_plain()
        )

    @classmethod
    def from_minari(cls, dataset: Any, *, clip_actions: bool = False) -> Self:
        """From a local Minari dataset, such as one that `save` wrote. Nothing is downloaded.

        Args:
            dataset: Its folder, its id, or a `minari.MinariDataset`.
            clip_actions: Clip actions to the bounds of a Box, and do not refuse them.
        """
        clip = checks.flag("clip_actions", clip_actions)
        origin: Origin | None = None
        if isinstance(dataset, str | os.PathLike):
            name, source = str(dataset), minari_format.require_data_folder(dataset)
            folder = source.parent if source.name == "data" else source
            is_id = not Path(name).expanduser().exists()
            origin = name if is_id else str(folder)
            origin = {"minari": origin, "clip_actions": True} if clip else origin
        elif hasattr(dataset, "iterate_episodes"):
            name, source = dataset.id, dataset
        else:
            raise ConfigError(f"Give a folder, a Minari id or a MinariDataset, not {dataset!r}.")
        steps = minari_format.read(source, name)
        steps = validated(steps, name, by_episode(name, steps.episode_starts), clip)
        return cls(steps, name, origin)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write `folder/data` in Minari's format, with exact images. It never overwrites."""
        path = Path(folder).expanduser().resolve()
        minari_format.write(self.steps, path)
        self.origin = self.origin or str(path)
        return path

    def __len__(self) -> int:
        return len(self.steps)

    @property
    def num_episodes(self) -> int:
        return len(self.steps.terminated)

    @property
    def episode_starts(self) -> np.ndarray:
        """Each episode's first step, and then the number of steps."""
        return self.steps.episode_starts

    @property
    def has_rewards(self) -> bool:
        return self.steps.rewards is not None

    @property
    def rewards(self) -> np.ndarray:
        """Of each step, or zeros."""
        rewards = self.steps.rewards
        return np.zeros(len(self), np.float32) if rewards is None else rewards

    @cached_property
    def returns(self) -> np.ndarray:
        """The sum of each episode's rewards."""
        return np.add.reduceat(self.rewards, self.episode_starts[:-1], dtype=np.float64)

    @property
    def terminated(self) -> np.ndarray:
        """Whether each episode reached a terminal state, and was not just cut off."""
        return self.steps.terminated

    @property
    def has_final_observation(self) -> np.ndarray:
        """Whether each episode has the observation after its last action."""
        return self.steps.has_final_observation

    @property
    def fingerprint(self) -> str:
        """A hash of the content, whatever it was read from."""
        return self.steps.fingerprint

    def for_spaces(self, spaces: Spaces, name: str) -> Self:
        """The same data, gathered in the terms of the env or the module called `name`."""
        other = copy.copy(self)
        other.spaces = spaces
        if spaces != self.spaces:
            layouts.require_fit(self.steps, self.name, spaces, name)
        if spaces.observation != self.spaces.observation:
            other.observation_space = layouts.observation_space_of(spaces.observation)
        if spaces.action != self.spaces.action:
            other.action_space = layouts.action_space_of(spaces.action)
        return other

    def decoded_actions(self) -> np.ndarray:
        """Of every step, in one array, as `ActionLayout.decode` gives them."""
        return self.spaces.action.pack(self.steps.action_parts)

    def observations_at(self, index: np.ndarray) -> np.ndarray:
        """As `ObservationLayout.encode` gives them."""
        return self._encoded({path: x[index] for path, x in self.steps.observations.items()})

    def next_observations_at(self, index: np.ndarray) -> np.ndarray:
        """Where an episode has no final observation, its last step repeats its own."""
        rows = {
            path: self._following(array, self.steps.final_observations[path], index)
            for path, array in self.steps.observations.items()
        }
        return self._encoded(rows)

    def actions_at(self, index: np.ndarray) -> np.ndarray:
        """As a policy gives them: indices from 0, or reals whose [-1, 1] spans the bounds."""
        parts = {path: array[index] for path, array in self.steps.action_parts.items()}
        return self.spaces.action.encode_parts(parts)

    def masks_at(self, index: np.ndarray) -> np.ndarray | None:
        if self.steps.masks is None or not self.spaces.has_action_mask:
            return self._allowing_all(index)
        return self._in_order(self.steps.masks[index])

    def next_masks_at(self, index: np.ndarray) -> np.ndarray | None:
        """A final mask that is unknown or empty allows every action."""
        masks, final = self.steps.masks, self.steps.final_masks
        if masks is None or final is None or not self.spaces.has_action_mask:
            return self._allowing_all(index)
        return self._in_order(self._following(masks, final, index))

    def _in_order(self, masks: np.ndarray) -> np.ndarray:
        """An env may list the keys of a Dict action in another order than the data."""
        if not self.spaces.action.is_nested:
            return masks
        sizes = {at: sum(x.sizes) for at, x in self._own_actions.by_path.items() if x.sizes}
        pieces = np.split(masks, np.cumsum([*sizes.values()])[:-1], 1)
        return joined_masks(dict(zip(sizes, pieces, strict=True)), self.spaces.action, self.name)

    def _allowing_all(self, index: np.ndarray) -> np.ndarray | None:
        if not self.spaces.has_action_mask:
            return None
        return np.ones((len(index), sum(self.spaces.action.sizes)), bool)

    def _following(self, array: np.ndarray, finals: np.ndarray, index: np.ndarray) -> np.ndarray:
        episode = np.searchsorted(self.steps.last_steps, index)
        is_last = self.steps.last_steps[episode] == index
        rows = array[index + ~is_last].astype(np.result_type(array, finals), copy=False)
        rows[is_last] = finals[episode[is_last]]
        return rows

    def _encoded(self, rows: dict[KeyPath, np.ndarray]) -> np.ndarray:
        layout, arrays = self.spaces.observation, []
        for part in layout.parts:
            array = rows[part.path]
            if isinstance(part, SetPart) and part.kind != "count":
                array = with_slots(array, part)
            array = np.ascontiguousarray(array, part.dtype).reshape(-1, *part.shape)
            if part.kind == "categorical":
                array = array - np.reshape(part.starts, part.shape)
            arrays.append(array)
        return layout.join(arrays)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return copy.copy(self)  # the arrays never change

    def __repr__(self) -> str:
        size = f"{counted(self.num_episodes, 'episode')}, {counted(len(self), 'step')}"
        return f"OfflineDataset({size}, {self.spaces})"
