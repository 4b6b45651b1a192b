"""The replay buffer's storage. It holds each frame once, and builds n-step transitions."""

import math
from typing import Any

import numpy as np
import torch
from tensordict import TensorDict
from torchrl.data import Storage

from lit_drl.envs import unchecked
from lit_drl.functional.arrays import Array, beside, library_of, to_numpy
from lit_drl.spaces.description import Spaces

Columns = dict[str, Array]


class TransitionStorage(Storage):
    """A ring buffer of rows, each one step of every env. An index is `row * num_envs + env`.

    A row holds the newest frame of its observation. The rest of the stack lies in the rows
    before it, and the next observation in the row after. Only an episode's final frame has no
    row, and is kept in `finals`.
    """

    def __init__(
        self,
        spaces: Spaces,
        capacity: int,
        num_envs: int,
        frame_stack: int,
        n_step: int,
        gamma: float,
    ) -> None:
        self.num_envs, self.frame_stack = num_envs, frame_stack
        self.n_step, self.gamma = n_step, gamma  # a schedule may change them between samples
        self.longest_n_step = n_step
        self.rows_kept = math.ceil(capacity / num_envs)
        # Besides those: the oldest stack's earlier frames, and the newest row's next frame.
        self.rows = self.most_rows = self.rows_kept + frame_stack
        super().__init__(self.rows * num_envs)
        self.rows_written = 0
        shape, is_continuous = spaces.observation.shape, spaces.action.kind == "continuous"
        self.layout: dict[str, tuple[tuple[int, ...], str]] = {
            "frame": (shape[1:] if frame_stack > 1 else shape, spaces.observation.dtype),
            "action": ((len(spaces.action.low),), "float32") if is_continuous else ((), "int64"),
            "reward": ((), "float32"),
            "terminated": ((), "bool"),
            "done": ((), "bool"),
            "restarted": ((), "bool"),
        }
        if spaces.has_action_mask:
            self.layout["next_action_mask"] = (spaces.action.sizes, "bool")
        self.columns: Columns = {}
        self.finals: dict[int, np.ndarray] = {}

    @property
    def bytes_per_row(self) -> int:
        sizes = (math.prod(shape) * np.dtype(kind).itemsize for shape, kind in self.layout.values())
        return sum(sizes) * self.num_envs

    @property
    def memory_per_row(self) -> int:
        return self.bytes_per_row

    def rows_for(self, rows_written: int) -> int:
        """The rows to allocate, if this many are to be written."""
        return min(rows_written + self.frame_stack, self.most_rows)

    def allocate(self, rows: int | None = None) -> None:
        """By default the full capacity. A smaller buffer must be enlarged before it wraps."""
        self.rows = rows or self.most_rows
        self.max_size = self.rows * self.num_envs
        self.columns = {
            name: self._enlarged(self.columns.get(name), shape, dtype)
            for name, (shape, dtype) in self.layout.items()
        }

    def _zeros(self, shape: tuple[int, ...], dtype: str) -> Array:
        return np.zeros(shape, dtype)  # which takes a page only when it is first written

    def _enlarged(self, column: Array | None, shape: tuple[int, ...], dtype: str) -> Array:
        enlarged = self._zeros((self.max_size, *shape), dtype)
        if column is not None:
            used = (self.rows_written + 1) * self.num_envs
            enlarged[:used] = column[:used]
        return enlarged

    def ready_rows(self) -> range:
        """The rows, counted from the first ever written, whose n steps are all stored."""
        written = self.rows_written
        return range(max(0, written - self.rows_kept), written - self.longest_n_step + 1)

    def indices(self, first_row: int, end_row: int) -> Array:
        return np.arange(first_row * self.num_envs, end_row * self.num_envs) % self.max_size

    def __len__(self) -> int:
        return len(self.ready_rows()) * self.num_envs

    def as_column(self, values: Array) -> Array:
        """In the library, and on the device, that the columns are."""
        return beside(self.columns["done"], values)

    def set(self, cursor: Any, data: Columns, *, set_cursor: bool = True) -> None:
        """Append whole rows of a collector's steps, flat and in time order."""
        index, envs, columns = np.asarray(cursor), self.num_envs, self.columns
        following = (index[-envs:] + envs) % self.max_size
        self._drop_finals(index)
        frames, next_frames = data["observation"], data["next_observation"]
        if self.frame_stack > 1:
            frames, next_frames = frames[:, -1], next_frames[:, -1]
        data = {"restarted": data["done"], **data, "frame": frames}
        for name, column in columns.items():
            column[index] = data[name]
        columns["frame"][following] = next_frames[-envs:]
        for position in data["restarted"].nonzero()[0]:
            self.finals[int(index[position])] = next_frames[position].copy()
        self.rows_written += len(index) // envs

    def cut_episodes(self) -> None:
        """End the episodes in progress as a time limit would: the next row starts new ones."""
        if self.rows_written:
            newest = self.indices(self.rows_written - 1, self.rows_written)
            for index in newest[~self.columns["restarted"][newest]].tolist():
                following = (index + self.num_envs) % self.max_size
                self.finals[index] = self.columns["frame"][following].copy()
            self.columns["done"][newest] = self.columns["restarted"][newest] = True

    def get(self, index: Any) -> TensorDict:
        """N-step transitions. `discount` is gamma**k after k steps, and 0 at a termination."""
        first = last = self.as_column(index)
        columns, library = self.columns, library_of(first)
        reward = columns["reward"][first]
        discount = library.full_like(reward, self.gamma)
        for _ in range(self.n_step - 1):
            last, goes_on = self._following(last)
            reward += goes_on * discount * columns["reward"][last]
            discount = library.where(goes_on, discount * self.gamma, discount)
        arrays = {
            "observation": self._observations(first, is_next=False),
            "action": columns["action"][first],
            "reward": reward,
            "discount": discount * ~columns["terminated"][last],
            "next_observation": self._observations(last, is_next=True),
            "index": first,
        }
        if "next_action_mask" in columns:
            arrays["next_action_mask"] = columns["next_action_mask"][last]
        tensors = {key: torch.as_tensor(x) for key, x in arrays.items()}
        return unchecked.new(tensors, torch.Size(first.shape))

    def _following(self, index: Array) -> tuple[Array, Array]:
        """The next transition of each one's episode, or itself, and whether there is one."""
        goes_on = ~self.columns["done"][index]
        return (index + goes_on * self.num_envs) % self.max_size, goes_on

    def _observations(self, index: Array, is_next: bool) -> Array:
        frames, restarted = self.columns["frame"], self.columns["restarted"]
        if self.frame_stack == 1:
            observations = newest = frames.take(index + is_next * self.num_envs, 0, mode="wrap")
        else:
            offsets = np.arange(1 - self.frame_stack, 1) + is_next
            stack = (index[:, None] + offsets * self.num_envs) % self.max_size
            observations = frames.take(stack, 0)
            newest = observations[:, -1]
            # ALE starts a stack with blank frames, so blank those of an earlier episode.
            ends = restarted[stack[:, offsets < 0]]
            if ends.any():
                earlier = np.logical_or.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
                observations[earlier.nonzero()] = 0
        if is_next and len(ended := restarted[index].nonzero()[0]):
            newest[ended] = [self.finals[key] for key in index[ended].tolist()]
        return observations

    def _drop_finals(self, index: np.ndarray) -> None:
        for key in index[self.columns["restarted"][index]].tolist():
            del self.finals[key]

    def export_rows(self, first_row: int, end_row: int) -> dict[str, Any]:
        index = self.indices(first_row, end_row)
        arrays = {name: to_numpy(column[index]) for name, column in self.columns.items()}
        finals = [self.finals[key] for key in to_numpy(index)[arrays["restarted"]].tolist()]
        arrays["finals"] = np.array(finals, dtype=arrays["frame"].dtype)
        return {"first_row": first_row} | {k: torch.from_numpy(x) for k, x in arrays.items()}

    def import_rows(self, rows: dict[str, Any]) -> None:
        """Put back what `export_rows` gave. Older rows must come first."""
        first_row = rows["first_row"]
        index = self.indices(first_row, first_row + len(rows["action"]) // self.num_envs)
        self._drop_finals(index)
        for name, column in self.columns.items():
            column[index] = self.as_column(rows[name])
        keys = to_numpy(index)[rows["restarted"].numpy()].tolist()
        self.finals.update(zip(keys, map(np.array, rows["finals"].numpy()), strict=True))

    def state_dict(self) -> dict[str, Any]:
        """The newest row, which `cut_episodes` may yet change, and the frames that follow it."""
        written = self.rows_written
        next_frames = self.columns["frame"][self.indices(written, written + 1)]
        return {
            "rows_written": written,
            "newest_row": self.export_rows(max(0, written - 1), written),
            "next_frames": torch.from_numpy(to_numpy(next_frames)),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.rows_written = written = state_dict["rows_written"]
        self.import_rows(state_dict["newest_row"])
        following = self.indices(written, written + 1)
        self.columns["frame"][following] = self.as_column(state_dict["next_frames"])

    def contains(self, item: int) -> bool:
        ready = self.ready_rows()
        return (item - ready.start * self.num_envs) % self.max_size < len(self)

    def _empty(self) -> None:
        self.rows_written, self.finals, self.columns = 0, {}, {}
        self.allocate(self.rows)
