"""Asking a goal env for the rewards and endings that other goals would have given."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lit_drl.envs.simulator import Simulator
from lit_drl.errors import ConfigError, TrainingError


class GoalJudge:
    """Through `compute_reward`, and `compute_terminated` if the env has it. `info` is empty."""

    def __init__(self) -> None:
        self._reward: _OnBatches | None = None
        self._ending: _OnBatches | None = None

    def connect(self, simulator: Simulator) -> None:
        self._reward, self._ending = (
            _OnBatches.of(simulator, name) for name in ("compute_reward", "compute_terminated")
        )
        if self._reward is None:
            raise ConfigError(
                f"hindsight needs {simulator.source.name} to have a method "
                "compute_reward(achieved_goal, desired_goal, info)."
            )

    def rewards(self, achieved: np.ndarray, desired: np.ndarray) -> np.ndarray:
        assert self._reward is not None
        return self._reward(achieved, desired)

    def endings(self, achieved: np.ndarray, desired: np.ndarray) -> np.ndarray | None:
        return None if self._ending is None else self._ending(achieved, desired) != 0


class _OnBatches:
    """Some envs take a batch of goals, and some give a wrong answer to one without complaint."""

    def __init__(self, name: str, method: Callable[..., Any]) -> None:
        self._name, self._method = name, method
        self._takes_batches: bool | None = None

    @classmethod
    def of(cls, simulator: Simulator, name: str) -> "_OnBatches | None":
        try:
            return cls(name, simulator.get_attr(name)[0])
        except ConfigError:
            return None

    def __call__(self, achieved: np.ndarray, desired: np.ndarray) -> np.ndarray:
        if self._takes_batches and (together := self._together(achieved, desired)) is not None:
            return together
        try:
            pairs = zip(achieved, desired, strict=True)
            apart = np.array([self._method(*pair, {}) for pair in pairs], dtype=np.float32)
            apart = apart.reshape(len(achieved))
        except Exception as error:
            raise TrainingError(
                f"{self._name}() raised {type(error).__name__}: {error}. With hindsight it must "
                "give one number for two goals and an empty info."
            ) from error
        # Only answers that differ can show that it tells the goals of a batch apart.
        if self._takes_batches is None and apart.min() < apart.max():
            together = self._together(achieved, desired)
            self._takes_batches = together is not None and np.array_equal(together, apart)
        return apart

    def _together(self, achieved: np.ndarray, desired: np.ndarray) -> np.ndarray | None:
        try:
            answers = np.asarray(self._method(achieved, desired, {}), dtype=np.float32)
        except Exception:
            return None
        return answers if answers.shape == (len(achieved),) else None
