"""The replay buffer's storage for a batched simulator, on that simulator's device."""

from typing import Any

import torch
from torch import Tensor

from lit_drl.data.storage import Columns, TransitionStorage
from lit_drl.errors import ConfigError
from lit_drl.spaces.description import Spaces


class DeviceStorage(TransitionStorage):
    """Each transition has its own next observation: to find the final ones would be a wait."""

    def __init__(
        self,
        spaces: Spaces,
        capacity: int,
        num_envs: int,
        n_step: int,
        gamma: float,
        device: torch.device,
    ) -> None:
        super().__init__(spaces, capacity, num_envs, 1, n_step, gamma)
        self.layout["next_observation"], self.device = self.layout["frame"], device

    def _zeros(self, shape: tuple[int, ...], dtype: str) -> Tensor:
        try:
            return torch.zeros(shape, dtype=getattr(torch, dtype), device=self.device)
        except torch.OutOfMemoryError:
            raise ConfigError(
                f"A replay buffer of {self.max_size:,} transitions needs "
                f"{self.bytes_per_row * self.rows / 1e9:,.1f} GB on {self.device}, which has less "
                "to spare. Lower buffer_size."
            ) from None

    def set(self, cursor: Any, data: Columns, *, set_cursor: bool = True) -> None:
        rows = len(cursor) // self.num_envs
        index = self.indices(self.rows_written, self.rows_written + rows)
        data = data | {"frame": data["observation"]}
        for name, column in self.columns.items():
            if name != "restarted":  # no final observation is kept apart
                column[index] = data[name].to(column.dtype)
        self.rows_written += rows

    def indices(self, first_row: int, end_row: int) -> Tensor:
        first, end = first_row * self.num_envs, end_row * self.num_envs
        return torch.arange(first, max(first, end), device=self.device) % self.max_size

    def cut_episodes(self) -> None:
        newest = self.indices(max(0, self.rows_written - 1), self.rows_written)
        self.columns["done"].index_fill_(0, newest, True)

    def _observations(self, index: Tensor, is_next: bool) -> Tensor:
        return self.columns["next_observation" if is_next else "frame"][index]
