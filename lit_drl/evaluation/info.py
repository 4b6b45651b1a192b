"""What episodes report in their `info`."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean

from lit_drl.envs.checks.step_checks import SUCCESS
from lit_drl.envs.simulator import Episode


def info_values(episodes: Sequence[Episode]) -> dict[str, list[float]]:
    """For each key, the values of the episodes that gave it."""
    values = defaultdict(list)
    for episode in episodes:
        for key, value in episode.info.items():
            values[key].append(value)
    return dict(values)


def info_means(prefix: str, episodes: Sequence[Episode], has_successes: bool) -> dict[str, float]:
    """Many envs give `is_success` only when it is true, so its absence counts as a failure."""
    values = info_values(episodes)
    successes = values.pop(SUCCESS, [])
    # The keys that we add for several agents start with a slash.
    means = {
        prefix + (key if key.startswith("/") else f"/info/{key}"): fmean(each)
        for key, each in values.items()
    }
    if successes or has_successes:
        means[f"{prefix}/success_rate"] = sum(successes) / len(episodes)
    return means
