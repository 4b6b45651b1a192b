"""Hindsight experience replay (HER; Andrychowicz et al., 2017), with the "future" strategy.

Most transitions are relabelled: their desired goal becomes one that their episode achieved later.
"""

from collections.abc import Iterable
from itertools import repeat
from typing import Any

import numpy as np
import torch
from tensordict import TensorDict

from lit_drl.data.storage import Columns, TransitionStorage
from lit_drl.envs import step_infos
from lit_drl.envs.checks.goal_checks import GoalChecks
from lit_drl.envs.goals import GoalJudge, GoalSteps
from lit_drl.envs.step_infos import Info
from lit_drl.spaces.goals import GoalLayout

RELABEL_PROBABILITY = 0.8  # the paper's k = 4 future goals for each real one


class HindsightStorage(TransitionStorage):
    """Relabels transitions as they are sampled. Stores each step's info, if the env reads it."""

    def __init__(
        self, *args: Any, goals: GoalLayout, judge: GoalJudge, rng: np.random.Generator
    ) -> None:
        super().__init__(*args)
        self.goals, self.judge, self.rng = goals, judge, rng
        self._checks = GoalChecks()
        self._steps_left: Any = None  # in a finished episode
        self._episode_starts = np.zeros(self.num_envs, dtype=np.int64)  # of those in progress
        self._infos: dict[int, Info] = {}  # by index, unless empty

    def allocate(self, rows: int | None = None) -> None:
        super().allocate(rows)
        self._steps_left = self._enlarged(self._steps_left, (), "int32")

    def set(self, cursor: Any, data: Columns, *, set_cursor: bool = True) -> None:
        first = self.rows_written
        super().set(cursor, data)
        self._record_episode_ends(first)
        index, queue = np.asarray(cursor), self.judge.info_queue
        if queue is None:
            self._store_infos(index, repeat({}))
        else:
            self._store_infos(index, queue.take(data["info_number"].reshape(-1, self.num_envs)))
        self._check_real_steps(index)

    def export_rows(self, first_row: int, end_row: int) -> dict[str, Any]:
        rows = super().export_rows(first_row, end_row)
        if self._infos:
            infos = self._infos_at(self.indices(first_row, end_row))
            rows["infos"] = torch.from_numpy(step_infos.to_bytes(infos))
        return rows

    def import_rows(self, rows: dict[str, Any]) -> None:
        super().import_rows(rows)
        first_row = rows["first_row"]
        index = self.indices(first_row, first_row + len(rows["action"]) // self.num_envs)
        infos = step_infos.from_bytes(rows["infos"].numpy()) if "infos" in rows else repeat({})
        self._store_infos(index, infos)

    def cut_episodes(self) -> None:
        super().cut_episodes()
        self._record_episode_ends(max(0, self.rows_written - 1))

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._record_episode_ends(self.ready_rows().start)

    def get(self, index: Any) -> TensorDict:
        batch, index = super().get(index), np.asarray(index)
        chosen = np.flatnonzero(self.rng.random(len(index)) < RELABEL_PROBABILITY)
        if len(chosen):
            for key, values in self.relabelled(
                index[chosen], self._future_steps(index[chosen])
            ).items():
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
            step_reward, ends = self._recompute(last[going], goal[going])
            reward[going] += discount[going] * step_reward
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

    def _recompute(self, index: np.ndarray, goal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The steps' rewards and terminations under other goals."""
        steps, terminated = self._goal_steps(index), self.columns["terminated"][index]
        rewards, ends = self.judge.rewards(steps, goal), self.judge.terminations(steps, goal)
        if ends is None:
            return rewards, terminated
        # A termination that the real goal does not explain, such as a crash, holds for any goal.
        if len(ended := np.flatnonzero(terminated)):
            real_goal = self.goals.desired(self._observations(index[ended], is_next=False))
            terminated[ended] = ~np.asarray(self.judge.terminations(steps.rows(ended), real_goal))
        return rewards, ends | terminated

    def _goal_steps(self, index: np.ndarray) -> GoalSteps:
        achieved = self.goals.achieved(self._observations(index, is_next=True))
        infos = np.full(len(index), {})
        if self._infos:
            infos[:] = self._infos_at(index)
        return GoalSteps(achieved, index % self.num_envs, infos)

    def _infos_at(self, index: np.ndarray) -> list[Info]:
        return [self._infos.get(key, {}) for key in index.tolist()]

    def _store_infos(self, index: np.ndarray, infos: Iterable[Info]) -> None:
        for key, info in zip(index.tolist(), infos, strict=False):
            if info:
                self._infos[key] = info
            else:
                self._infos.pop(key, None)

    def _check_real_steps(self, index: np.ndarray) -> None:
        steps, columns, name = self._goal_steps(index), self.columns, self.judge.env_name
        # If the goal changed in a step, the env may have used the old one or the new one.
        old, new = (self.goals.desired(self._observations(index, after)) for after in (False, True))
        goals = [old] if np.array_equal(old, new) else [old, new]
        rewards = np.array([self.judge.rewards(steps, goal) for goal in goals])
        ends = [self.judge.terminations(steps, goal) for goal in goals]
        self._checks.rewards(name, columns["reward"][index], rewards)
        computed = None if ends[0] is None else np.array(ends)
        self._checks.terminations(name, columns["terminated"][index], computed, rewards[0])

    def _future_steps(self, index: np.ndarray) -> np.ndarray:
        """For each step, one drawn uniformly from it to the last stored step of its episode."""
        envs, newest = self.num_envs, self.rows_written - 1
        age = (newest - index // envs) % self.rows
        is_finished = newest - age < self._episode_starts[index % envs]
        steps_left = np.where(is_finished, self._steps_left[index], age)
        return (index + self.rng.integers(steps_left + 1) * envs) % self.max_size

    def _record_episode_ends(self, first_row: int) -> None:
        done = self.columns["done"][self.indices(first_row, self.rows_written)]
        oldest = max(0, self.rows_written - self.rows_kept)
        for row, env in zip(*done.reshape(-1, self.num_envs).nonzero(), strict=True):
            end = first_row + row
            rows = np.arange(max(oldest, self._episode_starts[env]), end + 1)
            self._steps_left[(rows * self.num_envs + env) % self.max_size] = end - rows
            self._episode_starts[env] = end + 1
