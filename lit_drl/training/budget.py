"""When a fit logs, and when its epochs end. All counts are timesteps."""

import math

EPOCHS = 20
LOGS_PER_EPOCH = 10
LONGEST_LOG_INTERVAL = 5_000


def log_interval(timesteps_per_epoch: int) -> int:
    return min(math.ceil(timesteps_per_epoch / LOGS_PER_EPOCH), LONGEST_LOG_INTERVAL)


def passes_a_multiple(interval: int, before: int, after: int) -> bool:
    return after // interval > before // interval
