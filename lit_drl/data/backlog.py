"""Real transitions from a vector env with next-step autoreset, where a reset takes a step."""

import torch
from torch import Tensor


class Backlog:
    """A queue of steps for each env. Envs that reset less often get ahead of the others.

    When an env's queue is full its steps are dropped, and the last one kept ends its episode as a
    time limit would. Which steps are dropped never depends on how they turned out.
    """

    def __init__(self, num_envs: int, capacity: int) -> None:
        self.capacity = capacity
        self._rings: dict[str, Tensor] = {}
        self._written, self._taken = torch.zeros(num_envs, dtype=torch.int64), 0

    def __len__(self) -> int:
        """The rows that every env has a step for."""
        return int(self._written.min()) - self._taken

    def add(self, step: dict[str, Tensor]) -> None:
        columns = {key: values for key, values in step.items() if key != "idle"}
        if not self._rings:
            for key, values in columns.items():
                self._rings[key] = values.new_empty(self.capacity, *values.shape)
        has_room = self._written - self._taken < self.capacity
        (envs,) = torch.where(~step["idle"] & has_room)
        rows = self._written[envs] % self.capacity
        for key, values in columns.items():
            self._rings[key][rows, envs] = values[envs]
        self._written[envs] += 1
        (cut,) = torch.where(~step["idle"] & ~has_room)
        for key in ("done", "restarted"):
            self._rings[key][(self._written[cut] - 1) % self.capacity, cut] = True

    def take(self) -> dict[str, Tensor]:
        """The oldest step of every env."""
        row, self._taken = self._taken % self.capacity, self._taken + 1
        return {key: ring[row].clone() for key, ring in self._rings.items()}
