"""The replay buffer's storage for several agents, whose transitions arrive interleaved."""

from typing import Any

import numpy as np

from lit_drl.data.agent_rollouts import PREVIOUS
from lit_drl.data.storage import Columns, TransitionStorage
from lit_drl.spaces.description import Spaces


class AgentStorage(TransitionStorage):
    """Each transition has its own next observation, and a link to the same agent's next one.

    An n-step window follows the links, and is shorter until all its steps have been stored.
    """

    def __init__(
        self, spaces: Spaces, capacity: int, num_agents: int, n_step: int, gamma: float
    ) -> None:
        super().__init__(spaces, capacity, num_agents, 1, n_step, gamma)
        self.layout["next_observation"] = self.layout["frame"]
        self.layout[PREVIOUS] = self.layout["next"] = ((), "int64")

    def set(self, cursor: Any, data: Columns, *, set_cursor: bool = True) -> None:
        index = np.asarray(cursor)
        data = data | {"frame": data["observation"]}
        for name, column in self.columns.items():
            column[index] = 0 if name in ("next", "restarted") else data[name]
        self._link(index, self.rows_written)
        self.rows_written += len(index) // self.num_envs

    def import_rows(self, rows: dict[str, Any]) -> None:
        super().import_rows(rows)  # their links may have been saved before the next steps came
        first_row = rows["first_row"]
        end_row = first_row + len(rows["action"]) // self.num_envs
        self._link(self.indices(first_row, end_row), first_row)

    def cut_episodes(self) -> None:
        """Nothing to do: no later transition links back to an episode that was abandoned."""

    def _link(self, index: np.ndarray, first_row: int) -> None:
        back = self.columns[PREVIOUS][index]
        positions = first_row * self.num_envs + np.arange(len(index))
        oldest = max(0, first_row * self.num_envs + len(index) - self.max_size)
        is_held = (back > 0) & (positions - back >= oldest)
        self.columns["next"][(index - back)[is_held] % self.max_size] = back[is_held]

    def _following(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ahead = self.columns["next"][index]
        return (index + ahead) % self.max_size, ahead > 0

    def _observations(self, index: np.ndarray, is_next: bool) -> np.ndarray:
        return self.columns["next_observation" if is_next else "frame"][index]
