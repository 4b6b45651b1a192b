"""Metrics, gathered cheaply on every iteration and summarised at each logging step."""

import math
import time
from collections import defaultdict, deque
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from lit_drl.envs.checks.step_checks import SUCCESS
from lit_drl.envs.episodes import EpisodeTable
from lit_drl.evaluation.info import info_means

RECENT_EPISODES = 20


class Metrics:
    def __init__(self) -> None:
        self.episodes = 0
        self.total_score = 0.0
        self.best_score, self.best_episode = -math.inf, 0
        self.recent_scores: deque[float] = deque(maxlen=RECENT_EPISODES)
        self.seconds = 0.0  # spent training, over all resumes
        self.timesteps = 0  # at the last summary
        self._diagnostics: defaultdict[str, list[Tensor | float]] = defaultdict(list)
        self._clock = time.perf_counter()
        self._unreported_seconds = 0.0
        self.has_successes = False

    def record(self, name: str, value: Tensor | float) -> None:
        # A tensor stays one until the summary, which avoids a GPU synchronisation.
        self._diagnostics[name].append(value.detach() if isinstance(value, Tensor) else value)

    def start_clock(self) -> None:
        self._clock = time.perf_counter()

    def tick(self) -> None:
        """Count the time since the clock was started, or last ticked, as training."""
        before, self._clock = self._clock, time.perf_counter()
        self._unreported_seconds += self._clock - before

    def summarize(
        self, timesteps: int, finished: EpisodeTable, unit: str = "timesteps"
    ) -> dict[str, float]:
        """Means since the last summary."""
        summary = {name: _mean(values) for name, values in self._diagnostics.items()}
        self._diagnostics.clear()
        if scores := finished.scores:
            self.has_successes |= SUCCESS in finished.info
            summary |= info_means("train", finished, self.has_successes)
            if max(scores) > self.best_score:
                self.best_score = max(scores)
                self.best_episode = self.episodes + scores.index(self.best_score) + 1
            self.episodes += len(scores)
            self.total_score += math.fsum(scores)
            self.recent_scores.extend(scores)
            summary |= {
                "train/return": fmean(scores),
                "train/episode_length": fmean(finished.lengths),
                "train/episodes": self.episodes,
                "train/overall_return": self.total_score / self.episodes,
                "train/best_return": self.best_score,
                "train/best_episode": self.best_episode,
            }
        elapsed, self._unreported_seconds = self._unreported_seconds, 0.0
        self.seconds += elapsed
        summary["time/seconds"] = self.seconds
        summary[f"time/{unit}_per_second"] = (timesteps - self.timesteps) / max(elapsed, 1e-9)
        self.timesteps = timesteps
        return summary

    def state_dict(self) -> dict[str, Any]:
        return {
            "episodes": self.episodes,
            "total_score": self.total_score,
            "best_score": self.best_score,
            "best_episode": self.best_episode,
            "recent_scores": list(self.recent_scores),
            "seconds": self.seconds,
            "unreported_seconds": self._unreported_seconds,
            "timesteps": self.timesteps,
            "has_successes": self.has_successes,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.episodes, self.total_score = state["episodes"], state["total_score"]
        self.best_score, self.best_episode = state["best_score"], state["best_episode"]
        self.recent_scores = deque(state["recent_scores"], maxlen=RECENT_EPISODES)
        self.seconds, self._unreported_seconds = state["seconds"], state["unreported_seconds"]
        self.timesteps, self.has_successes = state["timesteps"], state["has_successes"]


def _mean(values: list[Any]) -> float:
    return float(torch.stack(values).mean()) if isinstance(values[0], Tensor) else fmean(values)
