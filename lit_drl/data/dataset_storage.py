"""A dataset as the storage of a TorchRL replay buffer. Nothing is copied until it is sampled."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from tensordict import TensorDict
from torch import Tensor
from torchrl.data import ReplayBuffer, Storage

from lit_drl.data.loader import already_collated
from lit_drl.data.samplers import UniformSampler
from lit_drl.datasets.dataset import OfflineDataset
from lit_drl.envs import unchecked
from lit_drl.errors import ConfigError

BYTES_AT_ONCE = 2**24  # of observations
Arrays = dict[str, np.ndarray]


class StepStorage(Storage):
    """The observations and actions of some of a dataset's episodes, by default of all."""

    def __init__(self, dataset: OfflineDataset, episodes: np.ndarray | None = None) -> None:
        self.dataset = dataset
        self.episodes = np.arange(dataset.num_episodes) if episodes is None else np.sort(episodes)
        self._lengths = self._usable_lengths()[self.episodes]
        self._ends = self._lengths.cumsum()
        super().__init__(len(self))

    def __len__(self) -> int:
        return int(self._ends[-1])

    def get(self, index: Any) -> TensorDict:
        index = np.asarray(index)
        tensors = {key: torch.from_numpy(x) for key, x in self._read(*self.locate(index)).items()}
        return unchecked.new(tensors, torch.Size(index.shape))

    def locate(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each index's step in the dataset, its episode, and how many usable steps follow it."""
        which = self._ends.searchsorted(index, side="right")
        remaining, episode = self._ends[which] - 1 - index, self.episodes[which]
        step = self.dataset.episode_starts[episode] + self._lengths[which] - 1 - remaining
        return step, episode, remaining

    def chunks(self, most_bytes: float = np.inf) -> Iterator[dict[str, Tensor]]:
        """All of it, a little at a time. If its observations are larger, a fixed sample."""
        nbytes, index = self.dataset.spaces.observation.nbytes, None
        if len(self) * nbytes > most_bytes:
            wanted = max(2, int(most_bytes // nbytes))
            index = np.sort(np.random.default_rng(0).integers(len(self), size=wanted))
        count = len(self) if index is None else len(index)
        size = min(max(1, BYTES_AT_ONCE // nbytes), 2**14)
        for start in range(0, count, size):
            part = np.arange(start, min(start + size, count))
            yield dict(self.get(part if index is None else index[part]).items())

    def buffer(self, rng: np.random.Generator) -> ReplayBuffer:
        return ReplayBuffer(storage=self, sampler=_Sampler(rng), collate_fn=already_collated)

    def _usable_lengths(self) -> np.ndarray:
        return np.diff(self.dataset.episode_starts)

    def _read(self, step: np.ndarray, episode: np.ndarray, remaining: np.ndarray) -> Arrays:
        data = self.dataset
        arrays = {"observation": data.observations_at(step), "action": data.actions_at(step)}
        mask = data.masks_at(step)
        return arrays if mask is None else arrays | {"action_mask": mask}

    def set(self, cursor: Any, data: Any, *, set_cursor: bool = True) -> None:
        raise TypeError("A dataset cannot be written to.")

    def contains(self, item: int) -> bool:
        return 0 <= item < len(self)

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        pass

    def _empty(self) -> None:
        raise TypeError("A dataset cannot be emptied.")


class DatasetTransitions(StepStorage):
    """N-step transitions, as a replay buffer gives them. None spans two episodes.

    If an episode was cut off and has no final observation, its last step has nothing to bootstrap
    from, and is left out.
    """

    def __init__(
        self, dataset: OfflineDataset, gamma: float, n_step: int = 1, clips_rewards: bool = False
    ) -> None:
        super().__init__(dataset)
        self.gamma, self.n_step, self.clips_rewards = gamma, n_step, clips_rewards
        if not dataset.has_rewards:
            raise ConfigError(
                f"{dataset.name} has no rewards, so only BC can learn from it. Give rewards too."
            )
        if not len(self):
            raise ConfigError(
                f"{dataset.name} has no whole transition: each episode is one step, with neither "
                "a next observation nor a termination. If they did end there, say so."
            )

    def rewards(self, step: np.ndarray | slice = slice(None)) -> np.ndarray:
        rewards = self.dataset.rewards[step]
        return np.sign(rewards) if self.clips_rewards else rewards

    def _usable_lengths(self) -> np.ndarray:
        data = self.dataset
        return super()._usable_lengths() - ~(data.terminated | data.has_final_observation)

    def _read(self, step: np.ndarray, episode: np.ndarray, remaining: np.ndarray) -> Arrays:
        data, further = self.dataset, remaining.clip(max=self.n_step - 1)
        reward = self.rewards(step)
        for ahead in range(1, self.n_step):
            counts = ahead <= further
            reward += self.gamma**ahead * counts * self.rewards(step + ahead * counts)
        terminated, last = data.terminated[episode] & (further == remaining), step + further
        arrays = super()._read(step, episode, remaining) | {
            "reward": reward,
            "discount": (self.gamma ** (further + 1) * ~terminated).astype(np.float32),
            "next_observation": data.next_observations_at(last),
        }
        mask = data.next_masks_at(last)
        return arrays if mask is None else arrays | {"next_action_mask": mask}


class _Sampler(UniformSampler):
    def sample(self, storage: Any, batch_size: int) -> tuple[np.ndarray, dict]:
        return self.rng.integers(len(storage), size=batch_size), {}
