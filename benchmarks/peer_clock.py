"""Timing a model that has Stable-Baselines3's interface."""

import time
from collections.abc import Callable
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from benchmarks.cases import Case
from benchmarks.isolation import Measurement, peak_megabytes


class Clock(BaseCallback):
    def __init__(self, warm_up: int, finish_work: Callable[[], Any]) -> None:
        super().__init__()
        self.warm_up, self.finish_work = warm_up, finish_work
        self.started: tuple[float, int] | None = None

    def _on_rollout_start(self) -> None:
        if self.started is None and self.model.num_timesteps >= self.warm_up:
            self.finish_work()
            self.started = time.perf_counter(), self.model.num_timesteps

    def _on_step(self) -> bool:
        return True


def learn(
    model: Any, case: Case, parameters: int, finish_work: Callable[[], Any] = lambda: None
) -> Measurement:
    """`finish_work` waits for whatever the model has left running in the background."""
    clock, start = Clock(case.warm_up, finish_work), time.perf_counter()
    model.learn(case.warm_up + case.timesteps, callback=clock)
    finish_work()
    assert clock.started is not None
    started_at, before = clock.started
    seconds, timesteps = time.perf_counter() - started_at, model.num_timesteps - before
    return Measurement(
        timesteps, seconds, peak_megabytes(), parameters, warm_up_seconds=started_at - start
    )
