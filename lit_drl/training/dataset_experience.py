"""Experience from a dataset alone. Its clock counts updates."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tensordict import TensorDict
from torch import Tensor

from lit_drl.checkpoints import resume
from lit_drl.checkpoints.format import KEY, Checkpoint
from lit_drl.data.dataset_loader import DatasetLoader
from lit_drl.data.dataset_storage import DatasetTransitions, StepStorage
from lit_drl.data.minibatches import Minibatch, split
from lit_drl.datasets.dataset import OfflineDataset
from lit_drl.envs.episodes import EpisodeTable
from lit_drl.errors import CheckpointError, ConfigError
from lit_drl.ranks import Ranks
from lit_drl.settings.resolve import Settings
from lit_drl.training.experience import Experience, Explorer, State, random_state


class Transitions(Experience):
    """A batch is all of an iteration's minibatches, end to end. Each rank samples its own."""

    loader: DatasetLoader
    unit = "updates"
    is_on_policy = False

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._is_open = False

    def dataset(self) -> OfflineDataset:
        settings = self.settings
        return settings.data.for_spaces(settings.spaces, settings.source.name)

    def storage(self) -> StepStorage:
        return DatasetTransitions(self.dataset(), self.settings.gamma, self.settings.n_step)

    def minibatches(self, batch: TensorDict) -> list[Minibatch]:
        return split(dict(batch.items()), self.loader.batch_size)

    def first_observation(self) -> Tensor:
        return torch.from_numpy(self.dataset().observations_at(np.zeros(1, np.int64)))

    def check_data(self) -> None:
        self.storage()

    def follow_settings(self, agent: Explorer) -> None:
        if isinstance(storage := self.loader.storage, DatasetTransitions):
            storage.gamma, storage.n_step = self.settings.gamma, self.settings.n_step

    # The clock

    def per_iteration(self, ranks: Ranks) -> int:
        return self.settings.updates_per_iteration

    def latest_progress(self, ranks: Ranks) -> int:
        return self.loader.updates

    def take_episodes(self) -> EpisodeTable:
        return EpisodeTable()

    def _plan(self, agent: Explorer) -> tuple[int, int]:
        """The last iteration is cut short, so that the budget is met exactly."""
        agent.before_rollout()
        settings = self.settings
        left = settings.total_updates - agent.timesteps
        updates = settings.updates_per_iteration
        return (min(updates, left) if left > 0 else updates), settings.batch_size

    # Opening, saving and restoring

    @property
    def is_open(self) -> bool:
        return self._is_open

    def open(self, agent: Explorer) -> DatasetLoader:
        if self.loader is None:
            self.loader = DatasetLoader(self.storage(), agent.rng, partial(self._plan, agent))
            if self._saved is not None:
                agent.rng.bit_generator.state = self._saved["rng"]
        self._is_open = True
        return self.loader

    def close(self) -> None:
        self._is_open = False

    def resume_from(
        self, checkpoint: Checkpoint, path: str | Path, changes: resume.Changes, ranks: Ranks
    ) -> None:
        changes = {name: how for name, how in changes.items() if name != "env"}  # it only validates
        super().resume_from(checkpoint, path, changes, ranks)
        dataset = self.settings.data.open()
        if any(x["dataset"] != dataset.fingerprint for x in checkpoint[KEY].get("ranks", [])):
            raise CheckpointError(
                f"{dataset.name} is not the data that the checkpoint was trained on. To train its "
                "weights on this data, start a new run with the checkpoint as its init_from."
            )

    def _state(self, agent: Explorer, folder: Path | None) -> State:
        if self.loader is None:
            return {}
        return random_state(agent) | {"dataset": self.settings.data.open().fingerprint}


class Steps(Transitions):
    """Observations and actions, from the best episodes that are not held out."""

    def storage(self) -> StepStorage:
        return StepStorage(self.dataset(), self._episodes()[0])

    def held_out(self) -> StepStorage | None:
        episodes = self._episodes()[1]
        return StepStorage(self.dataset(), episodes) if len(episodes) else None

    def _episodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Those to learn from, and those held out. No seed changes them, so losses compare."""
        settings, dataset = self.settings, self.settings.data.open()
        episodes: Any = np.arange(dataset.num_episodes)
        if settings.best_fraction < 1:
            if not dataset.has_rewards:
                raise ConfigError(
                    f"best_fraction ranks episodes by their returns, but {dataset.name} has no "
                    "rewards."
                )
            kept = max(1, round(settings.best_fraction * len(episodes)))
            episodes = np.argsort(-dataset.returns, kind="stable")[:kept]
        wanted = settings.validation_fraction * len(episodes)
        if wanted and "validation_fraction" in settings.arguments.explicit:
            wanted = max(1, wanted)
        held_out = min(int(wanted + 1e-9), len(episodes) - 1)
        shuffled = np.random.default_rng(0).permutation(episodes)
        return shuffled[held_out:], shuffled[:held_out]
