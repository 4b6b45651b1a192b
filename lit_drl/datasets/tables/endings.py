"""Where the episodes of a sorted log end, and which of its rows are steps."""

from typing import NamedTuple

import numpy as np

from lit_drl.datasets.messages import counted, warn
from lit_drl.datasets.tables.arguments import Role, TableArguments
from lit_drl.datasets.tables.log import NO_FLAG, Log
from lit_drl.datasets.tables.order import find_gaps, require_distinct_times
from lit_drl.errors import ConfigError

_IF_LATE = "If each row holds the reward for the row before, give reward_is_late=True."
_IF_LOST = "Fill it in, or give missing='drop' to leave such rows out and cut the episode there."


class Endings(NamedTuple):
    """A flag for each row."""

    ends: np.ndarray  # the episode's last row
    terminated: np.ndarray
    is_final: np.ndarray  # it only holds the observation after the episode's last step
    is_dropped: np.ndarray


def marked(log: Log, role: str) -> np.ndarray:
    values = log.values.get((role, ()))
    return np.zeros(len(log.rows), bool) if values is None else values[:, 0] == 1


def find_endings(log: Log, given: TableArguments) -> Endings:
    changes = np.zeros(len(log.rows), bool)
    if log.episodes is not None:
        changes[:-1] = log.episodes[1:] != log.episodes[:-1]
    changes[-1] = True
    flags = {role: marked(log, role) for role in ("terminated", "truncated")}
    is_final = np.zeros_like(changes)
    if given.next_observation is None:
        flags, is_final = _with_final_rows(log, changes, flags, given.reward_is_late)
    ends = changes | flags["terminated"] | flags["truncated"]
    require_distinct_times(log, ends if log.episodes is None else changes)
    _require_flags_at_the_end(log, changes, flags)
    ends |= find_gaps(log, ends, given.gaps)
    log.times = None
    is_dropped = _rows_with_holes(log, given, ends, ends if given.reward_is_late else is_final)
    ends[:-1] |= is_dropped[1:]
    if given.reward_is_late:
        is_final = ends
    return Endings(ends, flags["terminated"], is_final & ~is_dropped, is_dropped)


def _with_final_rows(
    log: Log, changes: np.ndarray, flags: dict[str, np.ndarray], reward_is_late: bool
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """If each episode ends in a row without an action, that row holds its final observation.

    The episode's flag may be on that row, or on the one before.
    """
    has_no_action = np.logical_and.reduce(
        [_missing(x, every=True) for x in log.parts("action").values()]
    )
    moves = np.append(has_no_action[1:], False) & ~changes & ~has_no_action
    moved = {role: (flag & ~moves) | np.roll(flag & moves, 1) for role, flag in flags.items()}
    ends = changes | moved["terminated"] | moved["truncated"]
    is_final = ends & has_no_action
    # The log may stop in the middle of its last episode.
    if not is_final.any() or (ends & ~has_no_action)[:-1].any():
        return flags, np.zeros_like(ends)
    rewards = log.values.get(("reward", ()))
    earns = is_final & (rewards is not None and np.abs(rewards[:, 0]) > 0)
    if earns.any() and not reward_is_late:
        raise ConfigError(
            f"{log.place(np.argmax(earns), 'action')} has no value, though the row has a reward. "
            + _IF_LATE
        )
    if np.count_nonzero(is_final) == 1 and not reward_is_late:
        warn(
            f"{log.place(np.argmax(is_final), 'action')} has no value, so the row is taken for its "
            "episode's final observation."
        )
    return moved, is_final


def _require_flags_at_the_end(log: Log, changes: np.ndarray, flags: dict[str, np.ndarray]) -> None:
    if log.episodes is None:
        return
    for role, flag in flags.items():
        if (is_early := flag & ~changes).any():
            at = int(np.argmax(is_early))
            raise ConfigError(
                f"{log.place(at, role)} ends episode {log.episode_ids[log.episodes[at]]}, but that "
                f"goes on in {log.row(at + 1)}. Mark only an episode's last step, or give the "
                "later steps another id."
            )


def _missing(values: np.ndarray, every: bool = False) -> np.ndarray:
    """The rows that lack any of their entries, or every one."""
    rows = np.full(len(values), every)
    for start in range(0, len(values), 2**16):
        block = values[start : start + 2**16]
        holes = block == NO_FLAG if block.dtype == np.int8 else np.isnan(block)
        rows[start : start + 2**16] = holes.any() and (holes.all(1) if every else holes.any(1))
    return rows


def _rows_with_holes(
    log: Log, given: TableArguments, ends: np.ndarray, is_final: np.ndarray
) -> np.ndarray:
    is_first, any_holes = np.roll(ends, 1), np.zeros_like(ends)
    first: tuple[int, Role] | None = None
    for role, values in log.values.items():
        holes = _missing(values)
        if role[0] in ("terminated", "truncated"):
            is_mark_or_blank = (values == 1).any() and not (values == 0).any()
            holes &= ~is_final & (not is_mark_or_blank)
        elif role[0] == "reward" and given.reward_is_late:
            holes &= ~is_first
        elif role[0] != "observation":
            holes &= ~is_final
        if holes.any() and (first is None or np.argmax(holes) < first[0]):
            first = int(np.argmax(holes)), role
        any_holes |= holes
    if first is not None and given.missing == "error":
        at, role = first
        entry = int(np.argmax(_missing(log.values[role][at][:, None])))
        looks_late = role[0] == "reward" and _missing(log.values[role][is_first]).all()
        raise ConfigError(
            f"{log.place(at, role, entry)} has no value ({counted(any_holes.sum(), 'such row')} in "
            f"all). {_IF_LATE if looks_late else _IF_LOST}"
        )
    return any_holes
