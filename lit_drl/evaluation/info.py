"""What episodes report in their `info`."""

from statistics import fmean

from lit_drl.envs.checks.step_checks import SUCCESS
from lit_drl.envs.episodes import EpisodeTable


def info_means(prefix: str, episodes: EpisodeTable, has_successes: bool) -> dict[str, float]:
    """Many envs give `is_success` only when it is true, so its absence counts as a failure."""
    values = dict(episodes.info)
    successes = values.pop(SUCCESS, [])
    # The keys that we add for several agents start with a slash.
    means = {
        prefix + (key if key.startswith("/") else f"/info/{key}"): fmean(each)
        for key, each in values.items()
    }
    if successes or has_successes:
        means[f"{prefix}/success_rate"] = sum(successes) / len(episodes)
    return means
