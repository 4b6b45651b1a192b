"""Summaries of a few seeds that are robust to an outlier."""

import numpy as np

RESAMPLES = 5000
ENOUGH_SEEDS = 5
"""With fewer, a bootstrap has too few distinct resamples for its interval to be trusted."""


def interquartile_mean(values: np.ndarray) -> np.ndarray:
    """Over the last axis: the mean without the lowest and highest quarter (rounded down)."""
    count = values.shape[-1]
    return np.sort(values)[..., count // 4 : count - count // 4].mean(-1)


def bootstrap_interval(values: np.ndarray) -> tuple[float, float]:
    """The 95% percentile interval of the interquartile mean. Its resampling is seeded."""
    resamples = np.random.default_rng(0).choice(np.sort(values), (RESAMPLES, len(values)))
    low, high = np.percentile(interquartile_mean(resamples), [2.5, 97.5])
    return float(low), float(high)


def probability_of_beating(first: np.ndarray, second: np.ndarray) -> float:
    """That a run of `first` scores above a run of `second`. A tie counts as a half."""
    beaten, not_lost = (np.searchsorted(np.sort(second), first, side) for side in ("left", "right"))
    return float((beaten + not_lost).mean() / 2 / len(second))


def difference_interval(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """The 95% percentile interval of the interquartile mean of `first` minus `second`'s."""
    rng = np.random.default_rng(0)
    one, other = (
        interquartile_mean(rng.choice(np.sort(values), (RESAMPLES, len(values))))
        for values in (first, second)
    )
    low, high = np.percentile(one - other, [2.5, 97.5])
    return float(low), float(high)
