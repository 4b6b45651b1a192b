"""Replay that pretends, for most transitions, that a goal reached later was the one wanted."""

from typing import Any

import numpy as np
import torch
from tensordict import TensorDict

from lit_drl.data.storage import Columns, TransitionStorage
from lit_drl.envs.goals import GoalJudge
from lit_drl.spaces.goals import GoalLayout

SHARE_RELABELLED = 0.8  # four future goals for each real one


class HindsightStorage(TransitionStorage):
    """Relabels transitions as they are read, so it stores nothing more than the plain one."""

    def __init__(
        self, *args: Any, goals: GoalLayout, judge: GoalJudge, rng: np.random.Generator
    ) -> None:
        super().__init__(*args)
        self.goals, self.judge, self.rng = goals, judge, rng

    def allocate(self) -> None:
        super().allocate()
        self._steps_left = np.zeros(self.max_size, dtype=np.int32)  # in a finished episode
        self._episode_starts = np.zeros(self.num_envs, dtype=np.int64)  # of those in progress

    def set(self, cursor: Any, data: Columns, *, set_cursor: bool = True) -> None:
        first = self.rows_written
        super().set(cursor, data)
        self._note_endings(first)

    def cut_episodes(self) -> None:
        super().cut_episodes()
        self._note_endings(max(0, self.rows_written - 1))

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._note_endings(self.ready_rows().start)

    def get(self, index: Any) -> TensorDict:
        batch, index = super().get(index), np.asarray(index)
        chosen = np.flatnonzero(self.rng.random(len(index)) < SHARE_RELABELLED)
        if len(chosen):
            for key, values in self.relabelled(index[chosen], self._later(index[chosen])).items():
                batch[key][chosen] = torch.from_numpy(values)
        return batch

    def relabelled(self, first: np.ndarray, later: np.ndarray) -> Columns:
        """N-step transitions from `first`, whose goal is what the step at `later` achieved."""
        goals, columns = self.goals, self.columns
        goal = goals.achieved(self._observations(later, is_next=True))
        reward = np.zeros(len(first), dtype=np.float32)
        discount = np.ones(len(first), dtype=np.float32)
        last, going = first.copy(), np.arange(len(first))
        for step in range(self.n_step):
            last[going] = (first[going] + step * self.num_envs) % self.max_size
            earned, ends = self._judged(last[going], goal[going])
            reward[going] += discount[going] * earned
            discount[going] *= self.gamma * ~ends
            # Where the real episode ended and this one would not, the rest is bootstrapped.
            going = going[~(ends | columns["done"][last[going]])]
            if not len(going):
                break
        masks = {key: columns[key][last] for key in ("next_action_mask",) if key in columns}
        return masks | {
            "observation": goals.wanting(self._observations(first, is_next=False), goal),
            "next_observation": goals.wanting(self._observations(last, is_next=True), goal),
            "reward": reward,
            "discount": discount,
        }

    def _judged(self, index: np.ndarray, goal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The steps' rewards and terminations under other goals."""
        achieved = self.goals.achieved(self._observations(index, is_next=True))
        terminated, ends = self.columns["terminated"][index], self.judge.endings(achieved, goal)
        if ends is None:
            return self.judge.rewards(achieved, goal), terminated
        # An ending that the real goal does not explain, such as a crash, stands under any goal.
        if len(ended := np.flatnonzero(terminated)):
            real_goal = self.goals.desired(self._observations(index[ended], is_next=False))
            terminated[ended] = ~np.asarray(self.judge.endings(achieved[ended], real_goal))
        return self.judge.rewards(achieved, goal), ends | terminated

    def _later(self, index: np.ndarray) -> np.ndarray:
        """For each step, one drawn evenly from it to the last stored of its episode."""
        envs, newest = self.num_envs, self.rows_written - 1
        age = (newest - index // envs) % self.rows
        is_finished = newest - age < self._episode_starts[index % envs]
        steps_left = np.where(is_finished, self._steps_left[index], age)
        return (index + self.rng.integers(steps_left + 1) * envs) % self.max_size

    def _note_endings(self, first_row: int) -> None:
        done = self.columns["done"][self.indices(first_row, self.rows_written)]
        oldest = max(0, self.rows_written - self.rows_kept)
        for row, env in zip(*done.reshape(-1, self.num_envs).nonzero(), strict=True):
            end = first_row + row
            rows = np.arange(max(oldest, self._episode_starts[env]), end + 1)
            self._steps_left[(rows * self.num_envs + env) % self.max_size] = end - rows
            self._episode_starts[env] = end + 1
