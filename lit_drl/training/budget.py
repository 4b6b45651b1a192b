"""How long a fit lasts, and the schedules that are measured against that."""

import math

from lit_drl import checks
from lit_drl.functional.schedules import Schedule, Scheduled, parse_schedule

EPOCHS = 20
LOGS_PER_EPOCH = 10
LONGEST_LOG_INTERVAL = 5_000


class Budget:
    """All counts are timesteps."""

    def __init__(self, total: int, per_epoch: int | None) -> None:
        self._schedules: list[Schedule] = []
        self.resize(total)
        self.set_epoch(per_epoch)

    def resize(self, total: int) -> None:
        """Schedules that span a fraction of the budget stretch with it."""
        self.total = checks.count("total_timesteps", total)
        for schedule in self._schedules:
            if schedule.fraction is not None:
                schedule.timesteps = schedule.fraction * self.total

    def set_epoch(self, length: int | None) -> None:
        self._epoch = None if length is None else checks.count("timesteps_per_epoch", length)

    @property
    def per_epoch(self) -> int:
        return self._epoch or math.ceil(self.total / EPOCHS)

    def schedule(self, name: str, value: Scheduled, high: float = math.inf) -> Schedule:
        self._schedules.append(parse_schedule(name, value, self.total, high))
        return self._schedules[-1]

    def logs_between(self, before: int, after: int) -> bool:
        interval = min(math.ceil(self.per_epoch / LOGS_PER_EPOCH), LONGEST_LOG_INTERVAL)
        return after >= self.total or after // interval > before // interval

    def epoch_ends_between(self, before: int, after: int) -> bool:
        return after // self.per_epoch > before // self.per_epoch
