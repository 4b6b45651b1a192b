"""Values that change with the timestep count."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lit_drl import checks
from lit_drl.errors import ConfigError

Scheduled = float | dict[str, float | str]
"""A number, or `{"start": .., "end": .., "timesteps" or "fraction": .., "schedule": ..}`."""


@dataclass
class Schedule:
    """From `start` to `end`. `timesteps` is the duration, or if exponential the time constant."""

    start: float
    end: float
    timesteps: float = 1
    exponential: bool = False
    fraction: float | None = None  # of the budget, if that is how `timesteps` was given

    @property
    def peak(self) -> float:
        return max(self.start, self.end)

    def __call__(self, timestep: int) -> float:
        progress = timestep / self.timesteps
        remaining = math.exp(-progress) if self.exponential else max(0.0, 1 - progress)
        return self.end + (self.start - self.end) * remaining

    def stretch_to(self, budget: int) -> None:
        if self.fraction is not None:
            self.timesteps = self.fraction * budget

    def as_argument(self) -> Any:
        if self.start == self.end:
            return self.start
        span = {"fraction": self.fraction} if self.fraction else {"timesteps": self.timesteps}
        kind = {"schedule": "exponential"} if self.exponential else {}
        return {"start": self.start, "end": self.end} | span | kind


class FunctionSchedule(Schedule):
    """A user's function of the timestep."""

    def __init__(self, function: Callable[[int], float]) -> None:
        super().__init__(0, math.inf)  # all that is known of its range
        self.function = function

    def __call__(self, timestep: int) -> float:
        return self.function(timestep)

    def as_argument(self) -> Any:
        return self


def peak_of(value: float | Schedule) -> float:
    return value.peak if isinstance(value, Schedule) else value


def end_of(value: float | Schedule) -> float:
    return value.end if isinstance(value, Schedule) else value


def parse_schedule(name: str, value: Scheduled | Schedule, high: float = math.inf) -> Schedule:
    """Check a user's number or schedule, whose values must lie in [0, high].

    One that spans a fraction of the budget must then be stretched to it.
    """
    if isinstance(value, Schedule):
        return value
    if not isinstance(value, dict):
        constant = checks.number(name, value, 0, high)
        return Schedule(constant, constant)
    keys = ("schedule", "start", "end", "timesteps", "fraction")
    checks.known_keys(f"The schedule of {name}", value, keys)
    if not {"start", "end"} <= value.keys():
        raise ConfigError(f"The schedule of {name} needs both 'start' and 'end'.")
    if {"timesteps", "fraction"} <= value.keys():
        raise ConfigError(f"The schedule of {name} takes 'timesteps' or 'fraction', not both.")
    kind = checks.choice(
        f"{name}.schedule", value.get("schedule", "linear"), ("linear", "exponential")
    )
    fraction = checks.positive(f"{name}.fraction", value.get("fraction", 1), 1)
    return Schedule(
        start=checks.number(f"{name}.start", value["start"], 0, high),
        end=checks.number(f"{name}.end", value["end"], 0, high),
        timesteps=checks.positive(f"{name}.timesteps", value.get("timesteps", 1)),
        exponential=kind == "exponential",
        fraction=None if "timesteps" in value else fraction,
    )
