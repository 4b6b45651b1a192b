"""Puts a log's rows in order, by episode and then by time, and finds the gaps in time."""

import numpy as np

from lit_drl.datasets.messages import counted
from lit_drl.datasets.tables.log import Log
from lit_drl.errors import ConfigError

GAP = 1.5  # times the usual step: clocks jitter, but a missing row doubles the step
ROWS_AT_ONCE = 2**16


def sort_rows(log: Log, is_flagged: np.ndarray) -> None:
    """In place, and one column at a time, which needs little memory."""
    order = _order(log, is_flagged)
    if order is not None:
        for array in log.arrays():
            for column in array.T:
                column[:] = column[order]


def _order(log: Log, is_flagged: np.ndarray) -> np.ndarray | None:
    episodes, times = log.episodes, log.times
    if episodes is None:
        # A clock may start again after a row that ends an episode.
        if times is None or ((times[1:] > times[:-1]) | is_flagged[:-1]).all():
            return None
        return np.argsort(times, kind="stable")
    is_same = episodes[1:] == episodes[:-1]
    if times is None:
        _require_together(log, episodes, is_same)
    is_ordered = is_same if times is None else is_same & (times[1:] > times[:-1])
    if (is_ordered | (episodes[1:] > episodes[:-1])).all():
        return None
    return np.argsort(episodes, kind="stable") if times is None else np.lexsort((times, episodes))


def _require_together(log: Log, episodes: np.ndarray, is_same: np.ndarray) -> None:
    starts = np.concatenate([[0], np.flatnonzero(~is_same) + 1])
    repeats = np.delete(starts, np.unique(episodes[starts], return_index=True)[1])
    if len(repeats):
        raise ConfigError(
            f"{log.place(repeats[0], 'episode')} returns to episode "
            f"{log.episode_ids[episodes[repeats[0]]]}, so the order of its steps is unclear. Name "
            "the column that orders them as time, or put each episode's rows together."
        )


def require_distinct_times(log: Log, ends: np.ndarray) -> None:
    if log.times is None or not (same := (log.times[1:] == log.times[:-1]) & ~ends[:-1]).any():
        return
    at = int(np.argmax(same))
    hint = " If they are of different episodes, name the column that says so as episode."
    raise ConfigError(
        f"{log.place(at + 1, 'time')} has the same time as {log.row(at)}. Delete one, or give a "
        f"finer time.{hint if log.episodes is None else ''}"
    )


def _sample_of_inner_rows(ends: np.ndarray) -> np.ndarray:
    """Rows that their episode goes on after, from all over the log."""
    stride = 1 + len(ends) // ROWS_AT_ONCE
    starts = range(0, len(ends), ROWS_AT_ONCE)
    return np.concatenate(
        [start + np.flatnonzero(~ends[start : start + ROWS_AT_ONCE])[::stride] for start in starts]
    )


def find_gaps(log: Log, ends: np.ndarray, policy: str) -> np.ndarray:
    """The rows after which the episode is cut."""
    gaps = np.zeros(len(ends), bool)
    if log.times is None or policy == "ignore" or ends.all():
        return gaps
    times, inner = log.times, _sample_of_inner_rows(ends)
    usual = np.quantile(times[inner + 1] - times[inner], 0.5, method="lower")
    for start in range(0, len(times), ROWS_AT_ONCE):
        steps = np.diff(times[start : start + ROWS_AT_ONCE + 1])
        gaps[start : start + len(steps)] = steps > GAP * usual
    gaps[ends] = False
    if policy == "error" and gaps.any():
        at = int(np.argmax(gaps))
        step = times[at + 1] - times[at]
        raise ConfigError(
            f"{log.place(at + 1, 'time')} comes {step:g} after {log.row(at)}, but the usual "
            f"step is {usual:g}, so rows may be missing ({counted(gaps.sum(), 'gap')} in all). "
            "Give gaps='split' to cut the episode at a gap, or gaps='ignore' for irregular steps."
        )
    return gaps
