"""The dataloader for learning from a replay buffer."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import torch
from tensordict import TensorDict
from torchrl.data import ReplayBuffer, RoundRobinWriter

from lit_drl.data.demonstrations import Demonstrations
from lit_drl.data.loader import already_collated
from lit_drl.data.rollouts import Agent, RolloutLoader
from lit_drl.data.samplers import UniformSampler
from lit_drl.data.segments import Segments
from lit_drl.data.storage import Columns, TransitionStorage
from lit_drl.envs.simulator import Simulator
from lit_drl.errors import ConfigError


class ReplayLoader(RolloutLoader):
    """Stores a rollout, then yields all of the iteration's minibatches as one flat TensorDict.

    The batch is empty until `learning_starts` transitions are stored.
    """

    steps_ahead = 64
    is_replayed = True

    def __init__(
        self,
        simulator: Simulator,
        agent: Agent,
        rollout_length: int,
        storage: TransitionStorage,
        sampler: UniformSampler,
    ) -> None:
        super().__init__(simulator, agent, rollout_length)
        self.storage, self.sampler, self.writer = storage, sampler, RoundRobinWriter()
        self.updates, self.samples_per_update, self.learning_starts = 1, 1, 0
        self.size_drawn = 0  # of the latest batch's minibatches: batch_size may change meanwhile
        self.demonstrations: Demonstrations | None = None
        self.segments = Segments(storage)
        self.latest: Columns = {}  # the last rollout, flat
        self.buffer = ReplayBuffer(
            storage=storage, sampler=sampler, writer=self.writer, collate_fn=already_collated
        )

    def next_batch(self) -> TensorDict:
        steps = self.collect()
        self.latest = {k: self.storage.as_column(torch.cat(steps.column(k))) for k in steps[0]}
        self.reserve(self.storage.rows_written + len(steps))
        self.buffer.extend(self.latest)
        stored = self.storage.rows_written * self.storage.num_envs
        if stored < self.learning_starts or not len(self.storage):
            return TensorDict({}, [0])
        self.size_drawn = self.samples_per_update
        batch, info = self.buffer.sample(self.updates * self.samples_per_update, return_info=True)
        if "priority" in info:
            batch.set("priority", info["priority"])
        if self.demonstrations is not None:
            self.demonstrations.mix_into(batch, self.sampler.mean_priority())
        return batch

    def reserve(self, rows_written: int) -> None:
        """The buffer is sized for the budget, and doubles if training goes on past that."""
        if self.storage.rows_for(rows_written) > self.storage.rows:
            self.storage.allocate(self.storage.rows_for(max(rows_written, 2 * self.storage.rows)))
            self.sampler.follow_storage()

    def open(self) -> bool:
        restored = super().open()
        if not restored:
            self.storage.cut_episodes()
        return restored

    def save_replay(self, folder: Path | None) -> dict[str, Any]:
        """The replay buffer's state. A large one goes into files in `folder`, named here."""
        return {
            "segments": self.segments.save(folder),
            "storage": self.storage.state_dict(),
            "sampler": self.sampler.state_dict(),
        }

    def load_replay(self, state: dict[str, Any], folder: Path) -> None:
        self.reserve(state["storage"]["rows_written"])
        self.segments.load(state["segments"], folder)
        self.storage.load_state_dict(state["storage"])
        self.sampler.load_state_dict(state["sampler"])
        written = self.storage.rows_written * self.storage.num_envs
        self.writer.load_state_dict({"_cursor": written % self.storage.max_size})


def require_memory_for(storage: TransitionStorage, rows: int, held: int, copies: int) -> None:
    """Refuse at the start a replay buffer that would run out of memory as it fills."""
    needed = storage.memory_per_row * rows * copies
    available = _available_memory() + storage.memory_per_row * held * copies
    if needed > available:
        size = (rows - storage.frame_stack) * storage.num_envs
        raise ConfigError(
            f"A replay buffer of {size:,} transitions needs {needed / 1e9:,.1f} GB on this "
            f"machine, but {available / 1e9:,.1f} GB is available. Lower buffer_size to "
            f"{int(size * available / needed * 0.8):,} or less."
        )


def _available_memory() -> int:
    available = psutil.virtual_memory().available
    for container_limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            available = min(available, int(Path("/sys/fs/cgroup", container_limit).read_text()))
    return available
