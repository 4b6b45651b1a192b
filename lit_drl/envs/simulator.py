"""Several copies of an env, stepped together, that a seed and a list of actions can restore."""

import math
from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from lit_drl.envs.source import EnvSource
from lit_drl.errors import LitDRLError, TrainingError
from lit_drl.spaces.description import Spaces

LONGEST_HISTORY = 40_000
"""Steps since an env was last seeded, past which it cannot be restored. Bounds time and memory."""


@dataclass(slots=True)
class Step:
    """One step of every env. Nothing in it comes from the episode after."""

    next_observation: np.ndarray
    next_action_mask: np.ndarray | None
    score: np.ndarray  # the env's own reward
    reward: np.ndarray  # what to learn from: the score, perhaps clipped
    terminated: np.ndarray  # nothing to bootstrap from
    done: np.ndarray  # terminated, or cut off by a time limit
    restarted: np.ndarray  # the env was reset: done, but for a lost life in Atari


class Episode(NamedTuple):
    score: float
    length: int


class Simulator(ABC):
    """`observation` and `action_mask` are what to act on next. Arrays are never overwritten."""

    observation: np.ndarray
    action_mask: np.ndarray | None = None
    frame_stack = 1  # the observation's first axis holds this many of the latest frames
    time_limit: int | None = None

    def __init__(self, source: EnvSource, spaces: Spaces, num_envs: int, seed: list[int]) -> None:
        self.source, self.spaces, self.num_envs = source, spaces, num_envs
        self.scores = np.zeros(num_envs)
        self.lengths = np.zeros(num_envs, dtype=np.int64)
        self.finished: list[Episode] = []
        self.is_open = False
        self._rng = np.random.default_rng(seed)
        self._seeds = np.zeros(num_envs, dtype=np.int64)
        self._steps_since_seed = np.zeros(num_envs, dtype=np.int64)
        self._history: deque[np.ndarray] = deque(maxlen=LONGEST_HISTORY)

    @abstractmethod
    def _make_envs(self) -> None: ...

    @abstractmethod
    def _close_envs(self) -> None: ...

    @abstractmethod
    def _reset(self, which: np.ndarray) -> None:
        """Reset the marked envs with their `_seeds`, and set `observation` and `action_mask`."""

    @abstractmethod
    def _step(self, action: np.ndarray) -> Step: ...

    @abstractmethod
    def _to_reseed(self, restarted: np.ndarray) -> np.ndarray:
        """Which of the envs whose episode just ended now get a seeded reset."""

    @abstractmethod
    def _replay(self, actions: np.ndarray) -> None:
        """Reset each env with its seed, and repeat its last `_steps_since_seed` actions."""

    def open(self) -> bool:
        """Build the envs, and go on from where they were. False if that had to be given up."""
        self._make_envs()
        self.is_open = True
        has_a_past = hasattr(self, "observation")
        if has_a_past and self._restore():
            return True
        self.restart()
        return not has_a_past

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            self._close_envs()

    def restart(self) -> None:
        """Abandon the episodes in progress."""
        self.scores[:], self.lengths[:] = 0, 0
        try:
            self._reseed(np.ones(self.num_envs, dtype=bool))
            self._check_mask()
        except Exception as error:
            raise self._failure(error) from _root_of(error)

    def step(self, action: np.ndarray) -> Step:
        """Take a policy's actions, and reset the envs whose episode ends."""
        env_action = self.spaces.action.decode(action)
        self._history.append(env_action.copy())
        self._steps_since_seed += 1
        try:
            step = self._step(env_action)
            if not all(map(math.isfinite, step.reward.tolist())):
                env = np.flatnonzero(~np.isfinite(step.reward))[0]
                raise TrainingError(f"The reward is NaN or infinite in env {env}.")
            self.scores += step.score
            self.lengths += 1
            if np.count_nonzero(step.restarted):
                self._end_episodes(step.restarted)
            self._check_mask()
        except Exception as error:
            raise self._failure(error) from _root_of(error)
        return step

    def state_dict(self) -> dict[str, Any]:
        arrays = {
            "observation": self.observation,
            "scores": self.scores,
            "lengths": self.lengths,
            "seeds": self._seeds,
            "steps_since_seed": self._steps_since_seed,
            "history": np.array(self._history, dtype=self.spaces.action.dtype),
        }
        return {name: torch.tensor(array) for name, array in arrays.items()} | {
            "rng": self._rng.bit_generator.state,
            "finished": [tuple(episode) for episode in self.finished],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Takes effect at `open`."""
        self.observation = state["observation"].numpy()
        self.scores, self.lengths = state["scores"].numpy(), state["lengths"].numpy()
        self._seeds = state["seeds"].numpy()
        self._steps_since_seed = state["steps_since_seed"].numpy()
        self._history = deque(state["history"].numpy(), maxlen=LONGEST_HISTORY)
        self._rng.bit_generator.state = state["rng"]
        self.finished = [Episode(*episode) for episode in state["finished"]]

    def _end_episodes(self, restarted: np.ndarray) -> None:
        scores, lengths = self.scores[restarted].tolist(), self.lengths[restarted].tolist()
        self.finished.extend(map(Episode, scores, lengths))
        self.scores[restarted], self.lengths[restarted] = 0, 0
        which = self._to_reseed(restarted)
        if which.any():
            self._reseed(which)

    def _reseed(self, which: np.ndarray) -> None:
        self._seeds[which] = self._rng.integers(2**31 - 1, size=np.count_nonzero(which))
        self._steps_since_seed[which] = 0
        for _ in range(len(self._history) - self._steps_since_seed.max()):
            self._history.popleft()
        self._reset(which)

    def _restore(self) -> bool:
        if self._steps_since_seed.max() > len(self._history):
            return False
        expected = self.observation
        try:
            self._replay(np.array(self._history))
        except Exception:
            # An env that its seed does not determine may refuse an action that it once took.
            self._close_envs()
            self._make_envs()
            return False
        return np.array_equal(self.observation, expected)

    def _check_mask(self) -> None:
        if self.action_mask is not None:
            self.spaces.action.require_a_choice(self.action_mask)

    def _failure(self, error: Exception) -> TrainingError:
        if isinstance(error, LitDRLError):
            reason = str(error)
        elif isinstance(error, EOFError | ConnectionError):
            reason = "an env's worker process died. Set subprocess_envs to false to see why."
        else:
            reason = f"stepping raised {type(error).__name__}: {error}"
        return TrainingError(f"{self.source.name}: {reason}")


def _root_of(error: Exception) -> BaseException | None:
    """The exception that holds the env's own traceback."""
    return error.__cause__ if isinstance(error, LitDRLError) else error
